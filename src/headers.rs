//! Reading headers, and removing those that belong to one connection (RFC 9110 §7.6.1).

use std::net::Ipv6Addr;
use std::time::{Duration, SystemTime};

use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRAILER, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Version};

pub(crate) static X_RINGWAY_UPSTREAM: HeaderName = HeaderName::from_static("x-ringway-upstream");
pub(crate) static X_RINGWAY_COPIES: HeaderName = HeaderName::from_static("x-ringway-copies");
const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
const PROXY_CONNECTION: HeaderName = HeaderName::from_static("proxy-connection");

/// Which kinds of header a message has. One pass finds out, which is cheaper than asking the map
/// for each name in turn, since most messages have none.
#[derive(Clone, Copy, Default)]
pub(crate) struct HopByHop {
    connection: bool,
    /// The options of `Connection`.
    close: bool,
    keep_alive: bool,
    names_others: bool,
    /// `TE`, `Upgrade` and the like.
    pub other: bool,
    pub transfer_encoding: bool,
    pub content_length: bool,
    /// Its value, unless it is repeated or is not one plain number.
    length: Option<u64>,
    /// It takes part in NTLM or Negotiate, which sign in the connection and not the request.
    pub signs_in: bool,
}

/// Whether a connection takes another request after this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Persistence {
    KeepAlive,
    Close,
}

impl HopByHop {
    pub fn find(headers: &HeaderMap) -> Self {
        let mut found = Self::default();
        for (name, value) in headers {
            found.note(name, value);
        }
        found
    }

    #[inline(always)]
    pub fn note(&mut self, name: &HeaderName, value: &HeaderValue) {
        match name.as_str() {
            "content-length" => {
                self.length = number(value.as_bytes()).filter(|_| !self.content_length);
                self.content_length = true;
            }
            "connection" => {
                self.connection = true;
                if value == "keep-alive" {
                    self.keep_alive = true;
                } else {
                    self.note_options(value);
                }
            }
            "transfer-encoding" => self.transfer_encoding = true,
            "keep-alive" | "proxy-connection" | "te" | "upgrade" => self.other = true,
            "authorization" | "proxy-authorization" | "www-authenticate" | "proxy-authenticate" => {
                self.signs_in |= tokens(value).any(is_connection_scheme);
            }
            _ => {}
        }
    }

    fn note_options(&mut self, connection: &HeaderValue) {
        for option in tokens(connection) {
            match option {
                _ if option.eq_ignore_ascii_case(b"keep-alive") => self.keep_alive = true,
                _ if option.eq_ignore_ascii_case(b"close") => self.close = true,
                _ => self.names_others = true,
            }
        }
    }

    /// RFC 9112 §9.3.
    pub fn persistence(self, version: Version) -> Persistence {
        if self.close || (version == Version::HTTP_10 && !self.keep_alive) {
            Persistence::Close
        } else {
            Persistence::KeepAlive
        }
    }

    /// How long the sender says that it keeps an idle connection.
    pub fn keep_alive_timeout(self, headers: &HeaderMap) -> Option<Duration> {
        let seconds = |parameter: &[u8]| {
            let (name, value) = str::from_utf8(parameter).ok()?.split_once('=')?;
            let seconds: u32 = value.trim_matches([' ', '"']).parse().ok()?;
            name.trim().eq_ignore_ascii_case("timeout").then_some(seconds)
        };
        if !self.other {
            return None;
        }
        let seconds =
            headers.get_all(KEEP_ALIVE).iter().flat_map(tokens).filter_map(seconds).min()?;
        Some(Duration::from_secs(seconds.into()))
    }

    /// Leaves at most one `Content-Length` (RFC 9110 §8.6). False if there is no one number.
    #[inline]
    pub fn settle_length(self, headers: &mut HeaderMap) -> bool {
        !self.content_length || self.length(headers).is_some()
    }

    /// The same, giving the number.
    #[inline]
    pub fn length(self, headers: &mut HeaderMap) -> Option<u64> {
        self.length.or_else(|| collapse_length(headers))
    }

