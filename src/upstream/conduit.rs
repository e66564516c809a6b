//! The rest of a large answer, taken from the socket without passing through the proxy's memory.
//!
//! hyper has parsed the head, and what remains is a known number of bytes that need no decoding.

use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::Instant;

use super::http1::Http1;
use super::links::Link;
use super::{Cause, Delivery, Failure};
use crate::config::HeaderCase;
use crate::rt::{Alarm, Pipe, Stream};

pub(crate) struct Conduit {
    pub pipe: Pipe,
    stream: Stream,
    left: u64,
    idle: Duration,
    silent_since: Option<Instant>,
    alarm: Alarm,
    /// Where the connection goes afterwards, if it may be used again.
    home: Option<(Rc<Link>, HeaderCase)>,
}

impl Conduit {
    pub(super) fn new(
        pipe: Pipe,
        stream: Stream,
        left: u64,
        idle: Duration,
        home: Option<(Rc<Link>, HeaderCase)>,
    ) -> Self {
        Self { pipe, stream, left, idle, silent_since: None, alarm: Alarm::default(), home }
    }

    /// True once the pipe has something in it, and false when the whole answer has been through.
    pub fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<Result<bool, Failure>> {
        if !self.pipe.is_empty() || self.left == 0 {
            return Poll::Ready(Ok(!self.pipe.is_empty()));
        }
        let cut = || Failure::new(Cause::Closed, Delivery::Answered);
        let Poll::Ready(filled) = self.pipe.poll_fill(cx, self.stream.socket(), self.left) else {
            let since = *self.silent_since.get_or_insert_with(Instant::now);
            ready!(self.alarm.poll_until(since + self.idle, cx));
            return Poll::Ready(Err(
                Failure::new(Cause::Timeout, Delivery::Answered).excused_if(true)
            ));
        };
        let count = filled.map_err(|error| cut().because(&error))?;
        (self.left, self.silent_since) = (self.left - count as u64, None);
        Poll::Ready(if count == 0 { Err(cut()) } else { Ok(true) })
    }

    /// For a whole answer: gives the pipe and the connection back.
    pub async fn finish(self) {
        self.pipe.give_back();
        if let Some((link, header_case)) = self.home
            && let Ok(connection) = Http1::handshake(self.stream, header_case).await
        {
            link.keep(connection);
        }
    }
}
