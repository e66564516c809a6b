//! Placement: which upstream a key goes to.
//!
//! Every key has a fixed *order* of nodes: its owner, then whoever would own it without the owner,
//! and so on. Under the default [`Scheme`] it depends on names and weights alone. Under none does
//! it change between releases.
//!
//! ```
//! use ringway::ring::{Node, Ring};
//!
//! let ring = Ring::new([
//!     Node::new("a", 1.0),
//!     Node::new("b", 1.0),
//!     Node::new("c", 2.0),
//!     Node::new("d", 0.5),
//! ])?;
//! assert_eq!(ring.owner("alice").map(Node::name), Some("b"));
//! let order: Vec<&str> = ring.order("alice").map(Node::name).collect();
//! assert_eq!(order, ["b", "c", "a", "d"]);
//! # Ok::<(), ringway::ring::RingError>(())
//! ```

mod circle;
mod error;
mod ip_hash;
mod layout;
mod movement;
mod node;
mod order;
mod other_proxies;
mod scheme;
mod shares;
mod sieve;
#[cfg(test)]
mod tests;

pub(crate) use self::error::MAX_POINTS;
pub use self::error::RingError;
pub use self::layout::Ring;
pub(crate) use self::movement::{Flows, exact_fraction, moved_fraction};
pub use self::node::Node;
pub use self::order::Order;
pub(crate) use self::order::Walk;
pub use self::scheme::Scheme;
pub(crate) use self::scheme::{KeyHash, MAX_PROBES};
