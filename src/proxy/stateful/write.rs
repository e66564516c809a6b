//! A write: its owner first, then the copies, then the ledger, and only then the client.

use std::rc::Rc;
use std::sync::Arc;

use http::header::{CONTENT_LENGTH, EXPECT, TRANSFER_ENCODING};
use http::request::Parts;
use tokio::time::Instant;

use super::copies::{Copier, Tally, is_conditional};
use super::subject::{self, Subject};
use crate::config::Replicate;
use crate::custody::{WriteKind, WritePlan};
use crate::headers::X_RINGWAY_COPIES;
use crate::ledger::{Change, Record, Resource};
use crate::metrics::{CopyResult, QueueExit};
use crate::pool::{Choices, PoolView};
use crate::proxy::attempts::Attempts;
use crate::proxy::member_response::MemberResponse;
use crate::proxy::record::AttemptLog;
use crate::proxy::refusal::Refusal;
use crate::proxy::request::Request;
use crate::proxy::worker::Busy;
use crate::upstream::{Cause, RequestBody};

type Outcome = Result<MemberResponse, Refusal>;

/// To one upstream, as its body arrives.
pub(super) async fn streamed(
    request: &mut Request<'_>,
    subject: &Subject<'_>,
    kind: WriteKind,
) -> Outcome {
    let plan = subject.write_plan(kind);
    let owners = owners(&request.head, subject, &plan, kind)?;
    let mut choices =
        Choices::among(subject.pool, request.client.worker.id, &owners, 0, Instant::now());
    let outcome = request.send(subject.pool, &mut choices).await;
    subject.custody.ledger.note(Change::Depth(plan.depth(&choices.tried())));
    let served = outcome?;
    if subject.is_accepted(kind, served.response.status()) {
        remember(subject, plan.record(&[served.member], &[])).await?;
    }
    Ok(served)
}

/// To all that need it, once its whole body has been read.
pub(super) async fn spooled(
    request: &mut Request<'_>,
    pool: &PoolView,
    resource: Arc<Resource>,
    kind: WriteKind,
) -> Outcome {
    let config = &pool.config;
    let limit =
        config.replicate.as_ref().map_or(Replicate::DEFAULT_MAX_BODY_BYTES, |it| it.max_body_bytes);
    let spool = request.body.spool(limit, config.timeouts.idle).await.inspect_err(|failure| {
        if failure.cause == Cause::Shortage
            && let Some(count) = pool.state.log.admit()
        {
            tracing::warn!(pool = &*config.name, error = %failure, count, "cannot hold a write's body");
        }
    })?;
    let mut head = request.head.clone();
    head.headers.remove(EXPECT);
    if spool.trailers.is_none() && head.headers.remove(TRANSFER_ENCODING).is_some() {
        head.headers.insert(CONTENT_LENGTH, spool.length.into());
    }

    let (lock, name) = (subject::lock(pool, &resource).await?, config.name.clone());
    let (worker, caller) = (request.client.worker.clone(), request.caller.clone());
    let busy = Busy::new(&worker);
    let copier = Copier { head: *head, spool: Rc::new(spool), kind, worker, caller };
    // A task of its own, so that the copies are made even if the client leaves.
    let written = tokio::task::spawn_local(async move {
        let (_held, mut log) = ((lock, busy), AttemptLog::default());
        (perform_on_newest(&copier, &name, &resource, &mut log).await, log)
    });
    let (outcome, log) = written.await.map_err(|_| Refusal::Failed(Cause::Shortage))?;
    request.record.attempts = log;
    outcome
}

/// The body, the lock or a queue may have taken long, and the write must go where reads now do.
async fn perform_on_newest(
    copier: &Copier,
    pool: &str,
    resource: &Arc<Resource>,
    log: &mut AttemptLog,
) -> Outcome {
    loop {
        let view = copier.worker.snapshot().pool(pool).cloned().ok_or(Refusal::NoUpstream)?;
        match perform(copier, &Subject::new(&view, resource)?, log).await {
            Err(Refusal::NoTurn(QueueExit::Moved)) => {}
            outcome => return outcome,
        }
    }
}

