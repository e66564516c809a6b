//! One attempt at a request, and how long its response is waited for.

use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};
use tokio::time::Instant;

use super::endpoint::Endpoint;
use super::failure::{Cause, Delivery, Failure};
use super::request::RequestBody;
use crate::config::Timeouts;
use crate::rt::Alarm;

/// Tells one client's connection from every other.
#[derive(Default)]
pub(crate) struct ClientId(Rc<()>);

/// Names a client's connection, and knows whether it is still open.
#[derive(Clone)]
pub(crate) struct Owner(Weak<()>);

impl ClientId {
    fn owner(&self) -> Owner {
        Owner(Rc::downgrade(&self.0))
    }
}

impl Owner {
    /// No other connection has this number while any copy of the owner exists.
    pub fn number(&self) -> usize {
        self.0.as_ptr().addr()
    }

    pub fn has_left(&self) -> bool {
        self.0.strong_count() == 0
    }
}

/// Whose request it is.
#[derive(Clone)]
pub(crate) struct Caller {
    pub connection: Owner,
    /// The request takes part in NTLM or Negotiate.
    pub signs_in: bool,
    /// Sent after the head's own headers, whose map would have to grow to take them.
    pub forwarded: [Option<(&'static HeaderName, HeaderValue)>; 3],
}

impl Caller {
    pub fn new(client: &ClientId) -> Self {
        Self { connection: client.owner(), signs_in: false, forwarded: Default::default() }
    }

    /// Adds `forwarded` to a map after all.
    pub fn add_forwarded(&self, headers: &mut HeaderMap) {
        for (name, value) in self.forwarded.iter().flatten() {
            headers.insert(*name, value.clone());
        }
    }
}

/// Which connections a request may go over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reuse {
    Any,
    /// Its body could not be read again, so it is worth a system call to see that an idle
    /// connection is still open.
    Checked,
    Never,
}

/// Passes the fields of a 103 on to the client, if it can be sent them.
pub(crate) type EarlyHints<'a> = Option<&'a dyn Fn(HeaderMap)>;

/// The head is in HTTP/1.1's form, whatever the upstream speaks.
pub(crate) struct Attempt<'a> {
    pub endpoint: &'a Arc<Endpoint>,
    pub caller: &'a Caller,
    pub head: &'a Parts,
    pub body: &'a RequestBody,
    pub timeouts: &'a Timeouts,
    pub reuse: Reuse,
    pub early_hints: EarlyHints<'a>,
    /// Spares the usual case a reading of the clock.
    pub now: Instant,
}

/// When to give up on the head of a response. It moves as the upload does.
pub(super) struct ResponseDeadline<'a> {
    pub attempt: &'a Attempt<'a>,
    pub sent_at: Instant,
    /// From the end of the upload.
    pub limit: Duration,
}

impl ResponseDeadline<'_> {
    #[inline]
    pub fn poll(&self, alarm: &mut Alarm, cx: &mut Context<'_>) -> Poll<Failure> {
        let (deadline, cause) = match self.attempt.body.upload() {
            None => (self.sent_at + self.limit, Cause::Timeout),
            Some(upload) if upload.is_complete() => {
                (upload.last_moved() + self.limit, Cause::Timeout)
            }
            Some(upload) => match upload.failure() {
                Some(failure) => return Poll::Ready(failure),
                None => upload.watch(self.attempt.timeouts.idle, cx.waker()),
            },
        };
        alarm.poll_until(deadline, cx).map(|()| Failure::new(cause, Delivery::Sent))
    }
}

impl Attempt<'_> {
    /// The client's own failure in place of the one that it caused.
    pub(super) fn explain(&self, failure: Failure) -> Failure {
        match self.body.upload() {
            Some(upload) => upload.explain(failure),
            None => failure,
        }
    }
}
