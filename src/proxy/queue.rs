//! Waiting for an upstream that is at its `max_in_flight`.

use std::time::Duration;

use tokio::time::Instant;

use super::refusal::Refusal;
use super::worker::Worker;
use crate::metrics::QueueExit;
use crate::pool::{InFlight, Member, PoolView};

/// Adds the time until it is dropped, so that a client that leaves has its wait logged too.
struct Stopwatch<'a>(Instant, &'a mut Option<Duration>);

impl Drop for Stopwatch<'_> {
    fn drop(&mut self) {
        *self.1.get_or_insert_default() += self.0.elapsed();
    }
}

/// `NoTurn(Moved)` means that the request should choose again, from the newest snapshot.
pub(super) async fn wait(
    worker: &Worker,
    pool: &PoolView,
    member: usize,
    waited: &mut Option<Duration>,
) -> Result<InFlight, Refusal> {
    let earlier = waited.unwrap_or_default();
    let _stopwatch = Stopwatch(Instant::now(), waited);
    let exit = match pool
        .claim_in_turn(member, worker.id, earlier, moved(worker, &pool.members[member]))
        .await
    {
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

/// Ready once `member` has been removed, has another address, or has stopped serving.
async fn moved(worker: &Worker, member: &Member) {
    let mut published = worker.live.published.subscribe();
    let is_as_good = |now: &Member| {
        now.endpoint.sockets == member.endpoint.sockets
            && now.can_serve() >= member.can_serve()
            && now.is_down() <= member.is_down()
    };
    let stays = || {
        let snapshot = worker.snapshot();
        let pool = snapshot.pool(&member.upstream.pool.name);
        pool.is_some_and(|pool| pool.find(member).is_some_and(|it| is_as_good(&pool.members[it])))
    };
    while stays() && published.changed().await.is_ok() {}
}
