//! The ring as a library: owners, orders, shares, and what moves when a node joins.
//!
//! Run it with `cargo run --example ring`.

use ringway::ring::{Node, Ring, RingError};

fn main() -> Result<(), RingError> {
    let mut nodes =
        vec![Node::new("small", 0.5), Node::new("medium", 1.0), Node::new("large", 2.0)];
    let ring = Ring::new(nodes.clone())?;

    for (node, share) in ring.shares() {
        println!("{:<6} weight {:<3} owns {:.1}%", node.name(), node.weight(), share * 100.0);
    }
    for key in ["alice", "bob", "carol"] {
        let order: Vec<&str> = ring.order(key).map(Node::name).collect();
        println!("{key} goes to {}", order.join(", else "));
    }

    nodes.push(Node::new("new", 1.0));
    let grown = Ring::new(nodes)?;
    let keys = (0..100_000).map(|i| format!("user-{i}"));
    let moved = keys.filter(|key| ring.owner(key) != grown.owner(key)).count();
    println!("adding a node of weight 1 moves {moved} of 100000 keys");
    Ok(())
}
