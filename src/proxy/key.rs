//! Finding a request's key. Outside a body it is the bytes as sent: nothing is decoded or lower-cased.

use std::borrow::Cow;

use http::HeaderValue;
use http::header::{COOKIE, HOST};
use http::request::Parts;

use crate::config::{KeySource, Piece};
use crate::json::{self, NeedMore, Scan};
use crate::target;

/// What a key can be taken from.
#[derive(Clone, Copy)]
pub(super) struct Inputs<'a> {
    pub head: &'a Parts,
    pub client_ip: &'a HeaderValue,
    pub body: Body<'a>,
}

/// As much of it as has been read.
#[derive(Clone, Copy)]
pub(super) enum Body<'a> {
    Growing(&'a [u8]),
    Final(&'a [u8]),
}

/// The first non-empty value that `sources` give, for a request whose body has no part in it.
pub(super) fn extract<'a>(
    sources: &[KeySource],
    head: &'a Parts,
    client_ip: &'a HeaderValue,
) -> Option<Cow<'a, [u8]>> {
    search(sources, &Inputs { head, client_ip, body: Body::Final(&[]) }).unwrap_or_default()
}

/// The same from a body alone, for sources that need nothing else.
pub(crate) fn key_in_body(sources: &[KeySource], body: &[u8]) -> Option<Vec<u8>> {
    let (head, client_ip) = (&http::Request::new(()).into_parts().0, &HeaderValue::from_static(""));
    search(sources, &Inputs { head, client_ip, body: Body::Final(body) }).ok()?.map(Cow::into_owned)
}

#[inline]
pub(super) fn search<'a>(sources: &[KeySource], inputs: &Inputs<'a>) -> Scan<Cow<'a, [u8]>> {
    sources.iter().find_map(|source| from_source(source, inputs).transpose()).transpose()
}

fn from_source<'a>(source: &KeySource, inputs: &Inputs<'a>) -> Scan<Cow<'a, [u8]>> {
    let Inputs { head, client_ip, body } = *inputs;
    let (Body::Growing(text) | Body::Final(text)) = body;
    let path = || target::path_and_query(head).0;
    let borrowed = |value: Option<&'a [u8]>| Ok(value.map(Cow::Borrowed));
    let found = match source {
        KeySource::Header(name) => borrowed(head.headers.get(name).map(HeaderValue::as_bytes)),
        KeySource::Cookie(name) => borrowed(cookies(head, name).next()),
        KeySource::Query(name) => borrowed(parameter(head, name)),
        KeySource::Path => borrowed(Some(path())),
        KeySource::Uri => borrowed(Some(target::as_sent(head))),
        KeySource::PathSegment(number) => borrowed(path().split(|&byte| byte == b'/').nth(*number)),
        KeySource::PathRegex(regex) => {
            borrowed(regex.captures(path()).and_then(|all| Some(all.get(1)?.as_bytes())))
        }
        KeySource::Host => borrowed(head.headers.get(HOST).map(HeaderValue::as_bytes)),
        KeySource::ClientIp => borrowed(Some(client_ip.as_bytes())),
        KeySource::Template(pieces) => fill(pieces, inputs),
        KeySource::Json(pointer) => pointer.scalar(text),
        KeySource::Chat => json::chat_key(text).map(|key| key.map(|key| key.into_bytes().into())),
        KeySource::None => Ok(None),
    };
    match (found, body) {
        (Ok(value), _) => Ok(value.filter(|value| !value.is_empty())),
        (Err(NeedMore), Body::Growing(_)) => Err(NeedMore),
        (Err(NeedMore), Body::Final(_)) => Ok(None),
    }
}

/// No key if every source in the template is empty, or all such requests would share one.
fn fill<'a>(pieces: &[Piece], inputs: &Inputs<'a>) -> Scan<Cow<'a, [u8]>> {
    let (mut key, mut any) = (Vec::with_capacity(128), false);
    for piece in pieces {
        match piece {
            Piece::Literal(text) => key.extend_from_slice(text.as_bytes()),
            Piece::Source(source) => {
                if let Some(value) = from_source(source, inputs)? {
                    key.extend_from_slice(&value);
                    any = true;
                }
            }
        }
    }
    Ok(any.then_some(key.into()))
}

/// The first non-empty value of that name in the query.
pub(super) fn parameter<'a>(head: &'a Parts, name: &str) -> Option<&'a [u8]> {
    pairs(target::path_and_query(head).1?, b'&', name).next()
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
