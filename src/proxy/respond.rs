//! The response that the client gets, whether it is an upstream's or ringway's own.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, TRAILER};
use http::response::Parts;
use http::{HeaderMap, Method, Version};

use super::client::Admission;
use super::grpc;
use super::refusal::OwnResponse;
use super::request::Request;
use super::response_body::{Content, ResponseBody, Trailers};
use crate::headers::{self, Persistence};
use crate::pool::Phase;
use crate::transfer::Source;
use crate::upstream::{Upload, UpstreamResponse};

pub(crate) struct Response {
    pub head: Parts,
    pub body: ResponseBody,
    /// What an HTTP/1 connection should do afterwards.
    pub persistence: Persistence,
}

pub(super) fn respond(
    outcome: Result<UpstreamResponse, OwnResponse>,
    mut request: Request<'_>,
) -> Response {
    let (mut head, mut content) = match outcome {
        Ok(response) => {
            request.record.note_response(response.status());
            response.map(Content::Upstream).into_parts()
        }
        Err(own) => own_response(own, &mut request).map(Content::Own).into_parts(),
    };
    let Request { client, body, summary, record, cutoff, response_edits, .. } = request;
    let is_grpc = summary.is_grpc && head.headers.get(CONTENT_TYPE).is_some_and(headers::is_grpc);
    // HTTP/2 can have both a length and trailers, and HTTP/1 only one of them.
    if let Content::Upstream(body) = &mut content
        && (head.version, summary.version) == (Version::HTTP_2, Version::HTTP_11)
        && !body.is_at_end()
        && announce_trailers(&mut head.headers, is_grpc)
    {
        head.headers.remove(CONTENT_LENGTH);
        body.length = None;
    }
    let trailers = match summary.version {
        Version::HTTP_2 if is_grpc => Trailers::Grpc,
        Version::HTTP_2 => Trailers::Passed,
        _ if summary.accepts_trailers && !head.headers.contains_key(CONTENT_LENGTH) => {
            Trailers::Passed
        }
        _ => Trailers::Dropped,
    };

    // An upload goes on past an early response only if that is an upstream's success.
    let is_wanted = matches!(content, Content::Upstream(_)) && record.status.is_success();
    let is_cut = |upload: &&Upload| !is_wanted || upload.awaits_continue();
    let cut = body.unfinished().filter(is_cut);
    let is_last =
        cut.is_some() || client.admission == Admission::TurnedAway || !client.is_in(Phase::Serving);
    let persistence = if is_last { Persistence::Close } else { summary.persistence };
    let unwanted = cut.filter(|_| summary.version == Version::HTTP_2).cloned();
    Response {
        head,
        body: ResponseBody::new(content, trailers, response_edits, unwanted, cutoff, record),
        persistence,
    }
}

#[cold]
fn own_response(own: OwnResponse, request: &mut Request<'_>) -> http::Response<Bytes> {
    let mut response = match own {
        OwnResponse::Configured(response) => {
            request.record.note_response(response.status());
            *response
        }
        OwnResponse::Refusal(refusal) => {
            let (status, error) = refusal.classify();
            request.record.note_response(status);
            if let Some(entry) = request.record.entry() {
                entry.error = Some(error);
            }
            if request.summary.is_grpc { grpc::response(refusal) } else { refusal.response() }
        }
    };
    request.edit_response(response.headers_mut());
    response.map(|text| if request.head.method == Method::HEAD { Bytes::new() } else { text })
}

/// True if trailers are expected.
fn announce_trailers(headers: &mut HeaderMap, is_grpc: bool) -> bool {
    if is_grpc {
        headers.entry(TRAILER).or_insert(grpc::TRAILERS);
    }
    headers.contains_key(TRAILER)
}
