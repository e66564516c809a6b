//! Getting a request to an upstream.

use http::header::HOST;
use http::request::Parts;
use tokio::time::Instant;

use super::record::AttemptLog;
use super::refusal::Refusal;
use super::worker::Worker;
use crate::config::{HostRule, Protocol};
use crate::headers;
use crate::pool::{Choice, Choices, InFlight, Member, PoolView};
use crate::upstream::{
    Attempt, Caller, Delivery, EarlyHints, Failure, RequestBody, Reuse, UpstreamResponse,
};

/// An HTTP/2 upstream that renews its connections often can turn one request away several times.
const UNSENT_REPEATS: u32 = 16;

/// A response, and the index in the pool of the member that gave it.
pub(super) struct MemberResponse {
    pub member: usize,
    pub response: UpstreamResponse,
}

pub(super) struct Attempts<'a> {
    pub pool: &'a PoolView,
    head: &'a mut Parts,
    body: &'a RequestBody,
    worker: &'a Worker,
    caller: &'a Caller,
    /// `Host` names whichever upstream is tried.
    host_is_upstream: bool,
    pub early_hints: EarlyHints<'a>,
}

impl<'a> Attempts<'a> {
    pub fn new(
        pool: &'a PoolView,
        head: &'a mut Parts,
        body: &'a RequestBody,
        worker: &'a Worker,
        caller: &'a Caller,
    ) -> Self {
        // An HTTP/2 upstream can refuse a request unprocessed after some of its body has gone.
        if let Some(upload) = body.upload()
            && (head.method.is_idempotent() || pool.config.protocol == Protocol::Http2)
        {
            upload.keep_for_replay(pool.config.protocol);
        }
        let host_is_upstream =
            pool.config.host == HostRule::Upstream || headers::host(&head.headers).is_none();
        Self { pool, head, body, worker, caller, host_is_upstream, early_hints: None }
    }

    /// Tries upstreams in turn until one responds.
    pub async fn run(
        &mut self,
        choices: &mut Choices<'_>,
        log: &mut AttemptLog,
        mut now: Instant,
    ) -> Result<MemberResponse, Refusal> {
        let mut choice = choices.next().ok_or(Refusal::NoUpstream)?;
        let mut retries = self.pool.config.retries;
        loop {
            let Choice { index, member, claim } = choice;
            (log.in_flight, log.reroute) = (Some(claim), choices.reroute);
            log.count += 1;
            let failure = match self.send(member, now).await {
                Ok(response) => return Ok(MemberResponse { member: index, response }),
                Err(failure) => failure,
            };
            log.failed(&member.upstream, &failure);
            let was_sent = failure.delivery != Delivery::Unsent;
            let may_retry = retries > 0
                && failure.cause.upstream_fault().is_some()
                && self.can_repeat(&failure)
                && !(choices.is_bound && log.first_was_reached);
            let next = may_retry.then(|| choices.next()).flatten();
            match next.filter(|_| !was_sent || self.pool.state.spend_retry()) {
                Some(next) => (choice, now, retries) = (next, Instant::now(), retries - 1),
                None => {
                    log.in_flight.take_if(|_| !was_sent);
                    return Err(failure.into());
                }
            }
        }
    }

    /// One attempt at a given member, whose failure is counted and goes no further.
    pub async fn send_aside(&mut self, index: usize) -> Option<(MemberResponse, InFlight)> {
        let (member, claim) = (&self.pool.members[index], self.pool.claim(index));
        let sent = self.send(member, Instant::now()).await;
        let response = sent.inspect_err(|failure| member.upstream.failed(failure)).ok()?;
        member.upstream.succeeded();
        Some((MemberResponse { member: index, response }, claim))
    }

    pub fn can_replay(&self) -> bool {
        self.body.can_replay()
    }

    pub fn head(&self) -> &Parts {
        self.head
    }

    /// A pooled connection that turns out to be closed gets a fresh one, where that is safe.
    async fn send(&mut self, member: &Member, now: Instant) -> Result<UpstreamResponse, Failure> {
        if self.host_is_upstream {
            self.head.headers.insert(HOST, member.endpoint.host_header());
        }
        let is_simple = self.head.method.is_idempotent() && self.body.upload().is_none();
        let mut attempt = Attempt {
            endpoint: &member.endpoint,
            head: self.head,
            body: self.body,
            caller: self.caller,
            timeouts: &self.pool.config.timeouts,
            reuse: if is_simple { Reuse::Any } else { Reuse::Checked },
            early_hints: self.early_hints,
            now,
        };
        let (mut unsent_repeats, mut sent_repeats) = (UNSENT_REPEATS, 1);
        loop {
            match self.worker.connections.send(&attempt).await {
                Err(mut failure) if failure.stale && self.can_repeat(&failure) => {
                    let is_unsent = failure.delivery == Delivery::Unsent;
                    let left = if is_unsent { &mut unsent_repeats } else { &mut sent_repeats };
                    if *left == 0 {
                        failure.stale = false;
                        return Err(failure);
                    }
                    *left -= 1;
                    (attempt.reuse, attempt.now) = (Reuse::Never, Instant::now());
                }
                outcome => return outcome,
            }
        }
    }

    fn can_repeat(&self, failure: &Failure) -> bool {
        self.body.can_replay()
            && match failure.delivery {
                Delivery::Unsent => true,
                Delivery::Sent => self.head.method.is_idempotent(),
                Delivery::Responded => false,
            }
    }
}
