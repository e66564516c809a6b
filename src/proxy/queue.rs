//! Waiting for an upstream that is at its `max_in_flight`.

use std::time::Duration;

use tokio::time::Instant;

use super::refusal::Refusal;
use crate::metrics::QueueExit;
use crate::pool::{InFlight, PoolView};

/// Adds the time until it is dropped, so that a client that leaves has its wait logged too.
struct Stopwatch<'a>(Instant, &'a mut Option<Duration>);

impl Drop for Stopwatch<'_> {
    fn drop(&mut self) {
        *self.1.get_or_insert_default() += self.0.elapsed();
    }
}

pub(super) async fn wait(
    pool: &PoolView,
    member: usize,
    waited: &mut Option<Duration>,
) -> Result<InFlight, Refusal> {
    let _stopwatch = Stopwatch(Instant::now(), waited);
    let exit = match pool.claim_in_turn(member).await {
        Ok(claim) => return Ok(claim),
        Err(exit) => exit,
    };
    let refusal = Refusal::NoTurn(exit);
    if exit != QueueExit::Moved
        && let Some(count) = pool.state.queue_log.admit()
    {
        let (pool, upstream) = (&*pool.state.name, &*pool.members[member].upstream.name);
        tracing::warn!(
            pool,
            upstream,
            error = refusal.summary(),
            count,
            "a request was turned away"
        );
    }
    Err(refusal)
}
