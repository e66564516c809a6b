//! The chunked transfer coding (RFC 9112 §7.1).

use std::io;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue};
use httparse::Status;
use hyper::body::Frame;

/// For a chunk's size with its extensions, and unless another is given for the trailers.
pub(super) const MAX_METADATA_BYTES: usize = 16 << 10;
/// A longer chunk is not worth moving to join the one before.
const MAX_MERGED_BYTES: usize = 4 << 10;
const MAX_TRAILERS: usize = 1000;

/// What comes next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Decoder {
    Size,
    Data(u64),
    LineEnd,
    Trailers,
    Done,
}

fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{what} is malformed or too long"))
}

/// Some parsers end a line at a line feed with no return before it, and others do not.
fn has_bare_feed(text: &[u8]) -> bool {
    memchr::memchr_iter(b'\n', text).any(|at| !text[..at].ends_with(b"\r"))
}

impl Decoder {
    /// Takes what it can from `input`. Small chunks that are there together come as one frame, so
    /// that they cost one write. `None` if it is done or needs more input.
    pub fn decode(
        &mut self,
        input: &mut BytesMut,
        max_trailer_bytes: usize,
    ) -> io::Result<Option<Frame<Bytes>>> {
        // The data is gathered in place, at the first chunk's.
        let (mut at, mut data) = (0, 0..0);
        let outcome = loop {
            if let Self::Data(left) = *self {
                let count = left.min((input.len() - at) as u64) as usize;
                if data.is_empty() {
                    data = at..at;
                } else if count > MAX_MERGED_BYTES {
                    break Ok(());
                } else {
                    input.copy_within(at..at + count, data.end);
                }
                (at, data.end) = (at + count, data.end + count);
                if left > count as u64 {
                    *self = Self::Data(left - count as u64);
                    break Ok(());
                }
                *self = Self::LineEnd;
            }
            match self.skip_framing(&input[at..]) {
                Ok(Some(count)) => at += count,
                stopped => break stopped.map(drop),
            }
        };
        // An empty rest would keep the whole read buffer, even on a connection that then lies idle.
        let taken = if at < input.len() { input.split_to(at) } else { std::mem::take(input) };
        // An error comes again at the next call, once the data before it has been passed on.
        if !data.is_empty() {
            return Ok(Some(Frame::data(taken.freeze().slice(data))));
        }
        outcome?;
        if *self == Self::Trailers { self.trailers(input, max_trailer_bytes) } else { Ok(None) }
    }

    /// How many bytes take it to its next state.
    fn skip_framing(&mut self, input: &[u8]) -> io::Result<Option<usize>> {
        let (next, count) = match (*self, input) {
            (Self::Size, [first, ..]) => {
                let line = &input[..input.len().min(MAX_METADATA_BYTES)];
                // httparse would count these towards its 16 digits.
                let is_padding = |pair: &&[u8]| pair[0] == b'0' && pair[1].is_ascii_hexdigit();
                let zeros = line.windows(2).take_while(is_padding).count();
                // It would also take an empty line for the last chunk.
                let parsed = httparse::parse_chunk_size(&line[zeros..]);
                match parsed.ok().filter(|_| first.is_ascii_hexdigit()) {
                    Some(Status::Complete((count, _))) if has_bare_feed(&line[..zeros + count]) => {
                        return Err(malformed("a chunk's size"));
                    }
                    Some(Status::Complete((count, 0))) => (Self::Trailers, zeros + count),
                    Some(Status::Complete((count, size))) => (Self::Data(size), zeros + count),
                    Some(Status::Partial)
                        if line.len() < MAX_METADATA_BYTES && !has_bare_feed(line) =>
                    {
                        return Ok(None);
                    }
                    _ => return Err(malformed("a chunk's size")),
                }
            }
            (Self::LineEnd, [b'\r', b'\n', ..]) => (Self::Size, 2),
            (Self::LineEnd, [] | [b'\r']) => return Ok(None),
            (Self::LineEnd, _) => return Err(malformed("a chunk")),
            (Self::Trailers, [b'\r', b'\n', ..]) => (Self::Done, 2),
            _ => return Ok(None),
        };
        *self = next;
        Ok(Some(count))
    }

    #[cold]
    fn trailers(&mut self, input: &mut BytesMut, limit: usize) -> io::Result<Option<Frame<Bytes>>> {
        let section = &input[..input.len().min(limit)];
        let mut fields = vec![httparse::EMPTY_HEADER; MAX_TRAILERS];
        let (count, fields) = match httparse::parse_headers(section, &mut fields) {
            Ok(Status::Complete((count, fields))) if !has_bare_feed(&section[..count]) => {
                (count, fields)
            }
            Ok(Status::Partial) if section.len() < limit && !has_bare_feed(section) => {
                return Ok(None);
            }
            _ => return Err(malformed("a trailer")),
        };
        let typed = |field: &httparse::Header<'_>| {
            Some((
                field.name.parse::<HeaderName>().ok()?,
                HeaderValue::from_bytes(field.value).ok()?,
            ))
        };
        let trailers = fields.iter().map(typed).collect::<Option<HeaderMap>>();
        input.advance(count);
        *self = Self::Done;
        trailers
            .map(|trailers| Some(Frame::trailers(trailers)))
            .ok_or_else(|| malformed("a trailer"))
    }
}

/// The pieces of one chunk. `data` must not be empty.
pub(super) fn chunk(data: Bytes) -> [Bytes; 3] {
    [format!("{:x}\r\n", data.len()).into(), data, Bytes::from_static(b"\r\n")]
}

pub(super) fn last_chunk(trailers: Option<HeaderMap>) -> Bytes {
    let Some(trailers) = trailers else { return Bytes::from_static(b"0\r\n\r\n") };
    let mut text = BytesMut::from("0\r\n");
    for (name, value) in &trailers {
        for part in [name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"] {
            text.put_slice(part);
        }
    }
    text.put_slice(b"\r\n");
    text.freeze()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn input_that_is_used_up_keeps_no_buffer() {
        let mut input = BytesMut::with_capacity(1000);
        input.extend_from_slice(b"2\r\nhi\r\n0\r\n\r\n");
        let frame = Decoder::Size.decode(&mut input, 100).unwrap().unwrap();
        assert_eq!((&frame.into_data().unwrap()[..], input.capacity()), (&b"hi"[..], 0));
    }
}
