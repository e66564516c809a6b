//! Health probes.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;

use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, HOST, TE, USER_AGENT};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Request, StatusCode};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::events::{Event, Handle, ProbeFailure, ProbeId, Report};
use super::grpc_health;
use crate::config::{HealthCheck, Protocol, SocketAddress, Timeouts};
use crate::pool::Upstream;
use crate::rt::Task;
use crate::transfer::Source;
use crate::upstream::{
    Attempt, Caller, Cause, ClientId, ConnectionPool, Delivery, Endpoint, Failure, RequestBody,
    Reuse, UpstreamResponse, check_connection,
};

/// Bounds the descriptors that probes hold when a large pool stops responding.
const CONCURRENT: usize = 256;
const MAX_GRPC_BYTES: usize = 64 << 10;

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
    pub fn start(&self, upstream: Arc<Upstream>, endpoint: &Endpoint, check: HealthCheck) -> Probe {
        let endpoint = Arc::new(probed_endpoint(endpoint.clone(), &check));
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

fn probed_endpoint(mut endpoint: Endpoint, check: &HealthCheck) -> Endpoint {
    if let Some(port) = check.port {
        for socket in &mut endpoint.sockets {
            if let SocketAddress::Tcp(address) = socket {
                address.set_port(port);
            }
        }
        endpoint.address = endpoint.address.with_port(port);
    }
    let protocol = check.grpc.as_ref().map(|_| Protocol::Http2).or(check.protocol);
    endpoint.protocol = protocol.unwrap_or(endpoint.protocol);
    endpoint.tls.take_if(|_| !check.tls);
    endpoint
}

async fn probe(endpoint: &Arc<Endpoint>, check: &HealthCheck) -> Result<(), ProbeFailure> {
    let deadline = Instant::now() + check.timeout;
    let late = |_| Failure::new(Cause::Timeout, Delivery::Sent);
    match (&check.grpc, &check.path) {
        (Some(service), _) => {
            timeout_at(deadline, check_grpc(endpoint, service, check)).await.map_err(late)?
        }
        (None, Some(path)) => {
            let mut head = head(check.method.clone(), path.clone(), endpoint, check);
            if matches!(check.method, Method::POST | Method::PUT | Method::PATCH) {
                head.headers.insert(CONTENT_LENGTH, 0.into());
            }
            let sent =
                timeout_at(deadline, send(endpoint, &head, &RequestBody::Empty, check)).await;
            let (head, mut body) = sent.map_err(late)??.into_parts();
            // Otherwise the upstream would see a client that left.
            let _ = timeout_at(deadline, body.skim()).await;
            if check.status.contains(head.status) {
                Ok(())
            } else {
                Err(ProbeFailure::Status(head.status))
            }
        }
        (None, None) => Ok(check_connection(endpoint, check.timeout).await?),
    }
}

async fn check_grpc(
    endpoint: &Arc<Endpoint>,
    service: &str,
    check: &HealthCheck,
) -> Result<(), ProbeFailure> {
    let mut head =
        head(Method::POST, PathAndQuery::from_static(grpc_health::PATH), endpoint, check);
    head.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    head.headers.insert(TE, HeaderValue::from_static("trailers"));
    let request = RequestBody::whole(grpc_health::request(service));
    let (head, mut body) = send(endpoint, &head, &request, check).await?.into_parts();
    if head.status != StatusCode::OK {
        return Err(ProbeFailure::Status(head.status));
    }
    let (mut message, mut ending) = (Vec::new(), head.headers);
    while message.len() <= MAX_GRPC_BYTES
        && let Some(frame) = poll_fn(|cx| body.poll_frame(cx)).await
    {
        match frame?.into_data() {
            Ok(data) => message.extend(data),
            Err(frame) => {
                ending = frame.into_trailers().unwrap_or(ending);
                break;
            }
        }
    }
    Ok(grpc_health::judge(&message, &ending)?)
}

fn head(method: Method, path: PathAndQuery, endpoint: &Endpoint, check: &HealthCheck) -> Parts {
    let (mut head, ()) = Request::new(()).into_parts();
    (head.method, head.uri) = (method, path.into());
    head.headers.insert(HOST, check.host.clone().unwrap_or_else(|| endpoint.host_header()));
    head.headers.insert(USER_AGENT, HeaderValue::from_static("ringway-probe"));
    head.headers.insert(CONNECTION, HeaderValue::from_static("close"));
    head.headers.extend(check.headers.clone());
    head
}

/// On a new connection each time, since being able to open one is part of being healthy.
async fn send(
    endpoint: &Arc<Endpoint>,
    head: &Parts,
    body: &RequestBody,
    check: &HealthCheck,
) -> Result<UpstreamResponse, Failure> {
    let timeouts =
        &Timeouts { connect: check.timeout, response: check.timeout, ..Timeouts::default() };
    let (reuse, now) = (Reuse::Never, Instant::now());
    let caller = &Caller::new(&ClientId::default());
    let attempt = Attempt { endpoint, caller, head, body, timeouts, reuse, early_hints: None, now };
    ConnectionPool::default().send(&attempt).await
}
