//! Getting a request to an upstream.

use http::header::HOST;
use http::request::Parts;
use http::{HeaderName, Response};
use tokio::time::Instant;

use super::{Record, Refusal};
use crate::pool::{Choices, Member, PoolView};
use crate::upstream::{Delivery, Failure, Links, Payload, Reply, Reuse};

static UPSTREAM: HeaderName = HeaderName::from_static("x-ringway-upstream");

pub(super) struct Attempts<'a> {
    pub pool: &'a PoolView,
    pub head: &'a mut Parts,
    pub payload: &'a Payload,
    pub links: &'a Links,
}

impl<'a> Attempts<'a> {
    pub async fn run(
        &mut self,
        choices: &mut Choices<'a>,
        record: &mut Record,
    ) -> Result<Response<Reply>, Refusal> {
        let (member, claim) = choices.first().ok_or(Refusal::NoUpstream)?;
        record.claim = Some(claim);
        if !self.head.headers.contains_key(HOST) {
            self.head.headers.insert(HOST, member.endpoint.host_header());
        }
        match self.send(member, record.started).await {
            Ok(mut response) => {
                if self.pool.config.expose_upstream {
                    response.headers_mut().insert(&UPSTREAM, member.upstream.header.clone());
                }
                Ok(response)
            }
            Err(failure) => {
                member.upstream.failed(&failure);
                if failure.delivery == Delivery::Unsent {
                    record.claim = None;
                }
                Err(failure.into())
            }
        }
    }

    /// A pooled connection that turns out to be closed gets a fresh one, where that is safe.
    async fn send(&self, member: &Member, mut now: Instant) -> Result<Response<Reply>, Failure> {
        let (timeouts, mut reuse) = (&self.pool.config.timeouts, Reuse::Any);
        loop {
            let endpoint = &member.endpoint;
            match self.links.send(endpoint, self.head, self.payload, timeouts, reuse, now).await {
                Err(failure) if failure.stale && self.can_repeat(&failure) => {
                    (reuse, now) = (Reuse::Never, Instant::now());
                }
                outcome => return outcome,
            }
        }
    }

    fn can_repeat(&self, failure: &Failure) -> bool {
        failure.delivery == Delivery::Unsent
            || (self.head.method.is_idempotent() && matches!(self.payload, Payload::Empty))
    }
}
