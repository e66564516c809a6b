//! Waiting until a stream's input is worth parsing as a head.

use std::io;
use std::sync::LazyLock;
use std::task::{Context, Poll, ready};

use bytes::Buf;
use memchr::memmem::Finder;

use crate::rt::Stream;

/// Holds most heads, and most small messages whole.
pub(crate) const READ_BYTES: usize = 8 << 10;
/// While no more than this has come, it is parsed after every read, so that what is not HTTP is
/// refused at once. Going on like that would take quadratic time.
const EAGER_BYTES: usize = 1 << 10;

static BLANK_LINES: LazyLock<[Finder<'static>; 2]> =
    LazyLock::new(|| [Finder::new("\n\r\n"), Finder::new("\n\n")]);

/// What the stream's unread input begins with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Arrived {
    /// So many bytes, as far as a blank line.
    Head(usize),
    /// So many bytes, which may already show that they are no head, or too long a one.
    Start(usize),
}

impl Arrived {
    pub fn len(self) -> usize {
        let (Self::Head(length) | Self::Start(length)) = self;
        length
    }

    pub fn is_longer_than(self, limit: usize) -> bool {
        match self {
            Self::Head(length) => length > limit,
            Self::Start(length) => length >= limit,
        }
    }
}

pub(crate) struct HeadReader {
    scanned: usize,
    read_bytes: usize,
}

impl HeadReader {
    /// It reads so many bytes at a time, of the head and what follows.
    pub fn new(read_bytes: usize) -> Self {
        Self { scanned: 0, read_bytes }
    }

    /// Takes nothing but line breaks before the head. The end of the stream is an error.
    #[inline]
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
        limit: usize,
    ) -> Poll<io::Result<Arrived>> {
        loop {
            if self.scanned == 0 {
                Self::skip_line_breaks(stream);
            }
            if let Some(arrived) = self.scan(&stream.unread, limit) {
                return Poll::Ready(Ok(arrived));
            }
            if ready!(stream.poll_fill(cx, self.read_bytes))? == 0 {
                return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
            }
        }
    }

    /// Some end a body with a spare line break, which begins no message.
    #[inline]
    pub fn skip_line_breaks(stream: &mut Stream) {
        let breaks = stream.unread.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count();
        if breaks > 0 {
            stream.unread.advance(breaks);
        }
    }

    #[inline]
    fn scan(&mut self, input: &[u8], limit: usize) -> Option<Arrived> {
        let scanned = std::mem::replace(&mut self.scanned, input.len());
        if scanned == input.len() {
            return None;
        }
        let (from, mut end) = (scanned.saturating_sub(2), None);
        for finder in &*BLANK_LINES {
            let found = finder.find(&input[from..end.unwrap_or(input.len())]);
            end = found.map(|at| from + at + finder.needle().len()).or(end);
        }
        if let Some(end) = end {
            self.scanned = 0;
            return Some(Arrived::Head(end));
        }
        (scanned < EAGER_BYTES || input.len() >= limit).then_some(Arrived::Start(input.len()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_blank_line_ends_a_head_however_it_is_cut() {
        for head in ["GET /\r\nA: b\r\n\r\n", "GET /\nA: b\n\n", "GET /\r\nA: b\n\r\n", "G\r\n\n"] {
            let input = format!("{head}\nbody\r\n\r\n\n").into_bytes();
            for cut in 1..head.len() {
                let mut reader = HeadReader::new(1);
                assert_eq!(reader.scan(&input[..cut], 100), Some(Arrived::Start(cut)));
                assert_eq!(reader.scan(&input[..cut], 100), None);
                assert_eq!(reader.scan(&input, 100), Some(Arrived::Head(head.len())), "{cut}");
            }
        }
    }

    #[test]
    fn a_long_head_that_trickles_in_is_next_parsed_at_its_limit() {
        let (mut reader, input) = (HeadReader::new(1), [b'a'; 5000]);
        let parsed = (1..=input.len()).filter_map(|cut| reader.scan(&input[..cut], input.len()));
        assert!(parsed.map(Arrived::len).eq((1..=EAGER_BYTES).chain([input.len()])));
    }
}
