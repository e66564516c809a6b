//! Headers that belong to one connection and must not be passed on (RFC 9110 §7.6.1).

use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue};

const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
const PROXY_CONNECTION: HeaderName = HeaderName::from_static("proxy-connection");

/// Which kinds of header a message has. One pass finds out, which is cheaper than asking the map
/// for each name in turn, since most messages have none.
#[derive(Clone, Copy, Default)]
pub(super) struct Hops {
    connection: bool,
    /// `TE`, `Upgrade` and the like.
    pub other: bool,
    pub transfer_encoding: bool,
    content_length: bool,
    /// `Content-Length` is repeated, or is not one plain number.
    odd_length: bool,
}

impl Hops {
    pub fn find(headers: &HeaderMap) -> Self {
        let mut hops = Self::default();
        headers.iter().for_each(|(name, value)| hops.note(name, value));
        hops
    }

    #[inline]
    pub fn note(&mut self, name: &HeaderName, value: &HeaderValue) {
        match name.as_str() {
            "content-length" => {
                self.odd_length |= self.content_length || !is_number(value.as_bytes());
                self.content_length = true;
            }
            "connection" => self.connection = true,
            "transfer-encoding" => self.transfer_encoding = true,
            "keep-alive" | "proxy-connection" | "te" | "upgrade" => self.other = true,
            _ => {}
        }
    }

    pub fn asks_to_close(self, headers: &HeaderMap) -> bool {
        self.connection && has_token(headers, CONNECTION, "close")
    }

    /// Leaves at most one `Content-Length` (RFC 9110 §8.6). False if there is no one number.
    #[inline]
    pub fn settle_length(self, headers: &mut HeaderMap) -> bool {
        !self.odd_length || collapse_length(headers).is_some()
    }

    pub fn remove(self, headers: &mut HeaderMap) {
        if self.connection {
            remove_nominated(headers);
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

fn is_number(text: &[u8]) -> bool {
    !text.is_empty() && text.iter().all(u8::is_ascii_digit)
}

#[cold]
fn collapse_length(headers: &mut HeaderMap) -> Option<()> {
    let lengths: Vec<&[u8]> = headers.get_all(CONTENT_LENGTH).iter().flat_map(tokens).collect();
    let first = lengths
        .first()
        .filter(|&first| is_number(first) && lengths.iter().all(|each| each == first))?;
    headers.insert(CONTENT_LENGTH, HeaderValue::from_bytes(first).ok()?).map(drop)
}

/// HTTP/2 refuses to send trailers that hold any of these.
pub(super) fn clean_trailers(trailers: &mut HeaderMap) {
    Hops::find(trailers).remove(trailers);
}

fn remove_nominated(headers: &mut HeaderMap) {
    let http::header::Entry::Occupied(entry) = headers.entry(CONNECTION) else { return };
    if entry.iter().all(|value| matches!(value.as_bytes(), b"keep-alive" | b"close")) {
        entry.remove();
        return;
    }
    let values: Vec<HeaderValue> = entry.remove_entry_mult().1.collect();
    let names =
        values.iter().flat_map(tokens).filter_map(|token| HeaderName::from_bytes(token).ok());
    // Without these two the message would mean something else to the next hop.
    for name in names.filter(|name| name != HOST && name != CONTENT_LENGTH) {
        headers.remove(name);
    }
}

/// The items of a comma-separated value.
pub(super) fn tokens(value: &HeaderValue) -> impl DoubleEndedIterator<Item = &[u8]> {
    value.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|t| !t.is_empty())
}

/// True if the body has a transfer coding, such as gzip, that hyper leaves in place.
pub(super) fn has_foreign_coding(headers: &HeaderMap) -> bool {
    let mut codings = headers.get_all(TRANSFER_ENCODING).iter().flat_map(tokens);
    !codings.next().is_some_and(|first| first.eq_ignore_ascii_case(b"chunked"))
        || codings.next().is_some()
}

pub(super) fn has_token(headers: &HeaderMap, name: HeaderName, wanted: &str) -> bool {
    headers
        .get_all(name)
        .iter()
        .flat_map(tokens)
        .any(|token| token.eq_ignore_ascii_case(wanted.as_bytes()))
}

/// The protocols that a request asks to switch to. A switch to HTTP/2 is never passed on: requests
/// inside such a tunnel would escape routing, and could forge forwarded headers.
pub(super) fn upgrade(headers: &HeaderMap) -> Option<HeaderValue> {
    let is_http = |protocol: &[u8]| {
        let name = protocol.split(|&byte| byte == b'/').next().unwrap_or_default();
        [&b"h2c"[..], b"h2", b"http", b"tls"].iter().any(|http| name.eq_ignore_ascii_case(http))
    };
    let protocols = headers.get_all(UPGRADE);
    let is_wanted = has_token(headers, CONNECTION, "upgrade") && headers.contains_key(UPGRADE);
    (is_wanted && !protocols.iter().flat_map(tokens).any(is_http)).then(|| joined(protocols, ", "))
}

/// Several lines of a header as one.
pub(super) fn joined<'a>(
    values: impl IntoIterator<Item = &'a HeaderValue>,
    separator: &str,
) -> HeaderValue {
    let parts: Vec<&[u8]> =
        values.into_iter().map(HeaderValue::as_bytes).filter(|v| !v.is_empty()).collect();
    // Valid values stay valid when joined.
    HeaderValue::from_bytes(&parts.join(separator.as_bytes()))
        .unwrap_or(HeaderValue::from_static(""))
}