    pub fn remove(self, headers: &mut HeaderMap) {
        if self.names_others {
            remove_nominated(headers);
        } else if self.connection {
            headers.remove(CONNECTION);
        }
        if self.transfer_encoding {
            headers.remove(TRANSFER_ENCODING);
        }
        if self.other {
            for name in [KEEP_ALIVE, PROXY_CONNECTION, TE, UPGRADE] {
                headers.remove(name);
            }
        }
    }
}

/// True for a header of the connection or the framing, which no setting may give.
pub(crate) fn is_for_one_hop(name: &HeaderName) -> bool {
    [
        CONNECTION,
        CONTENT_LENGTH,
        KEEP_ALIVE,
        PROXY_CONNECTION,
        TE,
        TRAILER,
        TRANSFER_ENCODING,
        UPGRADE,
    ]
    .contains(name)
}

fn is_connection_scheme(credentials: &[u8]) -> bool {
    let scheme = credentials.split(u8::is_ascii_whitespace).next().unwrap_or_default();
    scheme.eq_ignore_ascii_case(b"ntlm") || scheme.eq_ignore_ascii_case(b"negotiate")
}

fn number(text: &[u8]) -> Option<u64> {
    let digit = |byte: &u8| char::from(*byte).to_digit(10).map(u64::from);
    let (first, rest) = text.split_first()?;
    rest.iter().try_fold(digit(first)?, |sum, byte| sum.checked_mul(10)?.checked_add(digit(byte)?))
}

#[cold]
fn collapse_length(headers: &mut HeaderMap) -> Option<u64> {
    let lengths: Vec<&[u8]> = headers.get_all(CONTENT_LENGTH).iter().flat_map(tokens).collect();
    let first = lengths.first().filter(|&first| lengths.iter().all(|each| each == first))?;
    let length = number(first)?;
    headers.insert(CONTENT_LENGTH, length.into());
    Some(length)
}

/// Trailers can say nothing of the connection, the framing or the route (RFC 9110 §6.5.1).
pub(crate) fn clean_trailers(trailers: &mut HeaderMap) {
    HopByHop::find(trailers).remove(trailers);
    for name in [CONTENT_LENGTH, HOST, TRAILER] {
        trailers.remove(name);
    }
}

fn remove_nominated(headers: &mut HeaderMap) {
    let http::header::Entry::Occupied(entry) = headers.entry(CONNECTION) else { return };
    let values: Vec<HeaderValue> = entry.remove_entry_mult().1.collect();
    let names =
        values.iter().flat_map(tokens).filter_map(|token| HeaderName::from_bytes(token).ok());
    // Without these two the message would mean something else to the next hop.
    for name in names.filter(|name| name != HOST && name != CONTENT_LENGTH) {
        headers.remove(name);
    }
}

/// It is nearly always first, and looking it up would hash its name.
#[inline]
pub(crate) fn host(headers: &HeaderMap) -> Option<&HeaderValue> {
    headers.iter().find(|(name, _)| *name == HOST).map(|(_, value)| value)
}

/// RFC 3986's `host[:port]`, or nothing.
pub(crate) fn is_host(value: &[u8]) -> bool {
    let digits = value.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
    let host = value[..value.len() - digits].strip_suffix(b":").unwrap_or(value);
    let is_plain = |byte: &u8| matches!(byte, b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'&'..=b'.' | b'!' | b'$' | b';' | b'=' | b'_' | b'~');
    let is_name = |name: &[u8]| {
        name.iter().enumerate().all(|(at, byte)| {
            let is_hex = |pair: &[u8]| pair.iter().all(u8::is_ascii_hexdigit);
            is_plain(byte) || (*byte == b'%' && name.get(at + 1..at + 3).is_some_and(is_hex))
        })
    };
    match host {
        [] => value.is_empty(),
        [b'[', literal @ .., b']'] => {
            // Some clients add the zone of a link-local address.
            let mut parts = literal.splitn(2, |&byte| byte == b'%');
            let address = parts.next().and_then(|address| str::from_utf8(address).ok());
            address.is_some_and(|address| address.parse::<Ipv6Addr>().is_ok()) && parts.all(is_name)
        }
        name => is_name(name),
    }
}

