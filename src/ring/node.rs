//! A member of a ring.

use std::sync::Arc;

/// A named, weighted member of a [`Ring`](super::Ring).
#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    name: Arc<str>,
    weight: f64,
    id: Option<u32>,
    /// Unlike `weight`, this stays while the node is off the ring.
    listed_weight: f64,
    is_unix_socket: bool,
}

impl Node {
    /// The name is the node's identity: renaming it moves its keys. A weight may be a fraction.
    pub fn new(name: impl Into<Arc<str>>, weight: f64) -> Self {
        Self { name: name.into(), weight, id: None, listed_weight: weight, is_unix_socket: false }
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

    /// It has no slots under `ip_hash`.
    pub(crate) fn unlisted(self) -> Self {
        Self { listed_weight: 0.0, ..self }
    }

    pub(super) fn listed_weight(&self) -> f64 {
        self.listed_weight
    }

    /// Other proxies spell a Unix socket in their own ways. A name alone does not make it one,
    /// since that would move the keys of a TCP upstream that is called `unix:` something.
    pub(crate) fn on_unix_socket(self) -> Self {
        Self { is_unix_socket: true, ..self }
    }

    pub(super) fn socket_path(&self) -> Option<&str> {
        if self.is_unix_socket { self.name.strip_prefix("unix:") } else { None }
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
