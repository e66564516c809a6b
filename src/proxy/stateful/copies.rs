//! Sending a write that its owner has accepted to the other upstreams that need it.

use std::rc::Rc;

use futures_util::future::join_all;
use http::header::{
    CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, IF_MATCH, IF_MODIFIED_SINCE,
    IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, TRAILER, TRANSFER_ENCODING,
};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method};
use tokio::time::timeout;

use super::subject::Subject;
use crate::custody::{WriteKind, WritePlan};
use crate::metrics::CopyResult;
use crate::pool::InFlight;
use crate::proxy::attempts::Attempts;
use crate::proxy::member_response::MemberResponse;
use crate::proxy::worker::Worker;
use crate::upstream::{Caller, RequestBody, Spool};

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
const OF_THE_BODY: [HeaderName; 7] = [
    CONTENT_ENCODING,
    CONTENT_LENGTH,
    CONTENT_RANGE,
    CONTENT_TYPE,
    TRAILER,
    TRANSFER_ENCODING,
    HeaderName::from_static("content-md5"),
];

pub(super) fn is_conditional(head: &Parts) -> bool {
    PRECONDITIONS.iter().any(|name| head.headers.contains_key(name))
}

/// A write whose body can be sent any number of times.
pub(super) struct Copier {
    pub head: Parts,
    pub spool: Rc<Spool>,
    pub kind: WriteKind,
    pub worker: Rc<Worker>,
    pub caller: Caller,
}

/// What has become of a write so far. Each list is of members.
#[derive(Default)]
pub(super) struct Tally {
    pub sent: Vec<usize>,
    pub taken: Vec<usize>,
    pub evicted: Vec<usize>,
    /// The first that had something to delete.
    pub found: Option<(MemberResponse, InFlight)>,
}

impl Tally {
    pub fn failures(&self) -> usize {
        self.sent.iter().filter(|member| !self.taken.contains(member)).count()
    }
}

impl Copier {
    /// To every recipient, and on to stand-ins until there are enough copies.
    pub async fn spread(&self, subject: &Subject<'_>, plan: &WritePlan<'_>, tally: &mut Tally) {
        let config = &subject.pool.config;
        let mut batch = plan.recipients();
        batch.retain(|member| !tally.sent.contains(member));
        if self.kind == WriteKind::Delete && config.settle().is_some() {
            // From the back, so that another replica's read never gets past a fresh copy to an old one.
            while let Some(member) = batch.pop() {
                self.send(&[member], subject, tally).await;
            }
        }
        loop {
            self.send(&batch, subject, tally).await;
            let lacking = config.quorum().copies - plan.copies(&tally.taken);
            batch = plan.stand_ins().filter(|it| !tally.sent.contains(it)).take(lacking).collect();
            if batch.is_empty() {
                break;
            }
        }
        self.evict(subject, plan, tally).await;
    }

    async fn send(&self, batch: &[usize], subject: &Subject<'_>, tally: &mut Tally) {
        tally.sent.extend(batch);
        let copy = |&member| {
            self.copy_to(member, subject, self.head.clone(), RequestBody::spooled(&self.spool))
        };
        for (served, claim) in join_all(batch.iter().map(copy)).await.into_iter().flatten() {
            subject.pool.state.counts.of(self.worker.id).copies[CopyResult::Success as usize]
                .add(1);
            tally.taken.push(served.member);
            let has_deleted =
                self.kind == WriteKind::Delete && served.response.status().is_success();
            match tally.found {
                None if has_deleted => tally.found = Some((served, claim)),
                _ => skim(served, subject).await,
            }
        }
    }

    async fn evict(&self, subject: &Subject<'_>, plan: &WritePlan<'_>, tally: &mut Tally) {
        let sockets = |member: usize| &subject.pool.members[member].endpoint.sockets;
        // Two names can come to lead to one server, whose new copy this would delete.
        let shares_server = |member| {
            tally
                .taken
                .iter()
                .any(|&other| sockets(other).iter().any(|it| sockets(member).contains(it)))
        };
        let delete = |member| {
            let mut head = self.head.clone();
            head.method = Method::DELETE;
            OF_THE_BODY.iter().for_each(|name| _ = head.headers.remove(name));
            self.copy_to(member, subject, head, RequestBody::Empty)
        };
        let deletes = plan.evictions().filter(|&member| !shares_server(member)).map(delete);
        for (served, _) in join_all(deletes).await.into_iter().flatten() {
            tally.evicted.push(served.member);
            skim(served, subject).await;
        }
    }

    /// `None` unless it was accepted.
    async fn copy_to(
        &self,
        member: usize,
        subject: &Subject<'_>,
        mut head: Parts,
        body: RequestBody,
    ) -> Option<(MemberResponse, InFlight)> {
        PRECONDITIONS.iter().for_each(|name| _ = head.headers.remove(name));
        head.headers.insert(COPY, HeaderValue::from_static("1"));
        let kind = if head.method == Method::DELETE { WriteKind::Delete } else { self.kind };
        let mut attempts =
            Attempts::new(subject.pool, &mut head, &body, &self.worker, &self.caller);
        let (served, mut claim) = attempts.send_aside(member, None).await.ok()?;
        // The others of its batch may be waiting for turns.
        claim.yield_turn();
        subject.is_accepted(kind, served.response.status()).then_some((served, claim))
    }
}

async fn skim(mut served: MemberResponse, subject: &Subject<'_>) {
    let _ = timeout(subject.pool.config.timeouts.connect, served.response.body_mut().skim()).await;
}
