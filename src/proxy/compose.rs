//! The head that the client gets back.

use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, TRAILER, UPGRADE};
use http::{HeaderMap, HeaderValue, Response, StatusCode, Version};
use hyper::body::Body;

use super::answer::{Answer, Content};
use super::hops::{self, Hops};
use super::peer::{Admission, Ending};
use super::record::Kind;
use super::{Record, Refusal, grpc};
use crate::pool::Phase;
use crate::upstream::{Cause, Delivery, Failure, Payload, Reply, Upload};

pub(super) fn compose(
    outcome: Result<Response<Reply>, Refusal>,
    payload: &Payload,
    mut record: Record,
) -> Response<Answer> {
    let (mut head, content) = match outcome.and_then(|response| end_to_end(response, &mut record)) {
        Ok(response) => response.into_parts(),
        Err(refusal) => refuse(refusal, &mut record).into_parts(),
    };
    head.version = Version::HTTP_11;
    let started = record.started;
    record.log(|entry| entry.first_byte = Some(started.elapsed()));

    if record.version != Version::HTTP_2 && head.status != StatusCode::SWITCHING_PROTOCOLS {
        // An upload goes on past an early answer only if that answer is a success.
        let cut = |upload: &Upload| !record.status.is_success() || upload.awaits_continue();
        let is_last = record.peer.admission == Admission::TurnedAway
            || !record.peer.worker.live.is_in(Phase::Serving);
        if is_last || payload.unfinished().is_some_and(cut) {
            head.headers.insert(CONNECTION, HeaderValue::from_static("close"));
            record.peer.ending.set(Ending::Linger);
        }
    }
    Response::from_parts(head, Answer::new(content, payload, record))
}

#[cold]
fn refuse(refusal: Refusal, record: &mut Record) -> Response<Content> {
    let (status, error) = refusal.classify();
    record.status = status;
    record.log(|entry| entry.error = Some(error));
    let response =
        if record.kind == Kind::Grpc { grpc::response(refusal) } else { refusal.response() };
    response.map(Content::Own)
}

fn end_to_end(
    response: Response<Reply>,
    record: &mut Record,
) -> Result<Response<Content>, Refusal> {
    let (mut head, mut reply) = response.into_parts();
    let (status, version, headers) = (head.status, head.version, &mut head.headers);
    let hops = Hops::find(headers);
    let switched_to =
        (status == StatusCode::SWITCHING_PROTOCOLS).then(|| headers.get(UPGRADE).cloned());
    if (switched_to.is_some() && record.kind != Kind::Upgrade)
        || !hops.settle_length(headers)
        || (hops.transfer_encoding && hops::has_foreign_coding(headers))
    {
        let failure = Failure::new(Cause::Protocol, Delivery::Answered);
        record.trail.answer_failed(&failure);
        return Err(failure.into());
    }
    let keeps_alive = || version == Version::HTTP_11 && !hops.asks_to_close(headers);
    let diverted = if record.may_splice { reply.divert(keeps_alive) } else { None };
    hops.remove(headers);
    record.status = status;
    if let Some(protocol) = switched_to {
        headers.extend(protocol.map(|protocol| (UPGRADE, protocol)));
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    }
    if record.kind == Kind::Grpc && !headers.get(CONTENT_TYPE).is_some_and(grpc::is_content_type) {
        record.kind = Kind::Plain;
    }
    let may_lose_trailers =
        version == Version::HTTP_2 && record.version == Version::HTTP_11 && !reply.is_end_stream();
    let content = match diverted {
        Some((whole, None)) => {
            record.trail.claim.iter().for_each(|claim| claim.upstream.succeeded());
            Content::Own(whole)
        }
        Some((first, conduit)) => {
            // Until the transfer says otherwise.
            record.log(|entry| entry.error = Some(Record::LEFT));
            Content::Diverted(first, conduit)
        }
        None if may_lose_trailers && announce_trailers(headers, record.kind) => {
            Content::Unsized(reply)
        }
        None => Content::Upstream(reply),
    };
    Ok(Response::from_parts(head, content))
}

/// True if trailers are expected.
fn announce_trailers(headers: &mut HeaderMap, kind: Kind) -> bool {
    if kind == Kind::Grpc {
        headers.entry(TRAILER).or_insert(grpc::TRAILERS);
    }
    let expected = headers.contains_key(TRAILER);
    if expected {
        headers.remove(CONTENT_LENGTH);
    }
    expected
}
