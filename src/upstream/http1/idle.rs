//! The HTTP/1 connections to one upstream that are waiting for a request.

use std::cell::RefCell;
use std::rc::Rc;

use bytes::BytesMut;
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use crate::rt::{Alarm, Hangup, Stream};
use crate::upstream::attempt::{Owner, Reuse};

/// Most recently used last, so that a surplus ages and is closed.
type Stack = Vec<(PooledConnection, Instant)>;

/// Shared, since an upload may go on while the response is read.
pub(super) type SharedTransport = Rc<RefCell<Transport>>;

pub(super) struct Transport {
    pub stream: Stream,
    /// Stays with the connection, so that a request creates no timer.
    pub alarm: Alarm,
}

#[derive(Default)]
pub(in crate::upstream) struct IdleConnections {
    shared: RefCell<Stack>,
    /// By their owner's number.
    private: RefCell<FxHashMap<usize, Stack>>,
}

pub(in crate::upstream) struct PooledConnection {
    pub(super) transport: SharedTransport,
    /// Whom the upstream takes every request on it to be from, once it has carried a sign-in.
    pub owner: Option<Owner>,
    /// It has been idle, so the upstream is within its rights to have closed it.
    pub is_reused: bool,
    /// Its last response was one to splice, so the next may well be too.
    pub(super) had_long_body: bool,
}

impl PooledConnection {
    pub fn new(stream: Stream) -> Self {
        let transport = Rc::new(RefCell::new(Transport { stream, alarm: Alarm::default() }));
        Self { transport, owner: None, is_reused: false, had_long_body: true }
    }

    /// False if the reactor has seen the upstream close it or send something.
    pub(super) fn is_quiet(&self) -> bool {
        self.transport.borrow_mut().stream.is_quiet()
    }

    /// Also sees a close that the reactor has not reported yet.
    pub(super) fn is_surely_open(&self) -> bool {
        !matches!(self.transport.borrow_mut().stream.socket().hangup(), Hangup::Fin | Hangup::Reset)
    }
}

impl IdleConnections {
    pub(super) fn keep(&self, mut connection: PooledConnection, until: Instant) {
        connection.is_reused = true;
        // Though empty, it can be the end of a whole read buffer.
        connection.transport.borrow_mut().stream.unread = BytesMut::new();
        match connection.owner.as_ref().map(Owner::number) {
            None => self.shared.borrow_mut().push((connection, until)),
            Some(owner) => {
                self.private.borrow_mut().entry(owner).or_default().push((connection, until))
            }
        }
    }

    /// One of the client's own if it has any.
    pub fn take(&self, client: &Owner, reuse: Reuse, now: Instant) -> Option<PooledConnection> {
        let take_from = |stack: &mut Stack| {
            let usable = |(connection, until): &(PooledConnection, Instant)| {
                now < *until && (reuse == Reuse::Any || connection.is_surely_open())
            };
            std::iter::from_fn(|| stack.pop()).find(usable).map(|(connection, _)| connection)
        };
        if reuse == Reuse::Never {
            return None;
        }
        let own = self.private.borrow_mut().get_mut(&client.number()).and_then(take_from);
        own.or_else(|| take_from(&mut self.shared.borrow_mut()))
    }

    /// Closes the connections that belong to nobody. True if there were any.
    pub fn shed(&self) -> bool {
        !self.shared.take().is_empty()
    }

    /// Closes those that are dead, expired or whose owner has left.
    /// True if any remain.
    pub fn sweep(&self, now: Instant) -> bool {
        let sweep = |stack: &mut Stack| {
            stack.retain_mut(|(connection, until)| {
                let is_orphan = connection.owner.as_ref().is_some_and(Owner::has_left);
                now < *until && !is_orphan && connection.is_quiet()
            });
            !stack.is_empty()
        };
        let mut private = self.private.borrow_mut();
        private.retain(|_, stack| sweep(stack));
        sweep(&mut self.shared.borrow_mut()) || !private.is_empty()
    }
}
