//! Telling a stateful pool's reads and writes from its other requests.

use std::sync::Arc;

use http::Method;
use http::header::CONTENT_RANGE;
use http::request::Parts;
use tokio::time::Instant;

use super::subject::Subject;
use super::{read, write};
use crate::config::{PoolConfig, Replicate};
use crate::custody::WriteKind;
use crate::ledger::{Change, Condition, Resource};
use crate::pool::{Choices, PoolView};
use crate::proxy::member_response::MemberResponse;
use crate::proxy::refusal::Refusal;
use crate::proxy::request::Request;
use crate::{segments, target};

/// The key of a request that goes by where the data lies. A replicated write may lack one.
pub(in crate::proxy) struct StoredKey(Option<Box<[u8]>>);

impl StoredKey {
    #[inline]
    pub fn of(pool: &PoolConfig, method: &Method, key: Option<&[u8]>) -> Option<Self> {
        let applies = pool.holds_data() && (key.is_some() || is_replicated(pool, method));
        applies.then(|| Self(key.map(Box::from)))
    }
}

fn is_replicated(pool: &PoolConfig, method: &Method) -> bool {
    pool.replicate.as_ref().is_some_and(|replicate| replicate.methods.contains(method))
}

fn write_kind(pool: &PoolConfig, head: &Parts) -> Option<WriteKind> {
    let is_replicated = |method| is_replicated(pool, method);
    Some(match head.method {
        Method::DELETE if pool.relay.is_some() || is_replicated(&head.method) => WriteKind::Delete,
        Method::PUT if pool.replicate.is_some() && !is_replicated(&head.method) => return None,
        Method::PUT if head.headers.contains_key(CONTENT_RANGE) => WriteKind::Amend,
        Method::PUT => WriteKind::Replace,
        _ if !is_replicated(&head.method) => return None,
        // Where PUT is not how a value is stored, this is.
        Method::POST if !is_replicated(&Method::PUT) => WriteKind::Replace,
        _ => WriteKind::Amend,
    })
}

pub(in crate::proxy) async fn serve(
    request: &mut Request<'_>,
    pool: &PoolView,
    key: &StoredKey,
) -> Result<MemberResponse, Refusal> {
    let key =
        key.0.clone().ok_or(Refusal::BadRequest("a write with no key could not be found again"))?;
    let path = segments::normalize_escapes(target::path_and_query(&request.head).0);
    let resource = Arc::new(Resource { key, path: path.into() });
    match write_kind(&pool.config, &request.head) {
        Some(kind) if needs_spool(request, pool, &resource, kind)? => {
            write::spooled(request, pool, resource, kind).await
        }
        Some(kind) => write::streamed(request, &Subject::new(pool, &resource)?, kind).await,
        None if matches!(request.head.method, Method::GET | Method::HEAD) => {
            read::run(request, pool, &resource).await
        }
        None => pass_on(request, &Subject::new(pool, &resource)?).await,
    }
}

/// Under `relay` alone, a PUT has no limit on its size, and usually one recipient.
fn needs_spool(
    request: &Request<'_>,
    pool: &PoolView,
    resource: &Arc<Resource>,
    kind: WriteKind,
) -> Result<bool, Refusal> {
    let length = request.body.upload().map_or(Some(0), |upload| upload.length());
    Ok(pool.config.replicate.is_some()
        || kind == WriteKind::Delete
        || (length.is_some_and(|length| length <= Replicate::DEFAULT_MAX_BODY_BYTES)
            && Subject::new(pool, resource)?.write_plan(kind).recipients().len() > 1))
}

/// To the first member that is not stale, and to no other.
async fn pass_on(
    request: &mut Request<'_>,
    subject: &Subject<'_>,
) -> Result<MemberResponse, Refusal> {
    let plan = subject.read_plan();
    let mut members = plan.ask_order(|_| false);
    members.retain(|&member| !plan.is_draining(member));
    let served = request
        .send(
            subject.pool,
            &mut Choices::among(
                subject.pool,
                request.client.worker.id,
                &members,
                0,
                Instant::now(),
            ),
        )
        .await?;
    if !request.head.method.is_safe() && served.response.status().is_success() {
        let ledger = &subject.custody.ledger;
        for name in plan.draining_before(served.member) {
            ledger.note(Change::Condition(name.clone(), Condition::Outranked));
        }
        // The request has taken effect, and is outside what the ledger promises.
        let _ = ledger.save().await;
    }
    Ok(served)
}
