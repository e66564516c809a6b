//! One worker's connections to every upstream.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use http::header::UPGRADE;
use http::request::Parts;
use http::{Response, StatusCode};
use rustc_hash::FxHashMap;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};

use super::http1::{Http1, Switched};
use super::http2::{self, Http2, Slot};
use super::payload::Patience;
use super::reply::Lease;
use super::{Cause, Delivery, Endpoint, Failure, Payload, Reply};
use crate::config::{Protocol, Timeouts};
use crate::rt::{Alarm, Pipe, Stream};

/// How many sweeps an unused connection survives.
const IDLE_SWEEPS: u32 = 30;

/// Which connections a request may go over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reuse {
    Any,
    /// The request could not be sent again, so it is worth a system call to see that an idle
    /// connection is still open.
    Checked,
    Never,
}

/// One attempt at a request, whose head is in HTTP/1.1's form whatever the upstream speaks.
#[derive(Clone, Copy)]
pub(crate) struct Attempt<'a> {
    pub endpoint: &'a Arc<Endpoint>,
    pub head: &'a Parts,
    pub payload: &'a Payload,
    pub timeouts: &'a Timeouts,
    pub reuse: Reuse,
    /// Spares the usual case a reading of the clock.
    pub now: Instant,
}

#[derive(Default)]
pub(crate) struct Links {
    /// By the endpoint's address in memory, which each link's `Weak` keeps from being reused.
    links: RefCell<FxHashMap<usize, Rc<Link>>>,
}

#[derive(Default)]
pub(super) struct Link {
    endpoint: Weak<Endpoint>,
    /// Most recently used last, so that a surplus ages and is closed.
    idle: RefCell<Vec<Idle>>,
    shared: RefCell<Vec<Rc<Http2>>>,
    /// Held while an HTTP/2 connection is opened, so that a burst of requests shares it.
    dialling: Mutex<()>,
}

struct Idle {
    connection: Box<Http1>,
    sweeps: u32,
}

impl Link {
    pub fn keep(&self, mut connection: Box<Http1>) {
        if connection.retain() {
            self.idle.borrow_mut().push(Idle { connection, sweeps: 0 });
        }
    }

    fn take(&self, reuse: Reuse) -> Option<Box<Http1>> {
        let mut idle = self.idle.borrow_mut();
        let mut newest = std::iter::from_fn(|| idle.pop()).map(|idle| idle.connection);
        match reuse {
            Reuse::Any => newest.next(),
            Reuse::Checked => newest.find(|connection| connection.is_surely_open()),
            Reuse::Never => None,
        }
    }

    /// A connection that was closed under a request no longer counts as open, so even
    /// [`Reuse::Never`] can share what is left.
    fn slot(&self) -> Option<Slot> {
        self.shared.borrow().iter().find(|connection| connection.has_room()).map(Http2::slot)
    }
}

impl Links {
    fn link(&self, endpoint: &Arc<Endpoint>) -> Rc<Link> {
        let fresh = || Rc::new(Link { endpoint: Arc::downgrade(endpoint), ..Link::default() });
        self.links.borrow_mut().entry(Arc::as_ptr(endpoint).addr()).or_insert_with(fresh).clone()
    }

