//! The way of a request. A feature is a file that one of these stages calls.

use std::cell::OnceCell;

use http::request::Parts;

use super::admit::admit;
use super::affinity::Affinity;
use super::attempts::Attempts;
use super::client::Client;
use super::member_response::MemberResponse;
use super::refusal::{OwnResponse, Refusal};
use super::request::Request;
use super::respond::{self, respond};
use super::rewrite::rewrite;
use super::session::Session;
use super::{key_body, moved, relay, replicate, route};
use crate::headers::X_RINGWAY_UPSTREAM;
use crate::pool::{Choices, PoolView, Snapshot};
use crate::upstream::{EarlyHints, RequestBody, UpstreamResponse};

/// Serves one request, as far as the head of its response.
pub(crate) fn handle<'a>(
    client: &'a Client,
    head: Parts,
    body: RequestBody,
    early_hints: EarlyHints<'a>,
) -> impl Future<Output = respond::Response> {
    // Outside the future, which would otherwise keep a second copy of the head.
    let snapshot = client.worker.snapshot();
    let mut request = Request::new(client, head, body, early_hints, &snapshot.process);
    async move {
        let outcome = forward(&mut request, &snapshot).await;
        respond(outcome, request)
    }
}

async fn forward(
    request: &mut Request<'_>,
    snapshot: &Snapshot,
) -> Result<UpstreamResponse, OwnResponse> {
    admit(request).inspect_err(|_| request.prepare_response(&snapshot.routes.headers))?;
    let mut route = route::find(request, snapshot)?;
    let pool = route::follow(route, request, snapshot)?;
    let session = Session::untag(request, &mut route, pool, snapshot)?;
    let awaited = match pool.config.key_is_in_body {
        true => Some(Box::pin(key_body::find(request, pool)).await?),
        false => None,
    };
    let newer = OnceCell::new();
    let mut affinity = Affinity::find(request, pool, &newer, session.as_deref(), awaited);
    let pool = affinity.pool;
    rewrite(request, route, &pool.config)?;
    let mut served = match affinity.written_key.take() {
        Some(write) => Box::pin(replicate::run(request, pool, write)).await?,
        None => send(&mut affinity.choices(request), request, pool).await?,
    };
    let is_tagged = match &session {
        Some(session) => Box::pin(session.tag(&mut served, pool)).await,
        None => false,
    };
    mark(&mut served, &affinity, request);
    if pool.config.close_moved.is_some() {
        let is_tied = is_tagged || affinity.is_pinned_or_tagged(served.member);
        request.cutoff =
            moved::watch(&served, request, pool, moved::Follows::new(affinity.key, is_tied));
    }
    Ok(served.response)
}

async fn send(
    choices: &mut Choices<'_>,
    request: &mut Request<'_>,
    pool: &PoolView,
) -> Result<MemberResponse, Refusal> {
    let caller = request.caller();
    let Request { client, head, body, record, early_hints, .. } = request;
    let mut attempts = Attempts::new(pool, head, body, &client.worker, &caller);
    attempts.early_hints = *early_hints;
    let served = attempts.run(choices, &mut record.attempts, record.started).await?;
    match relay::hops(&pool.config, &attempts.head().method, choices, served.response.status()) {
        0 => Ok(served),
        hops => {
            Box::pin(relay::run(served, hops, &mut attempts, choices, &mut record.attempts)).await
        }
    }
}

/// Tells the metrics and the client who served it, and applies the rules for responses.
fn mark(served: &mut MemberResponse, affinity: &Affinity<'_>, request: &mut Request<'_>) {
    let pool = affinity.pool;
    let (attempts, headers) = (&request.record.attempts, served.response.headers_mut());
    if let Some(reroute) = attempts.reroute {
        pool.state.counts.of(request.client.worker.id).rerouted[reroute as usize].add(1);
    }
    if let Some(in_flight) = &attempts.in_flight
        && pool.config.expose_upstream
    {
        headers.insert(&X_RINGWAY_UPSTREAM, in_flight.upstream.header.clone());
    }
    // Before the pin, which no rule may remove or let a shared cache keep.
    request.edit_response(headers);
    affinity.settle(served, request);
}
