//! Targets that hyper's `Uri` cannot hold, such as `?age>3`, which other proxies pass on.
//!
//! Such a target is percent-encoded before hyper parses the head, and kept as it was sent for the
//! key and for an HTTP/1 upstream. Only visible bytes change, so the head's framing cannot.

use bytes::{Bytes, BytesMut};
use http::Uri;
use http::request::Parts;
use http::uri::InvalidUri;
use percent_encoding::percent_encode_byte;

fn is_refused(byte: u8) -> bool {
    matches!(byte, b'"' | b'<' | b'>' | b'`')
}

/// A request's extension, with its path and query in both forms.
#[derive(Clone)]
pub(crate) struct Unescaped {
    sent: Bytes,
    escaped: Bytes,
}

/// A request's head with its target escaped, if that is needed.
#[inline]
pub(crate) fn escape_head(head: &[u8]) -> Option<(BytesMut, Unescaped)> {
    let stop = head.iter().find(|&&byte| is_refused(byte) || !(b' '..=b'~').contains(&byte))?;
    if stop.is_ascii_control() { None } else { escape_rare_head(head) }
}

#[cold]
fn escape_rare_head(input: &[u8]) -> Option<(BytesMut, Unescaped)> {
    let mut words = input.split(u8::is_ascii_control).next()?.split(|&byte| byte == b' ');
    let (method, target) = (words.next()?, words.next()?);
    if str::from_utf8(target).is_ok_and(|target| target.parse::<Uri>().is_ok()) {
        return None;
    }
    let origin = match target.first()? {
        b'/' => 0,
        _ => {
            let host = memchr::memmem::find(target, b"://")? + b"://".len();
            host + memchr::memchr2(b'/', b'?', &target[host..])?
        }
    };
    let (start, end) = (method.len() + 1 + origin, method.len() + 1 + target.len());
    let sent = target[origin..].split(|&byte| byte == b'#').next()?;
    let unescaped = Unescaped { sent: Bytes::copy_from_slice(sent), escaped: escape(sent).into() };
    Some(([&input[..start], &unescaped.escaped, &input[end..]].concat()[..].into(), unescaped))
}

fn escape(target: &[u8]) -> Vec<u8> {
    let mut escaped = Vec::with_capacity(target.len());
    for chunk in target.utf8_chunks() {
        for byte in chunk.valid().bytes() {
            if is_refused(byte) {
                escaped.extend(percent_encode_byte(byte).bytes());
            } else {
                escaped.push(byte);
            }
        }
        escaped.extend(chunk.invalid().iter().flat_map(|&byte| percent_encode_byte(byte).bytes()));
    }
    escaped
}

/// Makes `sent` the path and query, as if the client had sent that.
pub(crate) fn replace(head: &mut Parts, sent: Vec<u8>) -> Result<(), InvalidUri> {
    if let Ok(uri) = Uri::try_from(&sent[..]) {
        head.uri = uri;
        head.extensions.remove::<Unescaped>();
    } else {
        let escaped = escape(&sent);
        head.uri = Uri::try_from(&escaped[..])?;
        head.extensions.insert(Unescaped { sent: sent.into(), escaped: escaped.into() });
    }
    Ok(())
}

/// The path and query as the client sent them, unless a stage has changed them since.
#[inline]
pub(crate) fn as_sent(head: &Parts) -> &[u8] {
    let target = head.uri.path_and_query().map_or("", |target| target.as_str()).as_bytes();
    match head.extensions.get::<Unescaped>() {
        Some(Unescaped { sent, escaped }) if escaped == target => sent,
        _ => target,
    }
}

/// The same in two parts.
pub(crate) fn path_and_query(head: &Parts) -> (&[u8], Option<&[u8]>) {
    let target = as_sent(head);
    match memchr::memchr(b'?', target) {
        None => (target, None),
        Some(0) => (b"/", Some(&target[1..])),
        Some(mark) => (&target[..mark], Some(&target[mark + 1..])),
    }
}