async fn perform(copier: &Copier, subject: &Subject<'_>, log: &mut AttemptLog) -> Outcome {
    let (kind, ledger) = (copier.kind, &subject.custody.ledger);
    let plan = subject.write_plan(kind);
    let owners = owners(&copier.head, subject, &plan, kind)?;
    let is_delete = kind == WriteKind::Delete;
    let _deleting = is_delete.then(|| ledger.begin_delete(&subject.resource.key));
    let in_doubt = is_delete.then(|| plan.record_in_doubt(&subject.read_plan())).flatten();
    if let Some(record) = &in_doubt {
        ledger.note(Change::Deleting(subject.resource.clone(), Arc::new(record.clone())));
        if ledger.save().await.is_err() {
            return remember(subject, plan.earlier()).await.and(Err(Refusal::Unrecorded));
        }
    }

    let mut tally = Tally::default();
    let judged = judge(copier, subject, &owners, &mut tally, log).await;
    let mut served = match judged {
        Ok(served) if subject.is_accepted(kind, served.response.status()) => served,
        refused => {
            ledger.note(Change::Depth(plan.depth(&tally.sent)));
            let is_firm = |served: &MemberResponse| !served.response.status().is_server_error();
            let may_have_acted =
                log.any_was_reached || refused.as_ref().is_ok_and(|it| !is_firm(it));
            if let Some(in_doubt) = in_doubt {
                let _ =
                    remember(subject, if may_have_acted { in_doubt } else { plan.earlier() }).await;
            }
            return refused;
        }
    };
    log.yield_turn();
    copier.spread(subject, &plan, &mut tally).await;
    ledger.note(Change::Depth(plan.depth(&tally.sent)));
    let copies = plan.copies(&tally.taken);
    account(copier, subject.pool, copies, tally.failures());
    remember(subject, plan.record(&tally.taken, &tally.evicted)).await?;

    if let Some((found, claim)) = tally.found.filter(|_| !served.response.status().is_success()) {
        (served, log.in_flight) = (found, Some(claim));
    }
    let replicate = subject.pool.config.replicate.as_ref();
    if let Some(replicate) = replicate.filter(|it| it.methods.contains(&copier.head.method)) {
        if copies < replicate.min_copies {
            return Err(Refusal::TooFewCopies(copies));
        }
        served.response.headers_mut().insert(&X_RINGWAY_COPIES, copies.into());
    }
    Ok(served)
}

/// A write that depends on the value has to start at a copy that is fresh.
fn owners(
    head: &Parts,
    subject: &Subject<'_>,
    plan: &WritePlan<'_>,
    kind: WriteKind,
) -> Result<Vec<usize>, Refusal> {
    if kind != WriteKind::Amend && !is_conditional(head) {
        return Ok(plan.owners());
    }
    let owners = subject.read_plan().judges();
    if owners.is_empty() { Err(Refusal::NoFreshCopy) } else { Ok(owners) }
}

/// The response that decides whether the write goes any further.
async fn judge(
    copier: &Copier,
    subject: &Subject<'_>,
    owners: &[usize],
    tally: &mut Tally,
    log: &mut AttemptLog,
) -> Outcome {
    let (pool, now) = (subject.pool, Instant::now());
    let (mut head, body) = (copier.head.clone(), RequestBody::spooled(&copier.spool));
    let mut attempts = Attempts::new(pool, &mut head, &body, &copier.worker, &copier.caller);
    let mut choices = Choices::among(pool, copier.worker.id, owners, 0, now);
    let outcome = attempts.run(&mut choices, log, now).await;
    tally.sent = choices.tried();
    let mut served = outcome?;
    let mut read = subject.read_plan();
    let mut others = read.ask_order(|_| false).into_iter();
    // One with nothing to delete has judged no precondition, so the first that has the key does.
    while subject.is_accepted(copier.kind, served.response.status()) {
        tally.taken.push(served.member);
        if served.response.status().is_success() || !is_conditional(&copier.head) {
            break;
        }
        read.note_miss(served.member);
        let next = match others.find(|member| !tally.sent.contains(member)) {
            Some(next) if read.is_sure_of(next) => next,
            None if read.believes_miss() => break,
            _ => return Err(Refusal::NoFreshCopy),
        };
        tally.sent.push(next);
        let sent = attempts.send_aside(next, log.in_flight.as_mut()).await;
        let (judged, claim) = sent.inspect_err(|_| log.any_was_reached = true)?;
        (served, log.in_flight) = (judged, Some(claim));
    }
    Ok(served)
}

async fn remember(subject: &Subject<'_>, record: Record) -> Result<(), Refusal> {
    let ledger = &subject.custody.ledger;
    ledger.note_write(subject.resource, record, subject.pool.config.max_stale_keys);
    ledger.save().await.map_err(|_| Refusal::Unrecorded)
}

fn account(copier: &Copier, pool: &PoolView, copies: usize, failures: usize) {
    let wanted = pool.config.quorum().copies;
    // An upstream that missed a DELETE still has the data, whoever stood in for it.
    let fell_short = copies < wanted || (copier.kind == WriteKind::Delete && failures > 0);
    let counts = pool.state.counts.of(copier.worker.id);
    counts.shortfalls.add(fell_short.into());
    counts.copies[CopyResult::Failure as usize].add(failures as u64);
    if (fell_short || failures > 0)
        && let Some(count) = pool.state.shortfall_log.admit()
    {
        let (pool, method) = (&*pool.state.name, copier.head.method.as_str());
        let what = if fell_short {
            "fell short"
        } else {
            "passed over an upstream, whose copy is now stale"
        };
        tracing::warn!(pool, method, copies, wanted, failures, count, "a write {what}");
    }
}
