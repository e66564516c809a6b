//! One worker's connections to every upstream.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use http::request::Parts;
use http::{Request, Response};
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use super::http1::Http1;
use super::payload::Patience;
use super::reply::Lease;
use super::{Cause, Endpoint, Failure, Payload, Reply};
use crate::config::Timeouts;

/// How many sweeps an unused connection survives.
const IDLE_SWEEPS: u32 = 30;

/// Which connections a request may go over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reuse {
    Any,
    Never,
}

#[derive(Default)]
pub(crate) struct Links {
    /// By the endpoint's address in memory, which each link's `Weak` keeps from being reused.
    links: RefCell<FxHashMap<usize, Rc<Link>>>,
}

pub(super) struct Link {
    endpoint: Weak<Endpoint>,
    /// Most recently used last, so that a surplus ages and is closed.
    idle: RefCell<Vec<Idle>>,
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
        match reuse {
            Reuse::Any => self.idle.borrow_mut().pop().map(|idle| idle.connection),
            Reuse::Never => None,
        }
    }
}

impl Links {
    fn link(&self, endpoint: &Arc<Endpoint>) -> Rc<Link> {
        let fresh =
            || Rc::new(Link { endpoint: Arc::downgrade(endpoint), idle: RefCell::default() });
        self.links.borrow_mut().entry(Arc::as_ptr(endpoint).addr()).or_insert_with(fresh).clone()
    }

    /// One attempt at a request. `now` spares the usual case a reading of the clock.
    pub async fn send(
        &self,
        endpoint: &Arc<Endpoint>,
        head: &Parts,
        payload: &Payload,
        timeouts: &Timeouts,
        reuse: Reuse,
        now: Instant,
    ) -> Result<Response<Reply>, Failure> {
        let link = self.link(endpoint);
        let (mut connection, sent_at) = match link.take(reuse) {
            Some(connection) => (connection, now),
            None => (Box::pin(self.dial(endpoint, now + timeouts.connect)).await?, Instant::now()),
        };
        let patience = Patience { payload, timeouts, sent_at };
        let request = Request::from_parts(head.clone(), payload.body());
        let response = connection.exchange(request, &patience).await?;
        let lease = if payload.unfinished().is_some() || connection.is_writing() {
            Lease::detached(connection.detach())
        } else {
            Lease::Inline(connection, link)
        };
        Ok(response.map(|body| Reply::new(body, lease, payload, timeouts.idle)))
    }

    async fn dial(&self, endpoint: &Endpoint, deadline: Instant) -> Result<Box<Http1>, Failure> {
        let stream = match endpoint.connect(deadline).await {
            Err(failure) if failure.cause == Cause::Shortage && self.shed() => {
                endpoint.connect(deadline).await?
            }
            connected => connected?,
        };
        Http1::handshake(stream).await
    }

    /// Closes every idle connection, to free descriptors. True if there were any.
    pub fn shed(&self) -> bool {
        self.links.borrow().values().map(|link| link.idle.take().len()).sum::<usize>() > 0
    }

    /// Closes connections that are dead, long unused, or to an endpoint that is gone.
    pub fn sweep(&self) {
        self.links.borrow_mut().retain(|_, link| {
            let mut idle = link.idle.borrow_mut();
            idle.retain_mut(|idle| {
                idle.sweeps += 1;
                idle.sweeps <= IDLE_SWEEPS && idle.connection.is_alive()
            });
            link.endpoint.strong_count() > 0 && (!idle.is_empty() || Rc::strong_count(link) > 1)
        });
    }
}
