//! Finding a request's route, and what follows from it before a pool has its say.

use super::refusal::{OwnResponse, Refusal};
use super::request::Request;
use super::{fixed_response, redirect};
use crate::config::{Action, Protocol, Route};
use crate::pool::{PoolView, Snapshot};
use crate::segments::Segments;
use crate::target;

/// Also readies the edits of its response, while the head is still the client's.
#[inline]
pub(super) fn find<'a>(
    request: &mut Request<'_>,
    snapshot: &'a Snapshot,
) -> Result<&'a Route, Refusal> {
    let route = snapshot.routes.find(&request.head, request.client.listener.port);
    request.prepare_response(route.map_or(&snapshot.routes.headers, |route| &route.headers));
    route.ok_or(Refusal::BadRequest("the path has dot segments, and also %2F, a backslash or `;`"))
}

/// The route's pool, unless it responds itself.
#[inline]
pub(super) fn follow<'a>(
    route: &Route,
    request: &mut Request<'_>,
    snapshot: &'a Snapshot,
) -> Result<&'a PoolView, OwnResponse> {
    let response = match &route.action {
        Action::Pool(pool) => {
            let pool = &snapshot.pools[*pool];
            enter(pool, request, snapshot)?;
            return Ok(pool);
        }
        Action::NotFound => return Err(Refusal::NoRoute.into()),
        Action::Redirect(to) => {
            strip_prefix(route, request)?;
            request.with_variables(|variables| redirect::response(to, variables))?
        }
        Action::Respond(fixed) => {
            request.with_variables(|variables| fixed_response::response(fixed, variables))
        }
    };
    Err(OwnResponse::Configured(Box::new(response)))
}

fn enter(pool: &PoolView, request: &mut Request<'_>, snapshot: &Snapshot) -> Result<(), Refusal> {
    request.record.pool = Some(pool.state.of(request.client.worker.id));
    if let Some(upload) = request.body.upload() {
        let limits = snapshot.process.client;
        if let Some(max_bytes) = limits.max_body_bytes {
            upload.limit_size(max_bytes)?;
        }
        // A gRPC stream is a conversation, and may rightly be quiet.
        if !(request.summary.is_grpc && pool.config.protocol == Protocol::Http2) {
            upload.limit_pace(limits);
        }
    }
    Ok(())
}

#[inline]
pub(super) fn strip_prefix(route: &Route, request: &mut Request<'_>) -> Result<(), Refusal> {
    route.strip.map_or(Ok(()), |count| strip(&mut request.head, count))
}

pub(super) fn strip(head: &mut http::request::Parts, count: usize) -> Result<(), Refusal> {
    let (path, query) = target::path_and_query(head);
    if path == b"*" {
        return Ok(());
    }
    let mut stripped = Segments::of(path).strip(count);
    if let Some(query) = query {
        stripped.extend([b'?'].iter().chain(query));
    }
    target::replace(head, stripped)
        .map_err(|_| Refusal::BadRequest("the request target is not valid"))
}