    pub async fn send(&self, attempt: &Attempt<'_>) -> Result<Response<Reply>, Failure> {
        let link = self.link(attempt.endpoint);
        // HTTP/2 has no Upgrade.
        if attempt.endpoint.protocol == Protocol::Http2
            && !attempt.head.headers.contains_key(UPGRADE)
        {
            return Box::pin(self.send_http2(link, attempt)).await;
        }
        let (mut connection, sent_at) = match link.take(attempt.reuse) {
            Some(connection) => (connection, attempt.now),
            None => (Box::pin(self.dial_http1(attempt)).await?, Instant::now()),
        };
        let Attempt { payload, timeouts, .. } = *attempt;
        let patience = Patience { payload, timeouts, sent_at };
        let request = payload.request(attempt.head, Protocol::Http1);
        // An HTTP/2 upstream need not speak HTTP/1 as well.
        let is_guess = attempt.endpoint.protocol == Protocol::Http2;
        let response = connection
            .exchange(request, &patience)
            .await
            .map_err(|failure| failure.excused_if(is_guess))?;
        let lease = if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let switched =
                |(stream, leftover)| Box::new(Switched { stream, leftover, idle: timeouts.tunnel });
            connection.into_stream().map(switched).map_or(Lease::Ended, Lease::Switched)
        } else if payload.unfinished().is_some() || connection.is_writing() {
            Lease::detached(connection.detach())
        } else {
            Lease::Inline(connection, link)
        };
        Ok(response.map(|body| Reply::new(body, lease, payload, timeouts.idle)))
    }

    async fn send_http2(
        &self,
        link: Rc<Link>,
        attempt: &Attempt<'_>,
    ) -> Result<Response<Reply>, Failure> {
        let Attempt { endpoint, payload, timeouts, .. } = *attempt;
        let mut slot = match link.slot() {
            Some(slot) => slot,
            None => {
                let deadline = attempt.now + timeouts.connect;
                let late = |_| Failure::new(Cause::ConnectTimeout, Delivery::Unsent);
                timeout_at(deadline, Box::pin(self.dial_http2(&link, endpoint, deadline)))
                    .await
                    .map_err(late)??
            }
        };
        let mut request = payload.request(attempt.head, Protocol::Http2);
        http2::convert(&mut request, endpoint);
        let (patience, mut alarm) =
            (Patience { payload, timeouts, sent_at: Instant::now() }, Alarm::default());
        // The upload has a task of its own, which would go on after a failure or a client's leaving.
        let abandon = payload.cancel_on_drop();
        let response = slot.exchange(request, &patience, &mut alarm).await?;
        abandon.disarm();
        slot.upload = payload.unfinished().cloned();
        let lease = Lease::stream(slot, alarm);
        Ok(response.map(|body| Reply::new(body, lease, payload, timeouts.idle)))
    }

    async fn dial_http1(&self, attempt: &Attempt<'_>) -> Result<Box<Http1>, Failure> {
        let deadline = attempt.now + attempt.timeouts.connect;
        let is_guess = attempt.endpoint.protocol == Protocol::Http2;
        let stream = self.connect(attempt.endpoint, Protocol::Http1, deadline).await;
        let stream = stream.map_err(|failure| {
            let refused_alpn = is_guess && failure.cause == Cause::Tls;
            failure.excused_if(refused_alpn)
        })?;
        Http1::handshake(stream, attempt.endpoint.header_case).await
    }

    async fn dial_http2(
        &self,
        link: &Link,
        endpoint: &Endpoint,
        deadline: Instant,
    ) -> Result<Slot, Failure> {
        let _turn = link.dialling.lock().await;
        if let Some(slot) = link.slot() {
            return Ok(slot);
        }
        let connection =
            Http2::handshake(self.connect(endpoint, Protocol::Http2, deadline).await?).await?;
        let mut shared = link.shared.borrow_mut();
        shared.retain(|connection| connection.is_open());
        shared.push(connection.clone());
        Ok(connection.slot())
    }

    async fn connect(
        &self,
        endpoint: &Endpoint,
        protocol: Protocol,
        deadline: Instant,
    ) -> Result<Stream, Failure> {
        match endpoint.connect(protocol, deadline).await {
            Err(failure) if failure.cause == Cause::Shortage && self.shed() => {
                endpoint.connect(protocol, deadline).await
            }
            connected => connected,
        }
    }

    /// Closes every idle HTTP/1 connection, to free descriptors. True if there were any.
    pub fn shed(&self) -> bool {
        self.links.borrow().values().map(|link| link.idle.take().len()).sum::<usize>() > 0
    }

    /// Closes connections that are dead, long unused, or to an endpoint that is gone.
    pub fn sweep(&self) {
        Pipe::close_spares();
        self.links.borrow_mut().retain(|_, link| {
            let (mut idle, mut shared) = (link.idle.borrow_mut(), link.shared.borrow_mut());
            idle.retain_mut(|idle| {
                idle.sweeps += 1;
                idle.sweeps <= IDLE_SWEEPS && idle.connection.is_alive()
            });
            shared.retain(|connection| {
                connection.idle_sweeps.update(|sweeps| sweeps + u32::from(connection.is_idle()));
                connection.idle_sweeps.get() <= IDLE_SWEEPS && connection.is_open()
            });
            let in_use = !idle.is_empty() || !shared.is_empty() || Rc::strong_count(link) > 1;
            in_use && link.endpoint.strong_count() > 0
        });
    }
}
