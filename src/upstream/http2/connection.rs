//! The HTTP/2 connections to one upstream, and a stream's place on one.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use h2::client::SendRequest;
use slab::Slab;
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout_at};

use super::handshake::{MAX_STREAMS, Session};
use super::sharing::Demand;
use crate::rt::Stream;
use crate::transfer::DataFrame;
use crate::upstream::attempt::{Attempt, Owner};
use crate::upstream::failure::{Cause, Delivery, Failure};

/// Servers take many resets for an attack and close the connection, at 200 in Netty's case. After
/// this many it takes no new streams, so even with those that are open it stays below that.
const MAX_CANCELLED: u32 = 64;

#[derive(Default)]
pub(in crate::upstream) struct SharedConnections {
    connections: RefCell<Vec<Rc<Connection>>>,
    /// The upstream's limit on streams, as it was last seen.
    stream_limit: Cell<Option<usize>>,
}

/// Streams join it while it is still being opened, so a burst of requests opens just enough.
struct Connection {
    session: OnceCell<Result<RefCell<Session>, Failure>>,
    streams: RefCell<Slab<Demand>>,
    /// Set once it has carried a sign-in.
    owner: RefCell<Option<Owner>>,
    standing: Cell<Standing>,
    cancelled: Cell<u32>,
    /// It is not used again if it has been without streams until then.
    keep_until: Cell<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    New,
    /// It has carried a response, so a close now may be no more than old age.
    Proven,
    /// It takes no more streams.
    Retired,
}

impl Connection {
    /// How many streams it may have in all. `unknown` stands in until the upstream has said.
    fn stream_limit(&self, unknown: usize) -> usize {
        let Some(opened) = self.session.get() else { return unknown };
        let Ok(session) = opened else { return 0 };
        let sender = &mut session.borrow_mut().sender;
        // It fails from the moment of a GOAWAY.
        match sender.poll_ready(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Err(_)) => 0,
            _ => sender.current_max_send_streams().min(MAX_STREAMS),
        }
    }

    fn is_wanted(&self, now: Instant) -> bool {
        self.standing.get() != Standing::Retired
            && (now < self.keep_until.get() || !self.streams.borrow().is_empty())
    }

    fn takes(&self, demand: &Demand, now: Instant, usual_limit: usize) -> bool {
        let streams = self.streams.borrow();
        self.is_wanted(now)
            && self
                .owner
                .borrow()
                .as_ref()
                .is_none_or(|owner| owner.number() == demand.client.number())
            && demand.fits(streams.iter().map(|(_, other)| other))
            && streams.len() < self.stream_limit(usual_limit)
    }
}

impl SharedConnections {
    /// A place on an open connection. `connect` is called if that takes a new one.
    pub(super) async fn slot(
        &self,
        attempt: &Attempt<'_>,
        connect: impl AsyncFn(Instant) -> Result<Stream, Failure>,
    ) -> Result<Slot, Failure> {
        let (demand, deadline) = (Demand::of(attempt), attempt.now + attempt.timeouts.connect);
        let late = |_| Failure::new(Cause::ConnectTimeout, Delivery::Unsent);
        let open =
            || Box::pin(async { Session::start(connect(deadline).await?).await.map(RefCell::new) });
        loop {
            let slot = self.join(&demand, attempt);
            let connection = &*slot.connection;
            if connection.session.initialized() {
                return Ok(slot);
            }
            let opened = timeout_at(deadline, connection.session.get_or_init(open)).await;
            opened.map_err(late)?.as_ref().map_err(Failure::clone)?;
            let limit = connection.stream_limit(0);
            // With no room at all it has been closed already, which sending on it will show.
            if limit == 0 {
                return Ok(slot);
            }
            self.stream_limit.set(Some(limit));
            if connection.streams.borrow().len() <= limit {
                return Ok(slot);
            }
        }
    }

    fn join(&self, demand: &Demand, attempt: &Attempt<'_>) -> Slot {
        let mut connections = self.connections.borrow_mut();
        let usual_limit = self.stream_limit.get().unwrap_or(MAX_STREAMS);
        let usable =
            || connections.iter().filter(|each| each.takes(demand, attempt.now, usual_limit));
        // A client that has signed in stays on its own connection.
        let own = connections.iter().find(|each| {
            each.owner.borrow().is_some() && each.takes(demand, attempt.now, usual_limit)
        });
        let connection = own.or_else(|| usable().next()).cloned().unwrap_or_else(|| {
            let connection = Rc::new(Connection {
                session: OnceCell::new(),
                streams: RefCell::default(),
                owner: RefCell::new(None),
                standing: Cell::new(Standing::New),
                cancelled: Cell::new(0),
                keep_until: Cell::new(attempt.now),
            });
            connections.push(connection.clone());
            connection
        });
        if attempt.caller.signs_in {
            connection.owner.replace(Some(demand.client.clone()));
        }
        let key = connection.streams.borrow_mut().insert(demand.clone());
        Slot { connection, key, keepalive: attempt.timeouts.keepalive }
    }

    /// Lets go of those that are closed, expired or whose owner has left. True if any remain.
    pub fn sweep(&self, now: Instant) -> bool {
        let mut connections = self.connections.borrow_mut();
        connections.retain(|connection| {
            let is_orphan = connection.owner.borrow().as_ref().is_some_and(Owner::has_left);
            connection.is_wanted(now) && !is_orphan && connection.stream_limit(1) > 0
        });
        !connections.is_empty()
    }
}

/// One stream's place on a connection.
pub(super) struct Slot {
    connection: Rc<Connection>,
    key: usize,
    keepalive: Duration,
}

impl Slot {
    pub fn sender(&self) -> Option<SendRequest<DataFrame>> {
        Some(self.connection.session.get()?.as_ref().ok()?.borrow().sender.clone())
    }

    pub fn is_proven(&self) -> bool {
        self.connection.standing.get() != Standing::New
    }

    pub fn note_response(&self) {
        if !self.is_proven() {
            self.connection.standing.set(Standing::Proven);
        }
    }

    pub fn note_cancelled(&self) {
        self.connection.cancelled.update(|count| count + 1);
        if self.connection.cancelled.get() >= MAX_CANCELLED {
            self.retire_connection();
        }
    }

    pub fn retire_connection(&self) {
        self.connection.standing.set(Standing::Retired);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.connection.streams.borrow_mut().try_remove(self.key);
        self.connection.keep_until.set(Instant::now() + self.keepalive);
    }
}
