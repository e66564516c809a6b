//! The `X-Forwarded-*` headers: who the client is, and not letting it say otherwise.

use std::net::{IpAddr, SocketAddr};

use http::header::FORWARDED;
use http::{HeaderMap, HeaderName};
use ipnet::IpNet;

use super::client::{Client, Scheme, Trust};
use crate::headers::{self, joined, tokens};
use crate::upstream::Caller;

static FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

/// Behind the trusted `proxy`: the last address in `X-Forwarded-For` that is not a trusted proxy's.
/// An entry that is no address ends the search, since nothing before it is vouched for.
pub(super) fn client_ip(headers: &HeaderMap, proxy: IpAddr, trusted: &[IpNet]) -> IpAddr {
    let mut client = proxy;
    for hop in headers.get_all(&FOR).iter().flat_map(tokens).rev().map_while(parse_hop) {
        client = hop;
        if Trust::of(hop, trusted) == Trust::Untrusted {
            break;
        }
    }
    client
}

fn parse_hop(entry: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(entry).ok()?;
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    let ip = bare.parse().or_else(|_| text.parse().map(|with_port: SocketAddr| with_port.ip()));
    ip.ok().map(|ip: IpAddr| ip.to_canonical())
}

/// True for a header that only a proxy may set. CGI and WSGI servers read `_` as `-`.
#[inline]
pub(super) fn is_reserved(name: &HeaderName) -> bool {
    match name.as_str().as_bytes() {
        [b'x', b'-' | b'_', rest @ ..] => {
            matches!(rest.strip_prefix(b"forwarded"), Some([b'-' | b'_', ..]))
                || matches!(rest, b"ringway-copy" | b"ringway_copy")
        }
        name => name == b"forwarded",
    }
}

pub(super) fn remove_forged(headers: &mut HeaderMap, trust: Trust) {
    // A trusted proxy sets the usual spellings, and may have passed on a client's others.
    let believed =
        |name: &str| trust == Trust::Trusted && name.contains("forwarded") && !name.contains('_');
    let forged = headers.keys().filter(|name| is_reserved(name) && !believed(name.as_str()));
    for name in forged.cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// By `X-Forwarded-Proto`.
pub(super) fn is_https(headers: &HeaderMap) -> bool {
    let first = headers.get(&PROTO).and_then(|value| tokens(value).next());
    first.is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"https") || scheme == b"wss")
}

/// The client's own scheme, before [`extend`] has been called.
pub(super) fn scheme(headers: &HeaderMap, client: &Client, trust: Trust) -> Scheme {
    match trust {
        Trust::Untrusted => client.scheme,
        Trust::Trusted if is_https(headers) => Scheme::Https,
        Trust::Trusted if headers.contains_key(&PROTO) => Scheme::Http,
        Trust::Trusted => forwarded_scheme(headers).unwrap_or(client.scheme),
    }
}

/// The first `proto` in `Forwarded` (RFC 7239 §5.4).
fn forwarded_scheme(headers: &HeaderMap) -> Option<Scheme> {
    let mut pairs = headers.get_all(FORWARDED).iter().flat_map(|line| {
        // A quoted `host` is the client's own text.
        let (mut is_quoted, mut is_escaped) = (false, false);
        line.as_bytes().split(move |&byte| {
            is_quoted ^= byte == b'"' && !is_escaped;
            is_escaped = is_quoted && byte == b'\\' && !is_escaped;
            !is_quoted && matches!(byte, b';' | b',')
        })
    });
    let proto = pairs.find_map(|pair| {
        let (name, value) = str::from_utf8(pair).ok()?.split_once('=')?;
        name.trim().eq_ignore_ascii_case("proto").then(|| value.trim_matches([' ', '"']))
    });
    match proto?.to_ascii_lowercase().as_str() {
        "https" | "wss" => Some(Scheme::Https),
        "http" | "ws" => Some(Scheme::Http),
        _ => None,
    }
}

/// What is said of a client that is not a trusted proxy.
pub(super) fn describe(headers: &HeaderMap, client: &Client, caller: &mut Caller) {
    caller.forwarded = [
        Some((&FOR, client.ip_text().clone())),
        Some((&PROTO, client.scheme.header())),
        headers::host(headers).map(|host| (&FORWARDED_HOST, host.clone())),
    ];
}

/// Adds to what a trusted proxy has said.
pub(super) fn extend(headers: &mut HeaderMap, proxy: &Client) {
    let scheme = forwarded_scheme(headers).unwrap_or(proxy.scheme);
    if headers.contains_key(FORWARDED) {
        let node = match proxy.ip {
            IpAddr::V4(ip) => format!("for={ip}"),
            IpAddr::V6(ip) => format!("for=\"[{ip}]\""),
        };
        if let Ok(node) = node.try_into() {
            headers.append(FORWARDED, node);
        }
    }
    headers.insert(&FOR, joined(headers.get_all(&FOR).iter().chain([proxy.ip_text()]), ", "));
    headers.entry(&PROTO).or_insert(scheme.header());
    if let Some(host) = headers::host(headers).cloned() {
        headers.entry(&FORWARDED_HOST).or_insert(host);
    }
}
