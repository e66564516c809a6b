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
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::routes::Admin;
use crate::listen::{Handover, Handovers, Listener, Readiness};
use crate::rt::{Socket, Task};

/// One more than this closes the oldest, so stalled clients cannot lock out a scrape.
const MAX_CONNECTIONS: usize = 64;
/// A connection is asked to close at this age, and is cut at twice that.
const LIFETIME: Duration = Duration::from_secs(30);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A connection outlasts its listener by one response, so that the reload which closes it gets its own.
pub(crate) async fn serve(mut handovers: Handovers, admin: Admin) {
    let (admin, mut connections) = (Rc::new(admin), VecDeque::new());
    let mut listener: Option<Arc<Listener>> = None;
    let closed = watch::Sender::new(());
    loop {
        let accepting = async {
            match &listener {
                Some(listener) => accept(listener, &admin, &closed, &mut connections).await,
                None => pending().await,
            }
        };
        tokio::select! {
            biased;
            Some(Handover { mut listeners, done }) = handovers.recv() => {
                let next = listeners.pop().map(|listening| listening.listener);
                if next.as_ref().map(Arc::as_ptr) != listener.as_ref().map(Arc::as_ptr) {
                    closed.send_replace(());
                }
                listener = next;
                drop(done);
            }
            Err(_) = accepting => sleep(ACCEPT_PAUSE).await,
        }
    }
}

async fn accept(
    listener: &Listener,
    admin: &Rc<Admin>,
    closed: &watch::Sender<()>,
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
        connections.push_back(Task::spawn(converse(socket, admin.clone(), closed.subscribe())));
        // Lets a request that has already arrived be served before a flood can displace it.
        tokio::task::yield_now().await;
    }
}

async fn converse(socket: Socket, admin: Rc<Admin>, mut closed: watch::Receiver<()>) {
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
    tokio::select! {
        _ = connection.as_mut() => return,
        _ = timeout(LIFETIME, closed.changed()) => {}
    }
    connection.as_mut().graceful_shutdown();
    let _ = timeout(LIFETIME, connection).await;
}
