//! A member of a ring.

use std::sync::Arc;

/// A named, weighted member of a [`Ring`](super::Ring).
#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    name: Arc<str>,
    weight: f64,
}

impl Node {
    /// The name is the node's identity: renaming it moves its keys. A weight may be a fraction.
    pub fn new(name: impl Into<Arc<str>>, weight: f64) -> Self {
        Self { name: name.into(), weight }
    }

    /// The node's identity on the ring.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The node's weight; 0 keeps it off the ring.
    pub fn weight(&self) -> f64 {
        self.weight
    }
}
