//! One worker's connections to every upstream.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use http::header::UPGRADE;
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use super::attempt::{Attempt, ResponseDeadline};
use super::body::{Connection, UpstreamBody, UpstreamResponse};
use super::endpoint::Endpoint;
use super::failure::{Blame, Cause, Failure};
use super::http1::{self, IdleConnections, PooledConnection};
use super::http2::{self, SharedConnections};
use crate::config::Protocol;
use crate::heads::ResponseParser;
use crate::rt::Stream;

#[derive(Default)]
pub(crate) struct ConnectionPool {
    /// By the endpoint's address in memory, which each entry's `Weak` keeps from being reused.
    by_endpoint: RefCell<FxHashMap<usize, Connections>>,
    parser: ResponseParser,
}

#[derive(Default)]
struct Connections {
    endpoint: Weak<Endpoint>,
    http1: Rc<IdleConnections>,
    http2: Rc<SharedConnections>,
}

impl ConnectionPool {
    fn of<T>(&self, endpoint: &Arc<Endpoint>, kind: impl FnOnce(&Connections) -> &Rc<T>) -> Rc<T> {
        let none = || Connections { endpoint: Arc::downgrade(endpoint), ..Connections::default() };
        let mut by_endpoint = self.by_endpoint.borrow_mut();
        kind(by_endpoint.entry(Arc::as_ptr(endpoint).addr()).or_insert_with(none)).clone()
    }

    pub async fn send(&self, attempt: &Attempt<'_>) -> Result<UpstreamResponse, Failure> {
        let is_http2 = attempt.endpoint.protocol == Protocol::Http2;
        if is_http2 && !attempt.head.headers.contains_key(UPGRADE) {
            return Box::pin(self.send_http2(attempt)).await;
        }
        // HTTP/2 has no Upgrade, and an HTTP/2 upstream need not speak HTTP/1 as well.
        self.send_http1(attempt).await.map_err(|failure| match failure.cause {
            Cause::Refused | Cause::Unreachable | Cause::ConnectTimeout => failure,
            _ if is_http2 => failure.blamed(Blame::Counted),
            _ => failure,
        })
    }

    async fn send_http1(&self, attempt: &Attempt<'_>) -> Result<UpstreamResponse, Failure> {
        let idle = self.of(attempt.endpoint, |connections| &connections.http1);
        let (connection, sent_at) =
            match idle.take(&attempt.caller.connection, attempt.reuse, attempt.now) {
                Some(connection) => (connection, attempt.now),
                None => {
                    let deadline = attempt.now + attempt.timeouts.connect;
                    let stream =
                        Box::pin(self.connect(attempt.endpoint, Protocol::Http1, deadline));
                    (PooledConnection::new(stream.await?), Instant::now())
                }
            };
        let deadline = ResponseDeadline { attempt, sent_at, limit: attempt.timeouts.response };
        let wrap = |body, length, uploading| {
            UpstreamBody::new(Connection::Http1(body), length, uploading, attempt)
        };
        http1::exchange(connection, &idle, &self.parser, &deadline, wrap).await
    }

    async fn send_http2(&self, attempt: &Attempt<'_>) -> Result<UpstreamResponse, Failure> {
        let shared = self.of(attempt.endpoint, |connections| &connections.http2);
        let connect =
            async |deadline| self.connect(attempt.endpoint, Protocol::Http2, deadline).await;
        let response = http2::exchange(&shared, attempt, connect).await?;
        Ok(response.map(|(body, length, uploading)| {
            UpstreamBody::new(Connection::Http2(body), length, uploading, attempt)
        }))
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

    /// Closes idle HTTP/1 connections, to free descriptors. True if there were any.
    pub fn shed(&self) -> bool {
        self.by_endpoint.borrow().values().filter(|each| each.http1.shed()).count() > 0
    }

    /// Closes connections that are dead, long unused, or to an endpoint that is gone.
    pub fn sweep(&self) {
        let now = Instant::now();
        self.by_endpoint.borrow_mut().retain(|_, Connections { endpoint, http1, http2 }| {
            let has_any = http1.sweep(now) | http2.sweep(now);
            let is_in_use = Rc::strong_count(http1) > 1 || Rc::strong_count(http2) > 1;
            (has_any || is_in_use) && endpoint.strong_count() > 0
        });
    }
}
