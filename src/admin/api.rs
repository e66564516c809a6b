//! The JSON that the admin listener and the command line give.

use serde_json::{Value, json};

use crate::ring::{Node, Ring};

pub(crate) fn lookup_json(ring: &Ring, key: &[u8]) -> Value {
    let order: Vec<&str> = ring.order(key).map(Node::name).collect();
    json!({"key": String::from_utf8_lossy(key), "upstream": order.first(), "order": order})
}
