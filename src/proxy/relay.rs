//! Asking further upstreams for what a key's owner does not have.

use http::{Method, StatusCode};

use super::attempts::Attempts;
use super::member_response::MemberResponse;
use super::record::AttemptLog;
use super::refusal::Refusal;
use crate::config::PoolConfig;
use crate::metrics::{QueueExit, Reroute};
use crate::pool::Choices;

fn is_miss(pool: &PoolConfig, status: StatusCode) -> bool {
    pool.relay
        .as_ref()
        .map_or(status == StatusCode::NOT_FOUND, |relay| relay.status.contains(status))
}

/// A failed precondition or range also shows that the resource is there.
fn is_hit(pool: &PoolConfig, status: StatusCode) -> bool {
    !is_miss(pool, status) && matches!(status.as_u16(), ..400 | 412 | 416)
}

pub(super) fn is_read(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD)
}

/// How many further upstreams to ask after this response. Usually none.
#[inline]
pub(super) fn hops(
    pool: &PoolConfig,
    method: &Method,
    choices: &Choices<'_>,
    status: StatusCode,
) -> usize {
    // A read that spilled may have met an upstream that has no copy yet, and goes back to the owner.
    let spilled = pool.replicate.is_some() && choices.reroute == Some(Reroute::Overload);
    let hops = pool.relay.as_ref().map_or(0, |relay| relay.hops) + usize::from(spilled);
    if hops > 0 && is_read(method) && choices.has_key() && is_miss(pool, status) { hops } else { 0 }
}

/// The first hit, else `miss`.
pub(super) async fn run(
    miss: MemberResponse,
    hops: usize,
    attempts: &mut Attempts<'_>,
    choices: &Choices<'_>,
    log: &mut AttemptLog,
) -> Result<MemberResponse, Refusal> {
    let pool = attempts.pool;
    for index in choices.relay_order().take(hops).collect::<Vec<_>>() {
        if !attempts.can_replay() {
            break;
        }
        log.count += 1;
        if pool.members[index].upstream.load.limit().is_some() {
            log.yield_turn();
        }
        let (served, held) = match attempts.send_aside(index).await {
            Ok(sent) => sent,
            // An upstream that is only busy may well have it.
            Err(refusal @ Refusal::NoTurn(QueueExit::Full | QueueExit::Timeout)) => {
                return Err(refusal);
            }
            Err(_) => continue,
        };
        if is_hit(&pool.config, served.response.status()) {
            pool.members[miss.member].upstream.succeeded();
            miss.discard();
            log.reroute = (!choices.is_owner(index)).then_some(Reroute::Relay);
            log.in_flight = Some(held);
            return Ok(served);
        }
        served.discard();
    }
    Ok(miss)
}
