//! Finding a request's key. It is the bytes as sent: nothing is decoded or lower-cased.

use std::borrow::Cow;

use http::HeaderValue;
use http::header::{COOKIE, HOST};
use http::request::Parts;

use crate::config::{KeySource, Piece};

/// The first non-empty value that `sources` give.
pub(super) fn extract<'a>(
    sources: &[KeySource],
    head: &'a Parts,
    client_ip: &'a HeaderValue,
) -> Option<Cow<'a, [u8]>> {
    sources.iter().find_map(|source| from_source(source, head, client_ip))
}

fn from_source<'a>(
    source: &KeySource,
    head: &'a Parts,
    client_ip: &'a HeaderValue,
) -> Option<Cow<'a, [u8]>> {
    let path = || head.uri.path().as_bytes();
    let value = match source {
        KeySource::Header(name) => head.headers.get(name)?.as_bytes(),
        KeySource::Cookie(name) => cookies(head, name).next()?,
        KeySource::Query(name) => pairs(head.uri.query()?.as_bytes(), b'&', name).next()?,
        KeySource::Path => path(),
        KeySource::Uri => head.uri.path_and_query()?.as_str().as_bytes(),
        KeySource::PathSegment(number) => path().split(|&byte| byte == b'/').nth(*number)?,
        KeySource::PathRegex(regex) => regex.captures(path())?.get(1)?.as_bytes(),
        KeySource::Host => head.headers.get(HOST)?.as_bytes(),
        KeySource::ClientIp => client_ip.as_bytes(),
        KeySource::Template(pieces) => return fill(pieces, head, client_ip).map(Cow::Owned),
    };
    (!value.is_empty()).then_some(Cow::Borrowed(value))
}

/// `None` if every source in the template is empty, or all such requests would share one key.
fn fill(pieces: &[Piece], head: &Parts, client_ip: &HeaderValue) -> Option<Vec<u8>> {
    let (mut key, mut any) = (Vec::with_capacity(128), false);
    for piece in pieces {
        match piece {
            Piece::Literal(text) => key.extend_from_slice(text.as_bytes()),
            Piece::Source(source) => {
                if let Some(value) = from_source(source, head, client_ip) {
                    key.extend_from_slice(&value);
                    any = true;
                }
            }
        }
    }
    any.then_some(key)
}

/// The non-empty values of every cookie called `name`.
pub(super) fn cookies<'a>(head: &'a Parts, name: &str) -> impl Iterator<Item = &'a [u8]> {
    head.headers.get_all(COOKIE).iter().flat_map(move |line| pairs(line.as_bytes(), b';', name))
}

fn pairs<'a>(list: &'a [u8], separator: u8, name: &str) -> impl Iterator<Item = &'a [u8]> {
    list.split(move |&byte| byte == separator).filter_map(move |pair| {
        let rest = pair.trim_ascii().strip_prefix(name.as_bytes())?;
        Some(rest.trim_ascii().strip_prefix(b"=")?.trim_ascii()).filter(|value| !value.is_empty())
    })
}
