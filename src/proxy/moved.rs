//! `close_moved`: closing a long stream once new requests for its key go elsewhere.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, UPGRADE};
use http::{Method, StatusCode, Version};
use hyper::body::Frame;
use tokio::time::{Instant, sleep, timeout};

use super::grpc;
use super::member_response::MemberResponse;
use super::request::Request;
use super::worker::Worker;
use crate::headers;
use crate::metrics::Reroute;
use crate::pool::PoolView;
use crate::transfer::{Boundaries, Cutoff};
use crate::upstream::{Endpoint, UpstreamResponse};

/// A Close frame with status 1012, Service Restart.
const CLOSE_FRAME: &[u8] = &[0x88, 2, 0x03, 0xf4];
/// Under slow start, keys move with no new snapshot.
const WARMING_LOOK: Duration = Duration::from_millis(500);

/// What decides where a stream's client would reconnect.
pub(super) enum Follows {
    /// By a pin or a tag.
    Upstream,
    Key(Box<[u8]>),
    Nothing,
}

impl Follows {
    pub fn new(key: Option<Box<[u8]>>, is_tied: bool) -> Self {
        if is_tied { Self::Upstream } else { key.map_or(Self::Nothing, Self::Key) }
    }
}

struct OpenStream {
    worker: Rc<Worker>,
    pool: Arc<str>,
    upstream: Arc<str>,
    endpoint: Arc<Endpoint>,
    follows: Follows,
    /// The owner that load or a miss took it past, and would again if it reconnected.
    passed_over: Option<Arc<str>>,
}

/// `None` unless the response is a stream that its client can open again.
pub(super) fn watch(
    served: &MemberResponse,
    request: &Request<'_>,
    pool: &PoolView,
    follows: Follows,
) -> Option<Box<Cutoff>> {
    let (boundaries, farewell) = framing(&served.response, request)?;
    let passed_over = match (&follows, request.record.attempts.reroute) {
        (Follows::Key(key), Some(Reroute::Overload | Reroute::Relay)) => home(pool, key),
        _ => None,
    };
    let member = &pool.members[served.member];
    let stream = OpenStream {
        worker: request.client.worker.clone(),
        pool: pool.state.name.clone(),
        upstream: member.upstream.name.clone(),
        endpoint: member.endpoint.clone(),
        follows,
        passed_over: passed_over.map(|owner| pool.members[owner].upstream.name.clone()),
    };
    Some(Cutoff::new(boundaries, stream.due(pool.config.close_moved?.over), farewell))
}

/// Where it may end, and with what.
fn framing(
    response: &UpstreamResponse,
    request: &Request<'_>,
) -> Option<(Boundaries, Option<Frame<Bytes>>)> {
    let (status, headers) = (response.status(), response.headers());
    if status == StatusCode::SWITCHING_PROTOCOLS {
        let close = Frame::data(Bytes::from_static(CLOSE_FRAME));
        return headers::has_token(headers, UPGRADE, "websocket")
            .then(|| (Boundaries::websocket(), Some(close)));
    }
    if status != StatusCode::OK
        || response.body().length.is_some()
        || headers::content_codings(headers).next().is_some()
    {
        return None;
    }
    if request.summary.is_grpc && request.summary.version == Version::HTTP_2 {
        let status = Frame::trailers(grpc::unavailable("the key has moved to another upstream"));
        // Until the server says something, a call whose client is still sending may be an upload.
        let boundaries = match request.body.unfinished() {
            Some(_) => Boundaries::grpc_after_a_message(),
            None => Boundaries::grpc(),
        };
        return headers
            .get(CONTENT_TYPE)
            .is_some_and(headers::is_grpc)
            .then_some((boundaries, Some(status)));
    }
    // Events in response to a POST are its result, as from an LLM, and cannot be had again.
    let is_feed = request.head.method == Method::GET
        && headers::media_type(headers)? == headers::EVENT_STREAM;
    is_feed.then(|| (Boundaries::events(), None))
}

/// Where a new request for `key` would go.
fn home(pool: &PoolView, key: &[u8]) -> Option<usize> {
    pool.holder_of(key).or_else(|| pool.owner(pool.config.scheme.hash(key), Instant::now()))
}

enum Verdict {
    Moved,
    Stays,
    StaysForNow,
}

impl OpenStream {
    /// Ends at a random moment within `over` of its moving, unless it has moved back by then.
    async fn due(self, mut over: Duration) {
        let mut published = self.worker.live.published.subscribe();
        loop {
            match self.review(&mut over) {
                Verdict::Stays => _ = published.changed().await,
                Verdict::StaysForNow => _ = timeout(WARMING_LOOK, published.changed()).await,
                Verdict::Moved => {
                    sleep(over.saturating_sub(Cutoff::LINGER).mul_f64(fastrand::f64())).await;
                    if matches!(self.review(&mut over), Verdict::Moved) {
                        return;
                    }
                }
            }
        }
    }

    /// Also brings `over` up to date.
    fn review(&self, over: &mut Duration) -> Verdict {
        let snapshot = self.worker.snapshot();
        let Some(pool) = snapshot.pool(&self.pool) else { return Verdict::Moved };
        let Some(setting) = pool.config.close_moved else { return Verdict::Stays };
        *over = setting.over;
        let is_warming = pool.is_warming(Instant::now());
        match self.has_moved(pool) {
            true => Verdict::Moved,
            false if is_warming => Verdict::StaysForNow,
            false => Verdict::Stays,
        }
    }

    /// Never while there is nowhere else to go.
    fn has_moved(&self, pool: &PoolView) -> bool {
        let own = pool.index_of(&self.upstream).filter(|&own| {
            let member = &pool.members[own];
            // A new address under the same name is another server.
            !member.is_down()
                && member.endpoint.sockets.iter().any(|it| self.endpoint.sockets.contains(it))
        });
        let is_leaving =
            own.is_none_or(|own| pool.members[own].drain || pool.members[own].weight() == 0.0);
        match &self.follows {
            Follows::Key(key) => home(pool, key).is_some_and(|home| {
                let was_passed =
                    self.passed_over.as_ref() == Some(&pool.members[home].upstream.name);
                own != Some(home) && (is_leaving || !was_passed)
            }),
            _ if pool.ring.is_empty() => false,
            Follows::Upstream => own.is_none(),
            Follows::Nothing => is_leaving,
        }
    }
}
