//! Checking a request's head, and turning it into the one that the upstream gets.

use http::header::{HOST, TRANSFER_ENCODING};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Uri, Version};

use super::hops::{self, Hops};
use super::{Peer, Refusal, forwarded};
use crate::upstream::Payload;

/// What one pass over the headers found.
#[derive(Clone, Copy, Default)]
pub(super) struct Found {
    hops: Hops,
    reserved: bool,
}

/// Refuses what is ambiguous, and leaves an origin-form target with the authority in `Host`.
pub(super) fn normalise(head: &mut Parts) -> Result<Found, Refusal> {
    if head.method == Method::CONNECT {
        return Err(Refusal::Unsupported("CONNECT is not supported"));
    }
    let (mut found, mut hosts, mut host_is_valid) = (Found::default(), 0, true);
    for (name, value) in &head.headers {
        if name == HOST {
            hosts += 1;
            host_is_valid = is_host(value.as_bytes());
        } else {
            found.hops.note(name);
            found.reserved |= forwarded::is_reserved(name);
        }
    }
    // RFC 9112 §3.2.
    if hosts > 1 || !host_is_valid || (hosts == 0 && head.version == Version::HTTP_11) {
        return Err(Refusal::BadRequest("a request needs exactly one valid Host header"));
    }
    if found.hops.transfer_encoding && hops::has_foreign_coding(&head.headers) {
        return Err(Refusal::Unsupported("the only transfer coding supported is chunked"));
    }
    if head.uri.authority().is_some() {
        move_authority(head)?;
    }
    if !head.uri.path().starts_with('/') && (head.method != Method::OPTIONS || head.uri != "*") {
        return Err(Refusal::BadRequest("the request target is not a path"));
    }
    Ok(found)
}

/// The characters of RFC 3986's host and port.
fn is_host(value: &[u8]) -> bool {
    value.iter().all(|byte| byte.is_ascii_alphanumeric() || b".:-_[]~%!$&'()*+,;=".contains(byte))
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

pub(super) fn rewrite(head: &mut Parts, found: Found, payload: &Payload, peer: &Peer) {
    found.hops.remove(&mut head.headers);
    if found.reserved {
        forwarded::remove_reserved(&mut head.headers);
    }
    forwarded::add(&mut head.headers, peer);
    // hyper would otherwise send a GET's body as empty.
    if payload.length().is_none() {
        head.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    head.version = Version::HTTP_11;
}
