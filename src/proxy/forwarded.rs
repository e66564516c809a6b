//! The `X-Forwarded-*` headers: who the client is, and not letting it say otherwise.

use std::net::IpAddr;

use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::Peer;

static FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

pub(super) fn ip_header(ip: IpAddr) -> HeaderValue {
    ip.to_string().try_into().unwrap_or(HeaderValue::from_static("unknown"))
}

/// True for a header that only a proxy may set. CGI and WSGI servers read `_` as `-`.
#[inline]
pub(super) fn is_reserved(name: &HeaderName) -> bool {
    match name.as_str().as_bytes() {
        [b'x', b'-' | b'_', rest @ ..] => {
            matches!(rest.strip_prefix(b"forwarded"), Some([b'-' | b'_', ..]))
        }
        name => name == b"forwarded",
    }
}

pub(super) fn remove_reserved(headers: &mut HeaderMap) {
    let forged: Vec<HeaderName> =
        headers.keys().filter(|name| is_reserved(name)).cloned().collect();
    for name in forged {
        headers.remove(name);
    }
}

pub(super) fn add(headers: &mut HeaderMap, peer: &Peer) {
    headers.insert(&FOR, peer.ip_text().clone());
    headers.insert(&PROTO, HeaderValue::from_static("http"));
    if let Some(host) = headers.get(HOST).cloned() {
        headers.insert(&FORWARDED_HOST, host);
    }
}
