//! A path as a server would read it. Matching a prefix and stripping it both go by this.

use std::borrow::Cow;

use percent_encoding::percent_decode;

pub(crate) struct Segment<'a> {
    pub decoded: Cow<'a, [u8]>,
    sent: &'a [u8],
    /// Where it starts in the path.
    offset: usize,
}

/// Escapes decoded, and empty and dot segments resolved.
pub(crate) struct Segments<'a> {
    pub list: Vec<Segment<'a>>,
    pub ends_in_slash: bool,
    path: &'a [u8],
    /// Where the last `.` or `..` is.
    last_dots: Option<usize>,
}

impl<'a> Segments<'a> {
    pub fn of(path: &'a [u8]) -> Self {
        let mut read = Self { list: Vec::new(), ends_in_slash: true, path, last_dots: None };
        let mut offset = 0;
        for sent in path.split(|&byte| byte == b'/') {
            let decoded = Cow::from(percent_decode(sent));
            read.ends_in_slash = matches!(&*decoded, b"" | b"." | b"..");
            match &*decoded {
                b"" => {}
                b"." => read.last_dots = Some(offset),
                b".." => {
                    read.list.pop();
                    read.last_dots = Some(offset);
                }
                _ => read.list.push(Segment { decoded, sent, offset }),
            }
            offset += sent.len() + 1;
        }
        read
    }

    pub fn had_dots(&self) -> bool {
        self.last_dots.is_some()
    }

    pub fn start_with(&self, prefix: &[Vec<u8>]) -> bool {
        self.list.len() >= prefix.len()
            && prefix.iter().zip(&self.list).all(|(wanted, given)| **wanted == *given.decoded)
    }

    /// The path less its first `count` segments. The rest is spelt as it was sent, except that
    /// it has no dot segment to climb with, and starts with exactly one slash.
    pub fn strip(&self, count: usize) -> Vec<u8> {
        let rest = self.list.get(count..).unwrap_or_default();
        let mut stripped = vec![b'/'];
        match rest.first() {
            None => {}
            Some(first) if self.last_dots.is_none_or(|dots| dots < first.offset) => {
                stripped.extend(&self.path[first.offset..]);
            }
            Some(_) => {
                for segment in rest {
                    stripped.extend(segment.sent.iter().chain(b"/"));
                }
                stripped.pop_if(|_| !self.ends_in_slash);
            }
        }
        stripped
    }
}

/// One spelling for paths that differ only in their escapes (RFC 3986, 6.2.2).
pub(crate) fn normalize_escapes(mut path: &[u8]) -> Vec<u8> {
    let mut normal = Vec::with_capacity(path.len());
    while !path.is_empty() {
        let is_escape = |it: &&[u8]| it[0] == b'%' && it[1..].iter().all(u8::is_ascii_hexdigit);
        let piece = path.get(..3).filter(is_escape).unwrap_or(&path[..1]);
        match percent_encoding::percent_decode(piece).next() {
            Some(byte) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => {
                normal.push(byte)
            }
            _ => normal.extend(piece.to_ascii_uppercase()),
        }
        path = &path[piece.len()..];
    }
    normal
}

/// What else servers make of a path, if anything. nginx and WSGI take `%2F` for a slash. IIS and
/// Node's `URL` do so with a backslash, and servlet containers drop what follows a semicolon.
pub(crate) fn other_readings(path: &[u8]) -> Vec<Vec<u8>> {
    let mut readings = Vec::new();
    if memchr::memchr3(b'%', b'\\', b';', path).is_none() {
        return readings;
    }
    readings.push(path.to_vec());
    let slashes = |path: &[u8]| replace(path, b"%2f");
    let backslashes = |path: &[u8]| replace(&replace(path, b"%5c"), b"\\");
    // A server may take any of these steps and leave the others.
    for step in [drop_parameters, slashes, backslashes, drop_parameters] {
        for reading in readings.iter().map(|earlier| step(earlier)).collect::<Vec<_>>() {
            if !readings.contains(&reading) {
                readings.push(reading);
            }
        }
    }
    readings.remove(0);
    readings
}

fn drop_parameters(path: &[u8]) -> Vec<u8> {
    let segments = path.split(|&byte| byte == b'/');
    let bare = segments.map(|it| it.split(|&byte| byte == b';').next().unwrap_or_default());
    bare.collect::<Vec<_>>().join(&b'/')
}

fn replace(mut path: &[u8], slash: &[u8]) -> Vec<u8> {
    let mut replaced = Vec::with_capacity(path.len());
    while let [first, ..] = path {
        let is_slash = path.get(..slash.len()).is_some_and(|it| it.eq_ignore_ascii_case(slash));
        replaced.push(if is_slash { b'/' } else { *first });
        path = &path[if is_slash { slash.len() } else { 1 }..];
    }
    replaced
}
