//! One request: its key, its headers, the attempts at it, and the answer.

mod answer;
mod attempts;
mod compose;
mod forwarded;
mod grpc;
mod handover;
mod head;
mod hops;
mod key;
mod peer;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
mod record;
mod refusal;
mod relay;
mod replicate;
mod sticky;
mod worker;

use std::convert::Infallible;
use std::rc::Rc;

use http::header::HOST;
use http::request::Parts;
use http::{HeaderName, Request, Response, Version};
use hyper::body::{Body, Incoming};

pub(crate) use self::answer::Answer;
use self::attempts::{Attempts, Served};
use self::forwarded::Trust;
pub(crate) use self::handover::{Transfer, TransferEnd, Tunnel};
use self::head::Found;
pub(crate) use self::peer::{Admission, Ending, Peer, Scheme};
use self::record::{Kind, Record};
use self::refusal::Refusal;
use self::sticky::Sticky;
pub(crate) use self::worker::Worker;
use crate::access::Entry;
use crate::config::Protocol;
use crate::pool::{Choices, Snapshot};
use crate::upstream::{Payload, Reply, Upload};

static UPSTREAM: HeaderName = HeaderName::from_static("x-ringway-upstream");

/// Serves one request. It counts as open on `peer` from this call until the answer is dropped.
pub(crate) fn handle(
    peer: &Rc<Peer>,
    request: Request<Incoming>,
) -> impl Future<Output = Result<Response<Answer>, Infallible>> + use<> {
    let (mut head, body) = request.into_parts();
    let mut record = Record::open(peer, &head);
    let payload = if body.is_end_stream() {
        Payload::Empty
    } else {
        Payload::Streamed(Upload::new(body, head::clean_trailers, record.started))
    };
    peer.expect_body(&payload);
    async move {
        let snapshot = record.peer.worker.snapshot();
        let outcome = forward(&snapshot, &mut head, &payload, &mut record).await;
        Ok(compose::compose(outcome, &payload, record))
    }
}

async fn forward(
    snapshot: &Snapshot,
    head: &mut Parts,
    payload: &Payload,
    record: &mut Record,
) -> Result<Response<Reply>, Refusal> {
    let peer = record.peer.clone();
    let trusted = &snapshot.process.trusted_proxies;
    let trust = Trust::of(peer.ip, trusted);
    let behind_proxy =
        (trust == Trust::Trusted).then(|| forwarded::client_ip(&head.headers, peer.ip, trusted));
    if snapshot.process.access_log.is_some() {
        record.begin_log(Entry::begin(head, behind_proxy.unwrap_or(peer.ip)), payload);
    }

    let found = Found::in_head(head);
    if found.grpc {
        record.kind = Kind::Grpc;
    }
    if peer.admission == Admission::TurnedAway {
        return Err(Refusal::TooManyConnections);
    }
    head::normalise(head, found)?;
    // After a splice the connection starts afresh, so the request must leave nothing to remember.
    record.may_splice = peer.scheme == Scheme::Http
        && head.version == Version::HTTP_11
        && matches!(payload, Payload::Empty)
        && !found.asks_to_close(head);
    let target =
        || (head.headers.get(HOST).map_or(&[][..], |host| host.as_bytes()), head.uri.path());
    let pool = &snapshot.pools[snapshot.routes.find(target).ok_or(Refusal::NoRoute)?];
    record.routed_to(pool);
    if let Payload::Streamed(upload) = payload {
        let limits = snapshot.process.client;
        limits.max_body_bytes.map_or(Ok(()), |max_bytes| upload.limit_size(max_bytes))?;
        // A gRPC stream is a conversation, and may rightly be quiet.
        if !(found.grpc && pool.config.protocol == Protocol::Http2) {
            upload.limit_pace(limits);
        }
    }

    let behind_proxy = behind_proxy.map(forwarded::ip_header);
    let key = key::extract(&pool.config.key, head, behind_proxy.as_ref().unwrap_or(peer.ip_text()));
    let written_key = replicate::applies(&pool.config, &head.method, key.is_some())
        .then(|| key.as_deref().map(<[u8]>::to_vec));
    let key = key.map(|key| pool.config.scheme.hash(&key));
    let sticky = Sticky::read(pool, head);
    let pinned = sticky.as_ref().and_then(Sticky::pinned);
    let counts = pool.state.counts.of(peer.worker.id);
    counts.requests.add(1);
    if key.is_none() && pinned.is_none() {
        counts.keyless.add(1);
    }
    if head::rewrite(head, found, payload, &pool.config, (&peer, trust)) {
        record.kind = Kind::Upgrade;
    }

    let Served { place, mut response } = if let Some(key) = written_key {
        Box::pin(replicate::run(pool, head, payload, key, record)).await?
    } else {
        let spill = match &pool.config.replicate {
            Some(replicate) if relay::is_read(&head.method) => replicate.copies,
            Some(_) => 1,
            None => usize::MAX,
        };
        let mut choices = Choices::new(pool, key, pinned, record.started).spilling_within(spill);
        let mut attempts = Attempts::new(pool, head, payload, &peer.worker.links);
        let mut served = attempts.run(&mut choices, &mut record.trail, record.started).await?;
        let hops =
            relay::hops(&pool.config, &attempts.head().method, &choices, served.response.status());
        if hops > 0 {
            served = Box::pin(relay::run(served, hops, &mut attempts, &choices, &mut record.trail))
                .await;
        }
        served
    };
    if let Some(reroute) = record.trail.reroute {
        counts.rerouted[reroute as usize].add(1);
    }
    // One failed request must not cost a client its session on an upstream that is still there.
    if let Some(sticky) = sticky.filter(|_| !(pinned.is_some() && record.trail.first_was_reached)) {
        sticky.answer(place, head, response.headers_mut());
    }
    if let Some(claim) = record.trail.claim.as_ref().filter(|_| pool.config.expose_upstream) {
        response.headers_mut().insert(&UPSTREAM, claim.upstream.header.clone());
    }
    Ok(response)
}
