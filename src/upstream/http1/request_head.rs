//! Writing the head of a request. hyper would need a copy of it for each attempt, so it is given
//! only what it has to know, and the transport puts the rest in place of its first line. A request
//! with no body is sent without hyper, which hears of it only when the response comes.

use std::io::{self, IoSlice};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use http::header::{CONTENT_LENGTH, TRAILER, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderName, Request};

use crate::config::HeaderCase;
use crate::rt::{Packet, Stream};
use crate::target;
use crate::upstream::attempt::Attempt;

const LINE_END: &[u8] = b" HTTP/1.1\r\n";
/// Holds most heads.
const HEAD_BYTES: usize = 1024;

/// The request line, and the headers that hyper does not write.
pub(super) struct HeadStart {
    unwritten: BytesMut,
    /// How much of hyper's output this stands for, which at first is its request line.
    replaces: usize,
}

/// True if hyper has no part in sending it.
pub(super) fn goes_alone(attempt: &Attempt<'_>) -> bool {
    attempt.body.upload().is_none() && attempt.endpoint.header_case == HeaderCase::Lower
}

fn frames_body(name: &HeaderName) -> bool {
    matches!(*name, CONTENT_LENGTH | TRANSFER_ENCODING | TRAILER)
}

/// Its target is `/`.
pub(super) fn hypers_part(attempt: &Attempt<'_>) -> Parts {
    let (head, (mut part, ())) = (attempt.head, Request::new(()).into_parts());
    part.method = head.method.clone();
    if attempt.endpoint.header_case == HeaderCase::Preserved {
        // Only hyper can read its record of the spellings.
        (part.headers, part.extensions) = (head.headers.clone(), head.extensions.clone());
    } else if attempt.body.upload().is_some() {
        for (name, value) in head.headers.iter().filter(|(name, _)| frames_body(name)) {
            part.headers.append(name, value.clone());
        }
    }
    part
}

pub(super) fn own_part(attempt: &Attempt<'_>) -> HeadStart {
    let head = attempt.head;
    let (method, target) = (head.method.as_str().as_bytes(), target::as_sent(head));
    let mut start = BytesMut::with_capacity(HEAD_BYTES);
    start.extend_from_slice(method);
    start.extend_from_slice(if target.starts_with(b"?") { b" /" } else { b" " });
    start.extend_from_slice(target);
    start.extend_from_slice(LINE_END);

    let is_alone = goes_alone(attempt);
    if attempt.endpoint.header_case == HeaderCase::Lower {
        let is_own = |name| if is_alone { name != TRANSFER_ENCODING } else { !frames_body(name) };
        for (name, value) in head.headers.iter().filter(|(name, _)| is_own(*name)) {
            for piece in [name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"] {
                start.extend_from_slice(piece);
            }
        }
    }
    if is_alone {
        start.extend_from_slice(b"\r\n");
    }
    let replaces = if is_alone { 0 } else { method.len() + b" /".len() + LINE_END.len() };
    HeadStart { unwritten: start, replaces }
}

impl HeadStart {
    /// For hyper's first write. Ready once all of this has gone, with how much of `slices` has.
    pub fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let piece = |index: usize| slices.get(index).map_or(&[][..], |slice| slice);
        let rest = piece(0).get(self.replaces..).ok_or(io::ErrorKind::InvalidInput)?;
        while !self.unwritten.is_empty() {
            // A chunk is three pieces.
            let all = [&self.unwritten, rest, piece(1), piece(2), piece(3)].map(IoSlice::new);
            let all = &all[..all.len().min(slices.len() + 1)];
            let written = ready!(stream.poll_send(cx, all, Packet::Complete))?;
            let own = written.min(self.unwritten.len());
            self.unwritten.advance(own);
            self.replaces += written - own;
        }
        Poll::Ready(Ok(self.replaces))
    }
}
