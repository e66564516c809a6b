//! One request in flight on an upstream.

use std::sync::atomic::Ordering::Relaxed;

use super::handles::{Handle, Handles};
use super::load::CountedIn;
use super::upstream::Upstream;
use crate::config::{BoundedLoad, QueueLimits};
use crate::metrics::{QueueExit, WorkerId};

#[derive(Debug)]
pub(crate) struct InFlight {
    pub upstream: Handle<Upstream>,
    /// `None` once it no longer counts.
    counted_in: Option<CountedIn>,
    /// Under bounded load.
    counts_in_pool: bool,
}

/// A request that is about to be counted.
#[derive(Clone, Copy)]
pub(super) struct Claimant<'a> {
    pub upstream: &'a Handles<Upstream>,
    pub bound: Option<BoundedLoad>,
    pub worker: WorkerId,
}

impl Claimant<'_> {
    /// `None` if it would have to wait for its turn.
    #[inline]
    pub fn claim(self, counted_in: CountedIn) -> Option<InFlight> {
        let counted_in = if self.bound.is_some() { CountedIn::Shared } else { counted_in };
        Some(self.counted(self.upstream.load.try_begin(None, counted_in)?))
    }

    /// Also `None` if the upstream, whose fair part of the load is `share`, is at its cap.
    pub fn claim_within(self, bound: BoundedLoad, share: f64) -> Option<InFlight> {
        let total = self.upstream.pool.in_flight.load(Relaxed) + 1;
        // The small allowance keeps rounding from turning exactly 11 into 12.
        let cap = ((bound.factor * total as f64 * share - 1e-9).ceil() as usize).max(bound.floor);
        Some(self.counted(self.upstream.load.try_begin(Some(cap), CountedIn::Shared)?))
    }

    pub async fn claim_in_turn(
        self,
        queue: QueueLimits,
        moved: impl Future,
    ) -> Result<InFlight, QueueExit> {
        match self.upstream.load.wait(queue, moved).await {
            QueueExit::Admitted => Ok(self.counted(CountedIn::Shared)),
            exit => Err(exit),
        }
    }

    #[inline]
    fn counted(self, counted_in: CountedIn) -> InFlight {
        let counts_in_pool = self.bound.is_some();
        if counts_in_pool {
            self.upstream.pool.in_flight.fetch_add(1, Relaxed);
        }
        InFlight {
            upstream: self.upstream.of(self.worker),
            counted_in: Some(counted_in),
            counts_in_pool,
        }
    }
}

impl InFlight {
    /// For a request that has its response, and is about to ask another upstream. Two that each
    /// kept a turn which the other was waiting for would both time out.
    pub fn yield_turn(&mut self) {
        if self.upstream.load.limit().is_some() {
            self.end();
        }
    }

    #[inline]
    fn end(&mut self) {
        let Some(counted_in) = self.counted_in.take() else { return };
        if self.counts_in_pool {
            self.upstream.pool.in_flight.fetch_sub(1, Relaxed);
        }
        self.upstream.load.end(counted_in);
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.end();
    }
}
