//! Refusing a request that there is no room for, or that could be read in two ways.

use http::header::{HOST, MAX_FORWARDS};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Uri, Version};

use super::client::Admission;
use super::refusal::Refusal;
use super::request::Request;
use crate::headers::{self, is_host};

/// Leaves an origin-form target with the authority in `Host`.
pub(super) fn admit(request: &mut Request<'_>) -> Result<(), Refusal> {
    let (head, summary) = (&mut request.head, request.summary);
    if request.client.admission == Admission::TurnedAway {
        return Err(Refusal::TooManyConnections);
    }
    if head.method == Method::CONNECT {
        return Err(Refusal::Unsupported("CONNECT is not supported"));
    }
    // RFC 9112 §3.2 and RFC 9113 §8.3.1.
    let needs_host = match head.version {
        Version::HTTP_10 => false,
        Version::HTTP_2 => head.uri.authority().is_none(),
        _ => true,
    };
    let is_valid =
        headers::host(&head.headers).map_or(!needs_host, |host| is_host(host.as_bytes()));
    if summary.hosts > 1 || !is_valid {
        return Err(Refusal::BadRequest("a request needs exactly one valid Host header"));
    }
    if summary.hop_by_hop.transfer_encoding && headers::has_foreign_coding(&head.headers) {
        return Err(Refusal::Unsupported("the only transfer coding supported is chunked"));
    }
    if !summary.hop_by_hop.settle_length(&mut head.headers) {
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
        Some(0) => return Err(Refusal::Unsupported("the proxy does not respond to TRACE itself")),
        Some(hops) => _ = head.headers.insert(MAX_FORWARDS, (hops - 1).into()),
        None => {}
    }
    Ok(())
}