/// `Host` in lower case, without its port or trailing dots. Empty if there is none.
pub(crate) fn hostname(headers: &HeaderMap) -> Vec<u8> {
    let host = host(headers).map_or(&[][..], HeaderValue::as_bytes);
    let after_ipv6 = host.iter().position(|&byte| byte == b']').unwrap_or(0);
    let port = host[after_ipv6..].iter().position(|&byte| byte == b':');
    let mut host = port.map_or(host, |colon| &host[..after_ipv6 + colon]);
    while let [rest @ .., b'.'] = host {
        host = rest;
    }
    host.to_ascii_lowercase()
}

/// For a message from HTTP/2, where h2 has checked that all lines agree.
pub(crate) fn content_length(headers: &HeaderMap) -> Option<u64> {
    headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

pub(crate) const PLAIN_TEXT: HeaderValue = HeaderValue::from_static("text/plain; charset=utf-8");
pub(crate) const EVENT_STREAM: &str = "text/event-stream";

/// `Content-Type` in lower case, less its parameters.
pub(crate) fn media_type(headers: &HeaderMap) -> Option<String> {
    let value = String::from_utf8_lossy(headers.get(http::header::CONTENT_TYPE)?.as_bytes());
    Some(value.split(';').next()?.trim().to_ascii_lowercase())
}

/// The codings of the content, in the order in which they were applied.
pub(crate) fn content_codings(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let codings = headers.get_all(http::header::CONTENT_ENCODING).iter().flat_map(tokens);
    codings.filter(|coding| !coding.eq_ignore_ascii_case(b"identity"))
}

pub(crate) fn is_continue(expectation: &HeaderValue) -> bool {
    expectation.as_bytes().eq_ignore_ascii_case(b"100-continue")
}

pub(crate) fn date() -> Option<HeaderValue> {
    httpdate::fmt_http_date(SystemTime::now()).try_into().ok()
}

/// gRPC-Web is not included: it is ordinary HTTP to a proxy.
pub(crate) fn is_grpc(content_type: &HeaderValue) -> bool {
    matches!(
        content_type.as_bytes().strip_prefix(b"application/grpc"),
        Some([] | [b'+' | b';', ..])
    )
}

/// The items of a comma-separated value.
pub(crate) fn tokens(value: &HeaderValue) -> impl DoubleEndedIterator<Item = &[u8]> {
    value.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|t| !t.is_empty())
}

/// True if the body has a transfer coding, such as gzip, that is not undone here.
pub(crate) fn has_foreign_coding(headers: &HeaderMap) -> bool {
    let mut codings = headers.get_all(TRANSFER_ENCODING).iter().flat_map(tokens);
    !codings.next().is_some_and(|first| first.eq_ignore_ascii_case(b"chunked"))
        || codings.next().is_some()
}

pub(crate) fn has_token(headers: &HeaderMap, name: HeaderName, wanted: &str) -> bool {
    headers
        .get_all(name)
        .iter()
        .flat_map(tokens)
        .any(|token| token.eq_ignore_ascii_case(wanted.as_bytes()))
}

/// The protocols that a request asks to switch to. A switch to HTTP/2 is never passed on: requests
/// inside such a tunnel would escape routing, and could forge forwarded headers.
pub(crate) fn upgrade(headers: &HeaderMap) -> Option<HeaderValue> {
    let is_http = |protocol: &[u8]| {
        let name = protocol.split(|&byte| byte == b'/').next().unwrap_or_default();
        [&b"h2c"[..], b"h2", b"http", b"tls"].iter().any(|http| name.eq_ignore_ascii_case(http))
    };
    let protocols = headers.get_all(UPGRADE);
    let is_wanted = has_token(headers, CONNECTION, "upgrade") && headers.contains_key(UPGRADE);
    (is_wanted && !protocols.iter().flat_map(tokens).any(is_http)).then(|| joined(protocols, ", "))
}

/// Several lines of a header as one.
pub(crate) fn joined<'a>(
    values: impl IntoIterator<Item = &'a HeaderValue>,
    separator: &str,
) -> HeaderValue {
    let parts: Vec<&[u8]> =
        values.into_iter().map(HeaderValue::as_bytes).filter(|v| !v.is_empty()).collect();
    // Valid values stay valid when joined.
    HeaderValue::from_bytes(&parts.join(separator.as_bytes()))
        .unwrap_or(HeaderValue::from_static(""))
}
