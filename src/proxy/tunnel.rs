//! A connection that has switched protocols.

use std::time::Duration;

use super::Record;
use crate::upstream::Switched;

/// The upstream's half of a tunnel, waiting for the client's connection to take it up.
pub(crate) struct Tunnel {
    pub upstream: Box<Switched>,
    /// How long both sides may be silent.
    pub idle: Option<Duration>,
    /// Keeps the request in flight.
    pub(super) _record: Record,
}
