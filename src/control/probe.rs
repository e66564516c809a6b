//! Health probes.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use http::header::{CONNECTION, HOST, USER_AGENT};
use http::uri::PathAndQuery;
use http::{HeaderValue, Request};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until, timeout};

use super::events::{Event, Handle, ProbeFailure, ProbeId, Report};
use crate::config::{HealthCheck, Timeouts};
use crate::pool::Upstream;
use crate::rt::Task;
use crate::upstream::{
    Attempt, Caller, Cause, ClientId, ConnectionPool, Delivery, Endpoint, Failure, RequestBody,
    Reuse, UpstreamResponse, check_connection,
};

/// Bounds the descriptors that probes hold when a large pool stops responding.
const CONCURRENT: usize = 256;

/// Probing stops when this is dropped.
pub(super) struct Probe {
    pub id: ProbeId,
    _task: Task,
}

pub(super) struct Prober {
    control: Handle,
    slots: Rc<Semaphore>,
    started: Cell<u64>,
}

impl Prober {
    pub fn new(control: Handle) -> Self {
        Self { control, slots: Rc::new(Semaphore::new(CONCURRENT)), started: Cell::new(0) }
    }

    /// The first probe goes at once.
    pub fn start(
        &self,
        upstream: Arc<Upstream>,
        endpoint: Arc<Endpoint>,
        check: HealthCheck,
    ) -> Probe {
        let id = ProbeId(self.started.replace(self.started.get() + 1));
        let (control, slots) = (self.control.clone(), self.slots.clone());
        // Steps of the golden ratio spread any number of upstreams evenly over the interval.
        let phase = 1.0 - (id.0 as f64 * 0.618_033_988_749_895).fract();
        let mut wait = check.interval.mul_f64(phase);
        let task = Task::spawn(async move {
            let mut due = Instant::now();
            loop {
                let slot = slots.acquire().await;
                let result = Box::pin(probe(&endpoint, &check)).await;
                drop(slot);
                if !matches!(&result, Err(ProbeFailure::Exchange(f)) if f.cause == Cause::Shortage)
                {
                    let report = Report { upstream: upstream.clone(), id, result };
                    let _ = control.0.send(Event::Probed(report)).await;
                }
                due += std::mem::replace(&mut wait, check.interval);
                // Turns that were missed are skipped, which keeps the phase.
                while due < Instant::now() {
                    due += check.interval;
                }
                sleep_until(due).await;
            }
        });
        Probe { id, _task: task }
    }
}

async fn probe(endpoint: &Arc<Endpoint>, check: &HealthCheck) -> Result<(), ProbeFailure> {
    let Some(path) = &check.path else {
        return Ok(check_connection(endpoint, check.timeout).await?);
    };
    let deadline = Instant::now() + check.timeout;
    let late = |_| Failure::new(Cause::Timeout, Delivery::Sent);
    let response = timeout(check.timeout, get(endpoint, path, check)).await.map_err(late)??;
    let (head, mut body) = response.into_parts();
    // Otherwise the upstream would see a client that left.
    let _ = tokio::time::timeout_at(deadline, body.skim()).await;
    if check.status.contains(head.status) { Ok(()) } else { Err(ProbeFailure::Status(head.status)) }
}

async fn get(
    endpoint: &Arc<Endpoint>,
    path: &PathAndQuery,
    check: &HealthCheck,
) -> Result<UpstreamResponse, Failure> {
    let (mut head, ()) = Request::new(()).into_parts();
    head.uri = path.clone().into();
    head.headers.insert(HOST, check.host.clone().unwrap_or_else(|| endpoint.host_header()));
    head.headers.insert(USER_AGENT, HeaderValue::from_static("ringway-probe"));
    head.headers.insert(CONNECTION, HeaderValue::from_static("close"));
    let timeouts =
        Timeouts { connect: check.timeout, response: check.timeout, ..Timeouts::default() };
    // A new connection each time, since being able to open one is part of being healthy.
    let (body, reuse, now) = (&RequestBody::Empty, Reuse::Never, Instant::now());
    let caller = &Caller { connection: ClientId::default().owner(), signs_in: false };
    let attempt = Attempt {
        endpoint,
        caller,
        head: &head,
        body,
        timeouts: &timeouts,
        reuse,
        early_hints: None,
        now,
    };
    ConnectionPool::default().send(&attempt).await
}
