//! A client's connection as its requests see it, and what they tell it in return.

use std::cell::{Cell, OnceCell, RefCell};
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use http::HeaderValue;

use super::forwarded::ip_header;
use super::{Transfer, Tunnel, Worker};
use crate::upstream::{Payload, UploadWatch};

pub(crate) struct Peer {
    pub worker: Rc<Worker>,
    pub ip: IpAddr,
    pub scheme: Scheme,
    pub admission: Admission,
    ip_text: OnceCell<HeaderValue>,
    /// Requests begun so far.
    pub begun: Cell<u64>,
    /// How many of the worker's requests began between this peer's last two.
    pub gap: Cell<u32>,
    pub(super) last_number: Cell<u32>,
    /// Requests not yet fully answered.
    pub open: Cell<u32>,
    /// The latest request's `timeouts.idle`, which also bounds a client that does not read.
    pub idle_limit: Cell<Duration>,
    pub ending: Cell<Ending>,
    /// Woken when the last open request ends, which another task may bring about.
    pub when_idle: Cell<Option<std::task::Waker>>,
    /// Left here with a 101. It refers back to this peer, so it must be taken.
    pub tunnel: Cell<Option<Box<Tunnel>>>,
    /// The same for the rest of a large body.
    pub transfer: RefCell<Option<Box<Transfer>>>,
    body: RefCell<Option<UploadWatch>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scheme {
    Http,
    Https,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    Admitted,
    /// Past `max_connections`, and kept only long enough to be told so.
    TurnedAway,
}

impl Scheme {
    pub(super) fn header(self) -> HeaderValue {
        match self {
            Self::Http => const { HeaderValue::from_static("http") },
            Self::Https => const { HeaderValue::from_static("https") },
        }
    }
}

/// How an HTTP/1 connection has to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Plain,
    /// The client did not ask for the close and may still be sending. Closing on unread data
    /// sends a reset, which can destroy the answer before it is read.
    Linger,
    /// An answer broke off that has no framing to show it.
    Reset,
}

impl Peer {
    pub fn new(worker: Rc<Worker>, ip: IpAddr, scheme: Scheme, admission: Admission) -> Self {
        Self {
            admission,
            when_idle: Cell::new(None),
            scheme,
            tunnel: Cell::new(None),
            transfer: RefCell::new(None),
            worker,
            ip: ip.to_canonical(),
            ip_text: OnceCell::new(),
            begun: Cell::new(0),
            gap: Cell::new(0),
            last_number: Cell::new(0),
            open: Cell::new(0),
            idle_limit: Cell::new(Duration::MAX),
            ending: Cell::new(Ending::Plain),
            body: RefCell::new(None),
        }
    }

    pub(super) fn ip_text(&self) -> &HeaderValue {
        self.ip_text.get_or_init(|| ip_header(self.ip))
    }

    pub(super) fn expect_body(&self, payload: &Payload) {
        self.body.replace(payload.unfinished().map(|upload| upload.watch()));
    }

    #[inline]
    pub fn has_transfer(&self) -> bool {
        self.transfer.borrow().is_some()
    }

    /// True unless some of the latest request's body is still on the wire.
    pub fn body_is_read(&self) -> bool {
        self.body.borrow().as_ref().is_none_or(UploadWatch::is_complete)
    }
}
