//! A connection that has switched protocols.

use super::Record;
use crate::upstream::Switched;

/// The upstream's half of a tunnel, waiting for the client's connection to take it up.
pub(crate) struct Tunnel {
    pub upstream: Box<Switched>,
    /// Keeps the request in flight.
    pub(super) record: Record,
}

impl Tunnel {
    /// Ends the request, with the bytes that came from the client and went to it.
    pub fn close(mut self, bytes_in: u64, bytes_out: u64) {
        self.record.log(|entry| (entry.bytes_in, entry.bytes_out) = (bytes_in, bytes_out));
    }
}
