//! A read: asking further upstreams after a miss, and believing none that could be stale.

use std::sync::Arc;

use http::StatusCode;
use tokio::time::Instant;

use super::subject::{self, Subject};
use crate::custody::ReadPlan;
use crate::ledger::Resource;
use crate::metrics::Reroute;
use crate::pool::{Choices, PoolView};
use crate::proxy::attempts::Attempts;
use crate::proxy::member_response::MemberResponse;
use crate::proxy::refusal::Refusal;
use crate::proxy::request::Request;

pub(super) async fn run(
    request: &mut Request<'_>,
    pool: &PoolView,
    resource: &Arc<Resource>,
) -> Result<MemberResponse, Refusal> {
    let deletes = subject::custody(pool)?.ledger.watch_deletes(&resource.key);
    let (served, may_be_older) = search(request, &Subject::new(pool, resource)?).await?;
    if !(may_be_older && deletes.saw_any()) {
        return Ok(served);
    }
    // The misses before it may have been a DELETE's work, which had yet to reach this copy.
    served.discard();
    request.record.attempts.in_flight = None;
    let _lock = subject::lock(pool, resource).await?;
    if !request.body.can_replay() {
        return Err(Refusal::NoFreshCopy);
    }
    Ok(search(request, &Subject::new(pool, resource)?).await?.0)
}

/// Also true if it is a hit on an upstream that could hold an older value.
async fn search(
    request: &mut Request<'_>,
    subject: &Subject<'_>,
) -> Result<(MemberResponse, bool), Refusal> {
    let (pool, now, mut plan) = (subject.pool, Instant::now(), subject.read_plan());
    let order = plan.ask_order(|member| subject.is_cold(member, now));
    if order.is_empty() && !pool.ring.is_empty() {
        return Err(Refusal::NoFreshCopy);
    }
    let spill = order.iter().take_while(|&&it| plan.is_fresh(it) && !plan.is_draining(it)).count();
    let mut choices = Choices::among(pool, request.client.worker.id, &order, spill, now);
    let mut served = request.send(pool, &mut choices).await?;
    let reroute = &mut request.record.attempts.reroute;
    *reroute = reroute.or_else(|| why_not_owner(served.member, subject, &plan, now));

    if subject.is_miss(served.response.status()) {
        plan.note_miss(served.member);
        let tried = choices.tried();
        let others = order.iter().copied().filter(|member| !tried.contains(member));
        let Some(hit) = relay(request, subject, &mut plan, others).await else {
            return conclude(request, served, plan.believes_miss()).map(|miss| (miss, false));
        };
        pool.members[served.member].upstream.succeeded();
        std::mem::replace(&mut served, hit).discard();
        let is_owner = subject.owner() == Some(served.member);
        request.record.attempts.reroute = (!is_owner).then_some(Reroute::Relay);
    }
    let is_hit = is_hit(served.response.status());
    let (is_believed, may_be_older) =
        (!is_hit || plan.believes_hit(served.member), is_hit && !plan.is_fresh(served.member));
    conclude(request, served, is_believed).map(|served| (served, may_be_older))
}

fn conclude(
    request: &mut Request<'_>,
    served: MemberResponse,
    is_believed: bool,
) -> Result<MemberResponse, Refusal> {
    if is_believed {
        return Ok(served);
    }
    served.discard();
    let log = &mut request.record.attempts;
    (log.in_flight, log.reroute) = (None, None);
    Err(Refusal::NoFreshCopy)
}

/// A failed precondition or range also shows that the resource is there.
fn is_hit(status: StatusCode) -> bool {
    matches!(status.as_u16(), ..400 | 412 | 416)
}

/// The first hit among `others`.
async fn relay(
    request: &mut Request<'_>,
    subject: &Subject<'_>,
    plan: &mut ReadPlan<'_>,
    others: impl Iterator<Item = usize>,
) -> Option<MemberResponse> {
    let Request { client, caller, head, body, record, .. } = request;
    let (mut attempts, log) =
        (Attempts::new(subject.pool, head, body, &client.worker, caller), &mut record.attempts);
    for member in others {
        if !plan.is_worth_asking(member) || !attempts.can_replay() {
            continue;
        }
        log.count += 1;
        let Ok((served, claim)) = attempts.send_aside(member, log.in_flight.as_mut()).await else {
            continue;
        };
        let status = served.response.status();
        if subject.is_miss(status) {
            plan.note_miss(member);
        } else if is_hit(status) {
            log.in_flight = Some(claim);
            return Some(served);
        }
        served.discard();
    }
    None
}

fn why_not_owner(
    member: usize,
    subject: &Subject<'_>,
    plan: &ReadPlan<'_>,
    now: Instant,
) -> Option<Reroute> {
    Some(match subject.owner().filter(|&owner| owner != member)? {
        owner if plan.is_stale(owner) => Reroute::Stale,
        owner if subject.is_cold(owner, now) && !plan.is_draining(member) => Reroute::Warming,
        _ => Reroute::Relay,
    })
}
