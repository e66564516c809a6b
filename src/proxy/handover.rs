//! What an HTTP/1 client's connection goes on with once hyper has sent the head of an answer.

use super::{Ending, Record, Refusal};
use crate::upstream::{Conduit, Failure, Switched};

/// The upstream's half of a connection that has switched protocols.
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

/// The rest of a large body.
pub(crate) struct Transfer {
    pub conduit: Box<Conduit>,
    pub(super) record: Record,
}

pub(crate) enum TransferEnd {
    Whole,
    UpstreamFailed(Failure),
    ClientLeft,
}

impl Transfer {
    pub async fn close(mut self, end: TransferEnd, bytes_out: u64) {
        let record = &mut self.record;
        record.log(|entry| entry.bytes_out += bytes_out);
        match end {
            TransferEnd::Whole => {
                record.log(|entry| entry.error = None);
                record.trail.claim.iter().for_each(|claim| claim.upstream.succeeded());
                self.conduit.finish().await;
            }
            TransferEnd::UpstreamFailed(failure) => {
                record.trail.answer_failed(&failure);
                record.log(|entry| entry.error = Some(Refusal::Failed(failure.cause).classify().1));
                record.peer.ending.set(Ending::Linger);
            }
            TransferEnd::ClientLeft => {}
        }
    }
}
