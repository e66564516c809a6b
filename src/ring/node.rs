//! A member of a ring.

use std::sync::Arc;

/// A named, weighted member of a [`Ring`](super::Ring).
#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    name: Arc<str>,
    weight: f64,
    id: Option<u32>,
}

impl Node {
    /// The name is the node's identity: renaming it moves its keys. A weight may be a fraction.
    pub fn new(name: impl Into<Arc<str>>, weight: f64) -> Self {
        Self { name: name.into(), weight, id: None }
    }

    /// Gives the node HAProxy's server `id`, which only [`Scheme::Haproxy`](super::Scheme) uses.
    #[must_use]
    pub fn with_id(self, id: u32) -> Self {
        Self { id: Some(id), ..self }
    }

    /// The id that it was given, if any.
    pub fn id(&self) -> Option<u32> {
        self.id
    }

    pub(crate) fn with_weight(&self, weight: f64) -> Self {
        Self { weight, ..self.clone() }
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
