//! A response and who gave it.

use futures_util::FutureExt;

use super::record::AttemptLog;
use crate::metrics::Reroute;
use crate::pool::InFlight;
use crate::upstream::UpstreamResponse;

/// An upstream has finished with a body this short, whether or not it has been read.
const SENT_AT_ONCE_BYTES: u64 = 16 << 10;

/// A response, and the index in the pool of the member that gave it.
pub(super) struct MemberResponse {
    pub member: usize,
    pub response: UpstreamResponse,
}

impl MemberResponse {
    /// A short body has already arrived, and reading it lets the connection be reused.
    pub fn discard(mut self) {
        self.response.body_mut().skim().now_or_never();
    }
}

/// One with a status in `retry_on`, kept in case no later upstream responds at all.
#[derive(Default)]
pub(super) struct Fallback(Option<Box<Kept>>);

struct Kept {
    served: MemberResponse,
    in_flight: Option<InFlight>,
    reroute: Option<Reroute>,
}

impl Fallback {
    pub fn is_some(&self) -> bool {
        self.0.is_some()
    }

    pub fn keep(&mut self, mut served: MemberResponse, log: &mut AttemptLog) {
        let body = served.response.body_mut();
        body.abandon_upload();
        if body.length.is_some_and(|length| length <= SENT_AT_ONCE_BYTES) {
            log.yield_turn();
        }
        if let Some(in_flight) = &log.in_flight {
            in_flight.upstream.succeeded();
        }
        let (in_flight, reroute) = (log.in_flight.take(), log.reroute);
        *self = Self(Some(Box::new(Kept { served, in_flight, reroute })));
    }

    pub fn take(&mut self, log: &mut AttemptLog) -> Option<MemberResponse> {
        let Kept { served, in_flight, reroute } = *self.0.take()?;
        (log.in_flight, log.reroute) = (in_flight, reroute);
        Some(served)
    }
}

impl Drop for Fallback {
    #[inline]
    fn drop(&mut self) {
        if let Some(kept) = self.0.take() {
            kept.served.discard();
        }
    }
}
