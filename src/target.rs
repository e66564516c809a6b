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

/// Escapes the target of the request line that is the first `length` bytes of `input`, if need be.
#[inline]
pub(crate) fn escape_line(input: &mut BytesMut, length: usize) -> Option<Unescaped> {
    let may_be_refused = |&byte: &u8| is_refused(byte) || !byte.is_ascii();
    input[..length].iter().any(may_be_refused).then(|| escape_rare_line(input, length))?
}

#[cold]
fn escape_rare_line(input: &mut BytesMut, length: usize) -> Option<Unescaped> {
    let mut words = input[..length].split(|&byte| byte == b' ');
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
    *input = [&input[..start], &unescaped.escaped, &input[end..]].concat()[..].into();
    Some(unescaped)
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
