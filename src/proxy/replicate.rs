//! A write that goes to more than one upstream: to its copies, and a DELETE to a relay's reach.

use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;
use http::header::{
    CONTENT_LENGTH, EXPECT, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE,
    IF_UNMODIFIED_SINCE, TRANSFER_ENCODING,
};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, StatusCode};
use tokio::time::{Instant, timeout};
use xxhash_rust::xxh3::xxh3_64;

use super::attempts::Attempts;
use super::member_response::MemberResponse;
use super::record::AttemptLog;
use super::refusal::Refusal;
use super::request::Request;
use super::worker::{Busy, Worker};
use crate::config::{PoolConfig, Replicate};
use crate::headers::X_RINGWAY_COPIES;
use crate::metrics::CopyResult;
use crate::pool::{Choices, InFlight, PoolView};
use crate::ring::KeyHash;
use crate::upstream::{Caller, Cause, RequestBody, Spool};

const COPY: HeaderName = HeaderName::from_static("x-ringway-copy");
/// Only the owner can judge these: a copy's validators are its own. The last is WebDAV's.
const PRECONDITIONS: [HeaderName; 6] = [
    IF_MATCH,
    IF_NONE_MATCH,
    IF_MODIFIED_SINCE,
    IF_UNMODIFIED_SINCE,
    IF_RANGE,
    HeaderName::from_static("if"),
];

fn replication<'a>(pool: &'a PoolConfig, method: &Method) -> Option<&'a Replicate> {
    pool.replicate.as_ref().filter(|replicate| replicate.methods.contains(method))
}

/// The key of a write that goes to several upstreams, unless it lacks one.
pub(super) struct WrittenKey(Option<Vec<u8>>);

/// `None` for any other request.
#[inline]
pub(super) fn written_key(
    pool: &PoolConfig,
    method: &Method,
    key: Option<&[u8]>,
) -> Option<WrittenKey> {
    let applies = replication(pool, method).is_some()
        || (pool.relay.is_some() && key.is_some() && method == Method::DELETE);
    applies.then(|| WrittenKey(key.map(<[u8]>::to_vec)))
}

pub(super) async fn run(
    request: &mut Request<'_>,
    pool: &PoolView,
    key: WrittenKey,
) -> Result<MemberResponse, Refusal> {
    let config = &pool.config;
    let key = key.0.ok_or(Refusal::BadRequest("a write with no key could not be found again"))?;
    let limit = config
        .replicate
        .as_ref()
        .map_or(Replicate::DEFAULT_MAX_BODY_BYTES, |each| each.max_body_bytes);
    let spool = request.body.spool(limit, config.timeouts.idle).await.inspect_err(|failure| {
        if let Some(count) = (failure.cause == Cause::Shortage).then(|| pool.state.log.admit()).flatten() {
            tracing::warn!(pool = &*config.name, error = %failure, count, "cannot hold a write's body");
        }
    })?;
    let mut head = request.head.clone();
    head.headers.remove(EXPECT);
    if spool.trailers.is_none() && head.headers.remove(TRANSFER_ENCODING).is_some() {
        head.headers.insert(CONTENT_LENGTH, spool.length.into());
    }

    let lock = timeout(config.timeouts.response, pool.state.write_locks.lock(xxh3_64(&key))).await;
    let lock = lock.map_err(|_| Refusal::Failed(Cause::Timeout))?;
    let worker = request.client.worker.clone();
    // The body and the lock may have taken long, and the write must go where reads now do.
    let pool = worker.snapshot().pool(&pool.state.name).cloned().ok_or(Refusal::NoUpstream)?;
    let key = pool.config.scheme.hash(&key);
    let (spool, caller) = (Rc::new(spool), request.caller());
    let write = Write { pool, head, spool, key, caller, _busy: Busy::new(&worker), worker };
    // A task of its own, so that the copies are made even if the client leaves.
    let written = tokio::task::spawn_local(async move {
        let mut log = AttemptLog::default();
        let outcome = write.perform(&mut log).await;
        drop(lock);
        (outcome, log)
    });
    let (outcome, log) = written.await.map_err(|_| Refusal::Failed(Cause::Shortage))?;
    request.record.attempts = log;
    outcome
}

struct Write {
    pool: Arc<PoolView>,
    head: Parts,
    spool: Rc<Spool>,
    key: KeyHash,
    worker: Rc<Worker>,
    caller: Caller,
    _busy: Busy,
}

/// What became of a write on the upstreams other than its owner.
#[derive(Default)]
struct Tally {
    /// On the ring, and holding it.
    copies: usize,
    failures: usize,
    /// The first that had something to delete.
    found: Option<(MemberResponse, InFlight)>,
}

impl Write {
    /// There being nothing to delete is no refusal.
    fn is_accepted(&self, status: StatusCode) -> bool {
        let relay = self.pool.config.relay.as_ref();
        let is_absent = status == StatusCode::NOT_FOUND
            || (status == StatusCode::GONE
                && relay.is_some_and(|relay| relay.status.contains(status)));
        status.is_success() || (self.head.method == Method::DELETE && is_absent)
    }

