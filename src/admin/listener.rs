//! The admin listener's connections.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::pending;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::time::{sleep, timeout};

use super::routes::Admin;
use crate::listen::{Handover, Handovers, Listener, Readiness};
use crate::rt::{Socket, Task};

/// One more than this closes the oldest, so stalled clients cannot lock out a scrape.
const MAX_CONNECTIONS: usize = 64;
/// A connection is asked to close at this age, and is cut at twice that.
const LIFETIME: Duration = Duration::from_secs(30);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Connections outlast their listener, so that the reload which closes it gets its response.
pub(crate) async fn serve(mut handovers: Handovers, admin: Admin) {
    let (admin, mut connections) = (Rc::new(admin), VecDeque::new());
    let mut listener: Option<Arc<Listener>> = None;
    loop {
        let accepting = async {
            match &listener {
                Some(listener) => accept(listener, &admin, &mut connections).await,
                None => pending().await,
            }
        };
        tokio::select! {
            biased;
            Some(Handover { mut listeners, done }) = handovers.recv() => {
                listener = listeners.pop().map(|listening| listening.listener);
                drop(done);
            }
            Err(_) = accepting => sleep(ACCEPT_PAUSE).await,
        }
    }
}

async fn accept(
    listener: &Listener,
    admin: &Rc<Admin>,
    connections: &mut VecDeque<Task>,
) -> io::Result<Infallible> {
    let mut readiness = Readiness::of(listener);
    loop {
        let (socket, _) = readiness.then(|| listener.accept()).await?;
        let socket = Socket::adopt(socket, listener.state.family())?;
        connections.retain(|task| !task.is_finished());
        if connections.len() == MAX_CONNECTIONS {
            connections.pop_front();
        }
        connections.push_back(Task::spawn(converse(socket, admin.clone())));
        // Lets a request that has already arrived be served before a flood can displace it.
        tokio::task::yield_now().await;
    }
}

async fn converse(socket: Socket, admin: Rc<Admin>) {
    let limits = admin.live.snapshot.load().process.client;
    let admin = &admin;
    let service = service_fn(|request: http::Request<_>| async move {
        Ok::<_, Infallible>(admin.handle(request.method(), request.uri()).await.map(Full::new))
    });
    let mut connection = std::pin::pin!(
        Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(limits.header_timeout)
            .max_header_size(limits.max_header_bytes)
            .half_close(true)
            .serve_connection(TokioIo::new(socket), service)
    );
    if timeout(LIFETIME, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(LIFETIME, connection).await;
    }
}
