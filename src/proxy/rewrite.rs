//! Turning a request's head into the one that the upstream gets.

use http::header::{
    ACCEPT, ACCEPT_ENCODING, CONNECTION, CONTENT_LENGTH, COOKIE, HOST, TE, TRAILER,
    TRANSFER_ENCODING, UPGRADE, VIA,
};
use http::{HeaderValue, Version};

use super::forwarded::{self, Trust};
use super::request::Request;
use crate::config::{HostRule, PoolConfig, Protocol};
use crate::headers;

pub(super) fn rewrite(request: &mut Request<'_>, pool: &PoolConfig) {
    let Request { client, head, body, summary, trust, .. } = request;
    let headers = &mut head.headers;
    let may_upgrade =
        summary.hop_by_hop.other && head.version == Version::HTTP_11 && body.upload().is_none();
    let upgrade = if may_upgrade { headers::upgrade(headers) } else { None };
    summary.hop_by_hop.remove(headers);
    if summary.has_reserved {
        forwarded::remove_forged(headers, *trust);
    }
    forwarded::add(headers, client, *trust);

    if let HostRule::Literal(host) = &pool.host {
        headers.insert(HOST, host.clone());
    }
    if pool.via {
        headers.append(VIA, via(head.version));
    }
    // The events of a compressed stream cannot be told apart.
    if pool.close_moved.is_some() && headers::has_token(headers, ACCEPT, headers::EVENT_STREAM) {
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    }
    if summary.accepts_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
        if pool.protocol == Protocol::Http1 {
            headers.append(CONNECTION, HeaderValue::from_static("te"));
        }
    }
    // RFC 9113 §8.2.3.
    if head.version == Version::HTTP_2 && headers.get_all(COOKIE).iter().nth(1).is_some() {
        headers.insert(COOKIE, headers::joined(headers.get_all(COOKIE), "; "));
    }
    if let Some(upload) = body.upload() {
        upload.clean_trailers_with(clean_trailers);
        // Without this header hyper would send a GET's body as empty, and HTTP/1 has trailers only
        // after a chunked body.
        let has_trailers = head.version == Version::HTTP_2 && headers.contains_key(TRAILER);
        if pool.protocol == Protocol::Http1 && (upload.length().is_none() || has_trailers) {
            headers.remove(CONTENT_LENGTH);
            headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        } else if pool.protocol == Protocol::Http1 {
            upload.end_at_length();
        }
        if summary.expects_continue && head.version == Version::HTTP_11 {
            upload.await_continue();
        }
    }
    head.version = Version::HTTP_11;
    if let Some(protocols) = upgrade {
        headers.insert(UPGRADE, protocols);
        headers.append(CONNECTION, HeaderValue::from_static("upgrade"));
    }
}

/// Some servers merge trailers into the headers.
fn clean_trailers(trailers: &mut http::HeaderMap) {
    headers::clean_trailers(trailers);
    forwarded::remove_forged(trailers, Trust::Untrusted);
}

fn via(version: Version) -> HeaderValue {
    HeaderValue::from_static(match version {
        Version::HTTP_10 => "1.0 ringway",
        Version::HTTP_2 => "2 ringway",
        _ => "1.1 ringway",
    })
}
