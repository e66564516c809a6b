//! Getting a request to an upstream.

use std::ops::ControlFlow;

use http::header::HOST;
use http::request::Parts;
use tokio::time::Instant;

use super::header_edits::AttemptEdits;
use super::member_response::{Fallback, MemberResponse};
use super::queue;
use super::record::AttemptLog;
use super::refusal::Refusal;
use super::worker::Worker;
use crate::config::{HostRule, Protocol};
use crate::headers;
use crate::metrics::QueueExit;
use crate::pool::{Binding, Choice, Choices, InFlight, Member, PoolView};
use crate::upstream::{
    Attempt, Caller, Delivery, EarlyHints, Failure, RequestBody, Reuse, Upload, UpstreamResponse,
};

/// An HTTP/2 upstream that renews its connections often can turn one request away several times.
const UNSENT_REPEATS: u32 = 16;

pub(super) struct Attempts<'a> {
    pool: &'a PoolView,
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
        let host_is_upstream =
            pool.config.host == HostRule::Upstream || headers::host(&head.headers).is_none();
        let attempts =
            Self { pool, head, body, worker, caller, host_is_upstream, early_hints: None };
        attempts.keep_for_replay();
        attempts
    }

    #[inline]
    fn keep_for_replay(&self) {
        let protocol = self.pool.config.protocol;
        // An HTTP/2 upstream can refuse a request unprocessed after some of its body has gone.
        if let Some(upload) = self.body.upload()
            && (self.head.method.is_idempotent()
                || protocol == Protocol::Http2
                || upload.is_short())
        {
            upload.keep_for_replay(protocol);
        }
    }

    /// Tries upstreams in turn until one responds, with a status that is not in `retry_on`.
    pub async fn run(
        &mut self,
        choices: &mut Choices<'_>,
        log: &mut AttemptLog,
        mut now: Instant,
    ) -> Result<MemberResponse, Refusal> {
        let mut choice = choices.next().ok_or(Refusal::NoUpstream)?;
        let (mut retries, mut fallback) = (self.pool.config.retries, Fallback::default());
        loop {
            let Choice { index, member, claim } = choice;
            (log.in_flight, log.reroute) = (claim, choices.reroute);
            if log.in_flight.is_none() {
                Box::pin(self.wait_for_turn(index, log)).await?;
                now = Instant::now();
            }
            log.count += 1;
            let retry_on = self.pool.config.retry_on.as_ref();
            let outcome = match self.send(member, now).await {
                Ok(response) if retry_on.is_none_or(|it| !it.contains(response.status())) => {
                    return Ok(MemberResponse { member: index, response });
                }
                outcome => outcome.map(|response| MemberResponse { member: index, response }),
            };
            match self.after_failure(outcome, retries, &mut fallback, choices, log) {
                ControlFlow::Continue(next) => {
                    (choice, now, retries) = (next, Instant::now(), retries.saturating_sub(1))
                }
                ControlFlow::Break(outcome) => return outcome,
            }
        }
    }

    async fn wait_for_turn(&self, index: usize, log: &mut AttemptLog) -> Result<(), Refusal> {
        let claim = queue::wait(self.worker, self.pool, index, &mut log.queued).await;
        log.in_flight = Some(claim.inspect_err(|&refusal| {
            let upstream = &self.pool.members[index].upstream;
            log.note_failure(upstream, &refusal.summary(), Delivery::Unsent);
            log.count += u32::from(refusal == Refusal::NoTurn(QueueExit::Moved));
        })?);
        Ok(())
    }

    /// Where to try next, or else what the request comes to. `Ok` is a status in `retry_on`.
    #[cold]
    fn after_failure<'c>(
        &self,
        outcome: Result<MemberResponse, Failure>,
        retries: usize,
        fallback: &mut Fallback,
        choices: &mut Choices<'c>,
        log: &mut AttemptLog,
    ) -> ControlFlow<Result<MemberResponse, Refusal>, Choice<'c>> {
        let (delivery, is_upstreams_fault) = match &outcome {
            Ok(_) => (Delivery::Sent, true),
            Err(failure) => (failure.delivery, failure.cause.upstream_fault().is_some()),
        };
        if let Some(upstream) = log.in_flight.as_ref().map(|it| it.upstream.clone()) {
            match &outcome {
                Ok(served) => {
                    let why = upstream.gave_bad_status(served.response.status());
                    log.note_failure(&upstream, &why, delivery);
                }
                Err(failure) => log.failed(&upstream, failure),
            }
        }
        // Once `retries` are used up there is still a backup, since many can fail at once.
        let may_retry = self.pool.config.retries > 0
            && is_upstreams_fault
            && self.can_repeat(delivery)
            && match choices.binding {
                Binding::None => true,
                Binding::OnceReached => !log.first_was_reached,
                Binding::Always => false,
            };
        // A response in hand is better than a place in a queue.
        let has_response = outcome.is_ok() || fallback.is_some();
        if may_retry
            && let Some(next) = if retries > 0 { choices.next() } else { choices.backup() }
            && (next.claim.is_some() || !has_response)
            && (delivery == Delivery::Unsent || self.pool.state.spend_retry())
        {
            if let Ok(served) = outcome {
                fallback.keep(served, log);
                self.keep_for_replay();
            }
            return ControlFlow::Continue(next);
        }
        ControlFlow::Break(outcome.or_else(|failure| {
            log.in_flight.take_if(|_| delivery == Delivery::Unsent);
            let earlier = if is_upstreams_fault { fallback.take(log) } else { None };
            earlier.ok_or(failure.into())
        }))
    }

    /// One attempt at a given member, whose failure is counted and goes no further. If it has to
    /// wait, it first yields the turn that the request is `holding` elsewhere.
    pub async fn send_aside(
        &mut self,
        index: usize,
        holding: Option<&mut InFlight>,
    ) -> Result<(MemberResponse, InFlight), Refusal> {
        let member = &self.pool.members[index];
        let claim = match self.pool.claim(index, self.worker.id) {
            Some(claim) => claim,
            None => {
                if let Some(holding) = holding {
                    holding.yield_turn();
                }
                Box::pin(queue::wait(self.worker, self.pool, index, &mut None)).await?
            }
        };
        let sent = self.send(member, Instant::now()).await;
        let response = sent.inspect_err(|failure| member.upstream.failed(failure))?;
        member.upstream.succeeded();
        Ok((MemberResponse { member: index, response }, claim))
    }

    pub fn can_replay(&self) -> bool {
        self.body.can_replay()
    }

    /// A pooled connection that turns out to be closed gets a fresh one, where that is safe.
    async fn send(&mut self, member: &Member, now: Instant) -> Result<UpstreamResponse, Failure> {
        if self.host_is_upstream {
            self.head.headers.insert(HOST, member.endpoint.host_header());
        }
        if let Some(AttemptEdits(edits)) = self.head.extensions.get() {
            edits.apply(&mut self.head.headers, &member.upstream.name);
            self.head.headers.entry(HOST).or_insert_with(|| member.endpoint.host_header());
        }
        let is_short = self.body.upload().is_none_or(Upload::is_short);
        let mut attempt = Attempt {
            endpoint: &member.endpoint,
            head: self.head,
            body: self.body,
            caller: self.caller,
            timeouts: &self.pool.config.timeouts,
            reuse: if is_short { Reuse::Any } else { Reuse::Checked },
            early_hints: self.early_hints,
            now,
        };
        let (mut unsent_repeats, mut sent_repeats) = (UNSENT_REPEATS, 1);
        loop {
            match self.worker.connections.send(&attempt).await {
                Err(mut failure) if failure.stale && self.can_repeat(failure.delivery) => {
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

    fn can_repeat(&self, delivery: Delivery) -> bool {
        self.body.can_replay()
            && match delivery {
                Delivery::Unsent => true,
                Delivery::Sent => self.head.method.is_idempotent(),
                Delivery::Responded => false,
            }
    }
}
