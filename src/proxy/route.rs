//! Finding a request's pool, and the limits that follow from it.

use http::header::HOST;

use super::refusal::Refusal;
use super::request::Request;
use crate::config::Protocol;
use crate::pool::{PoolView, Snapshot};

pub(super) fn route<'a>(
    request: &mut Request<'_>,
    snapshot: &'a Snapshot,
) -> Result<&'a PoolView, Refusal> {
    let head = &request.head;
    let target =
        || (head.headers.get(HOST).map_or(&[][..], |host| host.as_bytes()), head.uri.path());
    let pool = &snapshot.pools[snapshot.routes.find(target).ok_or(Refusal::NoRoute)?];
    request.record.pool = Some(pool.state.clone());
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
    Ok(pool)
}
