//! One request: its key, its headers, the attempts at it, and the answer.

mod answer;
mod attempts;
mod forwarded;
mod head;
mod hops;
mod key;
mod peer;
mod record;
mod refusal;
mod worker;

use std::convert::Infallible;
use std::rc::Rc;

use http::request::Parts;
use http::{Request, Response};
use hyper::body::{Body, Incoming};

pub(crate) use self::answer::Answer;
use self::attempts::Attempts;
pub(crate) use self::peer::{Ending, Peer};
use self::record::Record;
use self::refusal::Refusal;
pub(crate) use self::worker::Worker;
use crate::pool::{Choices, Snapshot};
use crate::upstream::{Payload, Reply, Upload};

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
        Payload::Streamed(Upload::new(body, record.started))
    };
    peer.expect_body(&payload);
    async move {
        let snapshot = record.peer.worker.snapshot();
        let outcome = forward(&snapshot, &mut head, &payload, &mut record).await;
        Ok(answer::compose(outcome, &payload, record))
    }
}

async fn forward(
    snapshot: &Snapshot,
    head: &mut Parts,
    payload: &Payload,
    record: &mut Record,
) -> Result<Response<Reply>, Refusal> {
    let peer = record.peer.clone();
    let found = head::normalise(head)?;
    let pool = snapshot.pools.first().ok_or(Refusal::NoUpstream)?;
    record.routed_to(pool);

    let key = key::extract(&pool.config.key, head, peer.ip_text());
    let key = key.map(|key| pool.config.scheme.hash(&key));
    if key.is_none() {
        pool.state.counts.of(peer.worker.id).keyless.add(1);
    }
    head::rewrite(head, found, payload, &peer);

    let mut attempts = Attempts { pool, head, payload, links: &peer.worker.links };
    attempts.run(&mut Choices::new(pool, key), record).await
}
