//! Checking a request's head, and turning it into the one that the upstream gets.

use http::header::{
    CONNECTION, CONTENT_LENGTH, COOKIE, HOST, MAX_FORWARDS, TE, TRAILER, TRANSFER_ENCODING,
    UPGRADE, VIA,
};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Uri, Version};

use super::forwarded::{self, Trust};
use super::hops::{self, Hops};
use super::{Peer, Refusal, grpc};
use crate::config::{HostRule, PoolConfig, Protocol};
use crate::upstream::Payload;

/// What one pass over the headers found.
#[derive(Clone, Copy, Default)]
pub(super) struct Found {
    hops: Hops,
    reserved: bool,
    hosts: u8,
    bad_host: bool,
    expects_continue: bool,
    pub grpc: bool,
}

impl Found {
    pub fn asks_to_close(self, head: &Parts) -> bool {
        self.hops.asks_to_close(&head.headers)
    }
    pub fn in_head(head: &Parts) -> Self {
        let mut found = Self::default();
        for (name, value) in &head.headers {
            match name.as_str() {
                "host" => {
                    found.hosts = found.hosts.saturating_add(1);
                    found.bad_host |= !is_host(value.as_bytes());
                }
                "content-type" => found.grpc = grpc::is_content_type(value),
                "expect" => {
                    found.expects_continue = value.as_bytes().eq_ignore_ascii_case(b"100-continue")
                }
                _ => {
                    found.hops.note(name, value);
                    found.reserved |= forwarded::is_reserved(name);
                }
            }
        }
        found
    }
}

/// Refuses what is ambiguous, and leaves an origin-form target with the authority in `Host`.
pub(super) fn normalise(head: &mut Parts, found: Found) -> Result<(), Refusal> {
    if head.method == Method::CONNECT {
        return Err(Refusal::Unsupported("CONNECT is not supported"));
    }
    // RFC 9112 §3.2 and RFC 9113 §8.3.1.
    let needs_host = match head.version {
        Version::HTTP_10 => false,
        Version::HTTP_2 => head.uri.authority().is_none(),
        _ => true,
    };
    if found.hosts > 1 || found.bad_host || (found.hosts == 0 && needs_host) {
        return Err(Refusal::BadRequest("a request needs exactly one valid Host header"));
    }
    if found.hops.transfer_encoding && hops::has_foreign_coding(&head.headers) {
        return Err(Refusal::Unsupported("the only transfer coding supported is chunked"));
    }
    if !found.hops.settle_length(&mut head.headers) {
        return Err(Refusal::BadRequest("Content-Length is not one number"));
    }
    if head.uri.authority().is_some() {
        move_authority(head)?;
    }
    if !head.uri.path().starts_with('/') && (head.method != Method::OPTIONS || head.uri != "*") {
        return Err(Refusal::BadRequest("the request target is not a path"));
    }
    if matches!(head.method, Method::OPTIONS | Method::TRACE) {
        count_hop(head)?;
    }
    Ok(())
}

/// The characters of RFC 3986's host and port.
fn is_host(value: &[u8]) -> bool {
    value.iter().all(|byte| {
        matches!(byte, b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b';' | b'$'..=b'.' | b'!' | b'=' | b'[' | b']' | b'_' | b'~')
    })
}

/// The target's authority overrides `Host` (RFC 9112 §3.2.2). It never picks the destination.
fn move_authority(head: &mut Parts) -> Result<(), Refusal> {
    let invalid = Refusal::BadRequest("the request target is not valid");
    let authority = head.uri.authority().filter(|_| head.uri.scheme().is_some()).ok_or(invalid)?;
    if !is_host(authority.as_str().as_bytes()) {
        return Err(invalid);
    }
    head.headers.insert(HOST, HeaderValue::from_str(authority.as_str()).map_err(|_| invalid)?);
    let target = head.uri.path_and_query().cloned();
    head.uri = Uri::from(target.unwrap_or(PathAndQuery::from_static("/")));
    Ok(())
}

/// RFC 9110 §7.6.2.
fn count_hop(head: &mut Parts) -> Result<(), Refusal> {
    let allowed =
        head.headers.get(MAX_FORWARDS).and_then(|value| value.to_str().ok()?.parse().ok());
    match allowed {
        Some(0u64) if head.method == Method::OPTIONS => return Err(Refusal::LastHop),
        Some(0) => return Err(Refusal::Unsupported("the proxy does not answer TRACE itself")),
        Some(hops) => _ = head.headers.insert(MAX_FORWARDS, (hops - 1).into()),
        None => {}
    }
    Ok(())
}

/// Returns whether the request asks for an upgrade that may be granted.
pub(super) fn rewrite(
    head: &mut Parts,
    found: Found,
    payload: &Payload,
    pool: &PoolConfig,
    (peer, trust): (&Peer, Trust),
) -> bool {
    let headers = &mut head.headers;
    let can_upgrade = head.version == Version::HTTP_11 && matches!(payload, Payload::Empty);
    let upgrade = (found.hops.other && can_upgrade).then(|| hops::upgrade(headers)).flatten();
    let wants_trailers = found.hops.other && hops::has_token(headers, TE, "trailers");
    found.hops.remove(headers);
    if found.reserved {
        forwarded::remove_forged(headers, trust);
    }
    forwarded::add(headers, peer, trust);

    if let HostRule::Literal(host) = &pool.host {
        headers.insert(HOST, host.clone());
    }
    if pool.via {
        headers.append(VIA, via(head.version));
    }
    if wants_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
        if pool.protocol == Protocol::Http1 {
            headers.append(CONNECTION, HeaderValue::from_static("te"));
        }
    }
    // RFC 9113 §8.2.3.
    if head.version == Version::HTTP_2 && headers.get_all(COOKIE).iter().nth(1).is_some() {
        headers.insert(COOKIE, hops::joined(headers.get_all(COOKIE), "; "));
    }
    if let Payload::Streamed(upload) = payload {
        // Without this header hyper would send a GET's body as empty, and HTTP/1 has trailers only
        // after a chunked body.
        let has_trailers = head.version == Version::HTTP_2 && headers.contains_key(TRAILER);
        if pool.protocol == Protocol::Http1 && (payload.length().is_none() || has_trailers) {
            headers.remove(CONTENT_LENGTH);
            headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        } else if pool.protocol == Protocol::Http1 {
            upload.end_at_length();
        }
        if found.expects_continue && head.version == Version::HTTP_11 {
            upload.await_continue();
        }
    }
    head.version = Version::HTTP_11;
    upgrade.is_some_and(|protocols| {
        headers.insert(UPGRADE, protocols);
        headers.append(CONNECTION, HeaderValue::from_static("upgrade"));
        true
    })
}

/// Some servers merge trailers into the headers.
pub(super) fn clean_trailers(trailers: &mut http::HeaderMap) {
    hops::clean_trailers(trailers);
    forwarded::remove_forged(trailers, Trust::Untrusted);
}

fn via(version: Version) -> HeaderValue {
    HeaderValue::from_static(match version {
        Version::HTTP_10 => "1.0 ringway",
        Version::HTTP_2 => "2 ringway",
        _ => "1.1 ringway",
    })
}
