//! Writing the head of a request. hyper would need a copy of it for each attempt, so it is given
//! only what it has to know, and the transport puts the rest in place of its first line.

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
    /// The length of hyper's own request line.
    replaces: usize,
}

/// Also gives hyper's part, whose target is `/`.
pub(super) fn split(attempt: &Attempt<'_>) -> (HeadStart, Parts) {
    let (head, (mut rest, ())) = (attempt.head, Request::new(()).into_parts());
    rest.method = head.method.clone();
    let (method, target) = (head.method.as_str().as_bytes(), target::as_sent(head));
    let mut start = BytesMut::with_capacity(HEAD_BYTES);
    start.extend_from_slice(method);
    start.extend_from_slice(if target.starts_with(b"?") { b" /" } else { b" " });
    start.extend_from_slice(target);
    start.extend_from_slice(LINE_END);

    let has_body = attempt.body.upload().is_some();
    let frames = |name: &HeaderName| matches!(*name, CONTENT_LENGTH | TRANSFER_ENCODING | TRAILER);
    if attempt.endpoint.header_case == HeaderCase::Preserved {
        // Only hyper can read its record of the spellings.
        (rest.headers, rest.extensions) = (head.headers.clone(), head.extensions.clone());
    } else {
        for (name, value) in &head.headers {
            if has_body && frames(name) {
                rest.headers.append(name, value.clone());
            } else if name != TRANSFER_ENCODING {
                for piece in [name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"] {
                    start.extend_from_slice(piece);
                }
            }
        }
    }
    (HeadStart { unwritten: start, replaces: method.len() + b" /".len() + LINE_END.len() }, rest)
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
        loop {
            // A chunk is three pieces.
            let all = [&self.unwritten, rest, piece(1), piece(2), piece(3)].map(IoSlice::new);
            let all = &all[..all.len().min(slices.len() + 1)];
            let written = ready!(stream.poll_send(cx, all, Packet::Complete))?;
            match written.checked_sub(self.unwritten.len()) {
                Some(beyond) => return Poll::Ready(Ok(self.replaces + beyond)),
                None => self.unwritten.advance(written),
            }
        }
    }
}