    async fn perform(&self, log: &mut AttemptLog) -> Result<MemberResponse, Refusal> {
        let (pool, now) = (&*self.pool, Instant::now());
        let (mut head, body) = (self.head.clone(), RequestBody::spooled(&self.spool));
        let mut choices = Choices::new(pool, Some(self.key.clone()), None, now).spilling_within(1);
        let mut attempts = Attempts::new(pool, &mut head, &body, &self.worker, &self.caller);
        let mut served = attempts.run(&mut choices, log, now).await?;
        if !self.is_accepted(served.response.status()) {
            return Ok(served);
        }

        log.yield_turn();
        let replicate = replication(&pool.config, &self.head.method);
        let wanted = replicate.map_or(1, |replicate| replicate.copies);
        let others = self.others(&choices, wanted - 1);
        let passed_over = log.count as usize - 1;
        // An owner with nothing to delete has judged no precondition, so the first holder does.
        if !served.response.status().is_success()
            && PRECONDITIONS.iter().any(|name| self.head.headers.contains_key(name))
        {
            for &index in &others {
                let (judged, mut held) = attempts.send_aside(index).await?;
                held.yield_turn();
                let status = judged.response.status();
                if status.is_success() || !self.is_accepted(status) {
                    (served, log.in_flight) = (judged, Some(held));
                    break;
                }
            }
            if !self.is_accepted(served.response.status()) {
                return Ok(served);
            }
        }
        let mut tally = self.spread(others, &choices, wanted - 1).await;
        tally.failures += passed_over;
        if let Some((found, held)) = tally.found.filter(|_| !served.response.status().is_success())
        {
            (served, log.in_flight) = (found, Some(held));
        }
        let copies = (tally.copies + 1).min(wanted);
        // An upstream that missed a DELETE still has the data, whoever stood in for it.
        let fell_short =
            copies < wanted || (self.head.method == Method::DELETE && tally.failures > 0);
        let counts = pool.state.counts.of(self.worker.id);
        counts.shortfalls.add(fell_short.into());
        counts.copies[CopyResult::Failure as usize].add(tally.failures as u64);
        if (fell_short || tally.failures > 0)
            && let Some(count) = pool.state.shortfall_log.admit()
        {
            let (pool, method, failures) =
                (&*pool.state.name, self.head.method.as_str(), tally.failures);
            let what = if fell_short {
                "fell short"
            } else {
                "passed over an upstream, which may now be stale"
            };
            tracing::warn!(pool, method, copies, wanted, failures, count, "a write {what}");
        }
        if let Some(replicate) = replicate {
            if copies < replicate.min_copies {
                return Err(Refusal::TooFewCopies(copies));
            }
            served.response.headers_mut().insert(&X_RINGWAY_COPIES, copies.into());
        }
        Ok(served)
    }

    /// Who gets the write after the owner, in the key's order.
    fn others(&self, choices: &Choices<'_>, copies: usize) -> Vec<usize> {
        let config = &self.pool.config;
        let mut others = Vec::new();
        if let Some(relay) = config.relay.as_ref().filter(|_| self.head.method == Method::DELETE) {
            // Copies made before newcomers joined lie that much further down, and a relay would
            // reach them once an upstream failed.
            let displaced = config.replicate.as_ref().map_or(0, |replicate| replicate.copies - 1);
            others.extend(choices.relay_order().take(relay.hops + displaced));
        }
        for index in choices.copy_order().take(copies) {
            if !others.contains(&index) {
                others.push(index);
            }
        }
        others
    }

    /// Sends the write to `batch`, and on until `wanted` hold it or too many have failed.
    async fn spread(&self, mut batch: Vec<usize>, choices: &Choices<'_>, wanted: usize) -> Tally {
        let (config, order, first_batch) = (&self.pool.config, choices.copy_order(), batch.clone());
        let mut stand_ins =
            order.filter(|index| !first_batch.contains(index)).take(config.retries.max(wanted + 1));

        let mut tally = Tally::default();
        while !batch.is_empty() {
            for outcome in join_all(batch.iter().map(|&index| self.copy_to(index))).await {
                let Some((mut served, claim)) = outcome else {
                    tally.failures += 1;
                    continue;
                };
                self.pool.state.counts.of(self.worker.id).copies[CopyResult::Success as usize]
                    .add(1);
                tally.copies += usize::from(!self.pool.members[served.member].drain);
                if self.head.method == Method::DELETE
                    && tally.found.is_none()
                    && served.response.status().is_success()
                {
                    tally.found = Some((served, claim));
                } else {
                    let _ =
                        timeout(config.timeouts.connect, served.response.body_mut().skim()).await;
                }
            }
            batch = stand_ins.by_ref().take(wanted.saturating_sub(tally.copies)).collect();
        }
        tally
    }

    async fn copy_to(&self, index: usize) -> Option<(MemberResponse, InFlight)> {
        let (mut head, body) = (self.head.clone(), RequestBody::spooled(&self.spool));
        for name in PRECONDITIONS {
            head.headers.remove(name);
        }
        head.headers.insert(COPY, HeaderValue::from_static("1"));
        let sent = Attempts::new(&self.pool, &mut head, &body, &self.worker, &self.caller)
            .send_aside(index)
            .await;
        let (served, mut claim) = sent.ok()?;
        claim.yield_turn();
        self.is_accepted(served.response.status()).then_some((served, claim))
    }
}
