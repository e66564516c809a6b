//! The way of a request. A feature is a file that one of these stages calls.

use std::cell::OnceCell;

use http::request::Parts;

use super::admit::admit;
use super::affinity::Affinity;
use super::client::Client;
use super::member_response::MemberResponse;
use super::refusal::{OwnResponse, Refusal};
use super::request::Request;
use super::respond::{self, respond};
use super::rewrite::rewrite;
use super::session::Session;
use super::{key_body, moved, route, stateful};
use crate::headers::X_RINGWAY_UPSTREAM;
use crate::metrics::QueueExit;
use crate::pool::Snapshot;
use crate::upstream::{EarlyHints, RequestBody, UpstreamResponse};

/// Serves one request, as far as the head of its response.
pub(crate) async fn handle<'a>(
    client: &'a Client,
    head: Box<Parts>,
    body: RequestBody,
    early_hints: EarlyHints<'a>,
) -> respond::Response {
    let snapshot = client.worker.snapshot();
    let mut request = Request::new(client, head, body, early_hints, &snapshot.process);
    let outcome = forward(&mut request, &snapshot).await;
    respond(outcome, request)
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
    rewrite(request, route, &affinity.pool.config)?;
    Ok(deliver(request, &mut affinity, session.as_deref()).await?)
}

/// The stages that go by one view of the pool.
async fn deliver(
    request: &mut Request<'_>,
    affinity: &mut Affinity<'_>,
    session: Option<&Session>,
) -> Result<UpstreamResponse, Refusal> {
    let pool = affinity.pool;
    let sent = match &affinity.stored_key {
        Some(key) => Box::pin(stateful::serve(request, pool, key)).await,
        None => request.send(pool, &mut affinity.choices(request)).await,
    };
    let mut served = match sent {
        Err(refusal)
            if affinity.is_durable()
                && refusal.is_for_want_of_upstream()
                && !request.record.attempts.any_was_reached =>
        {
            return Err(Session::issuer_is_away(pool));
        }
        Err(Refusal::NoTurn(QueueExit::Moved)) => {
            return Box::pin(deliver_anew(request, affinity, session)).await;
        }
        sent => sent?,
    };
    let is_tagged = match session {
        Some(session) => Box::pin(session.tag(&mut served, pool)).await,
        None => false,
    };
    mark(&mut served, affinity, request);
    if pool.config.close_moved.is_some() {
        let is_tied = is_tagged || affinity.is_pinned_or_tagged(served.member);
        request.cutoff =
            moved::watch(&served, request, pool, moved::Follows::new(affinity.key.take(), is_tied));
    }
    Ok(served.response)
}

/// For a request whose upstream left while it was queued.
async fn deliver_anew(
    request: &mut Request<'_>,
    affinity: &mut Affinity<'_>,
    session: Option<&Session>,
) -> Result<UpstreamResponse, Refusal> {
    let (snapshot, old) = (request.client.worker.snapshot(), &affinity.pool.config);
    // The head has been rewritten for that protocol.
    let pool = snapshot.pool(&old.name).filter(|pool| pool.config.protocol == old.protocol);
    let mut affinity = affinity.carry_over(pool.ok_or(Refusal::NoUpstream)?, request);
    deliver(request, &mut affinity, session).await
}

/// Tells the metrics and the client who served it, and applies the rules for responses.
fn mark(served: &mut MemberResponse, affinity: &Affinity<'_>, request: &Request<'_>) {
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
