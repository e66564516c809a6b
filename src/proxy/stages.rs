//! The way of a request. A feature is a file that one of these stages calls.

use http::request::Parts;

use super::admit::admit;
use super::attempts::{Attempts, MemberResponse};
use super::client::Client;
use super::refusal::Refusal;
use super::request::Request;
use super::respond::{self, respond};
use super::rewrite::rewrite;
use super::route::route;
use super::sticky::Sticky;
use super::{key, relay, replicate};
use crate::headers::X_RINGWAY_UPSTREAM;
use crate::pool::{Choices, PoolView, Snapshot};
use crate::ring::KeyHash;
use crate::upstream::{RequestBody, UpstreamResponse};

/// Serves one request, as far as the head of its response.
pub(crate) async fn handle(client: &Client, head: Parts, body: RequestBody) -> respond::Response {
    let snapshot = client.worker.snapshot();
    let mut request = Request::new(client, head, body, &snapshot.process);
    let outcome = forward(&mut request, &snapshot).await;
    respond(outcome, request)
}

async fn forward(
    request: &mut Request<'_>,
    snapshot: &Snapshot,
) -> Result<UpstreamResponse, Refusal> {
    admit(request)?;
    let pool = route(request, snapshot)?;
    let mut affinity = find_key(request, pool);
    rewrite(request, &pool.config);
    let mut served = match affinity.written_key.take() {
        Some(write) => Box::pin(replicate::run(request, pool, write)).await?,
        None => send(choose(&affinity, request, pool), request, pool).await?,
    };
    mark(&mut served, &affinity, request, pool);
    Ok(served.response)
}

/// What ties a request to an upstream.
struct Affinity<'a> {
    key: Option<KeyHash>,
    sticky: Option<Sticky<'a>>,
    /// For a write that goes to several upstreams, which needs the key itself.
    written_key: Option<replicate::WrittenKey>,
}

impl Affinity<'_> {
    fn pinned(&self) -> Option<usize> {
        self.sticky.as_ref().and_then(Sticky::pinned)
    }
}

fn find_key<'a>(request: &Request<'_>, pool: &'a PoolView) -> Affinity<'a> {
    let key = key::extract(&pool.config.key, &request.head, request.client_ip());
    let affinity = Affinity {
        written_key: replicate::written_key(&pool.config, &request.head.method, key.as_deref()),
        key: key.map(|key| pool.config.scheme.hash(&key)),
        sticky: Sticky::read(pool, &request.head),
    };
    let counts = pool.state.counts.of(request.client.worker.id);
    counts.requests.add(1);
    if affinity.key.is_none() && affinity.pinned().is_none() {
        counts.keyless.add(1);
    }
    affinity
}

fn choose<'a>(affinity: &Affinity<'_>, request: &Request<'_>, pool: &'a PoolView) -> Choices<'a> {
    // In a pool that holds data, only a read may spill, and only to a copy.
    let spill = match &pool.config.replicate {
        Some(replicate) if relay::is_read(&request.head.method) => replicate.copies,
        Some(_) => 1,
        None => usize::MAX,
    };
    Choices::new(pool, affinity.key.clone(), affinity.pinned(), request.record.started)
        .spilling_within(spill)
}

async fn send(
    mut choices: Choices<'_>,
    request: &mut Request<'_>,
    pool: &PoolView,
) -> Result<MemberResponse, Refusal> {
    let caller = request.caller();
    let Request { client, head, body, record, .. } = request;
    let mut attempts = Attempts::new(pool, head, body, &client.worker, &caller);
    let served = attempts.run(&mut choices, &mut record.attempts, record.started).await?;
    match relay::hops(&pool.config, &attempts.head().method, &choices, served.response.status()) {
        0 => Ok(served),
        hops => {
            Ok(Box::pin(relay::run(served, hops, &mut attempts, &choices, &mut record.attempts))
                .await)
        }
    }
}

/// Tells the metrics and the client who served it.
fn mark(
    served: &mut MemberResponse,
    affinity: &Affinity<'_>,
    request: &Request<'_>,
    pool: &PoolView,
) {
    let (attempts, headers) = (&request.record.attempts, served.response.headers_mut());
    if let Some(reroute) = attempts.reroute {
        pool.state.counts.of(request.client.worker.id).rerouted[reroute as usize].add(1);
    }
    // One failed request must not cost a client its session on an upstream that is still there.
    if let Some(sticky) = &affinity.sticky
        && !(sticky.pinned().is_some() && attempts.first_was_reached)
    {
        sticky.pin(served.member, &request.head, headers);
    }
    if let Some(in_flight) = &attempts.in_flight
        && pool.config.expose_upstream
    {
        headers.insert(&X_RINGWAY_UPSTREAM, in_flight.upstream.header.clone());
    }
}
