//! The admin listener's connections.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use http_body_util::Full;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use super::routes::Admin;
use crate::rt::Task;

/// One more than this closes the oldest, so stalled clients cannot lock out a scrape.
const MAX_CONNECTIONS: usize = 64;
/// A connection is asked to close at this age, and is cut at twice that.
const LIFETIME: Duration = Duration::from_secs(30);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(crate) async fn serve(listener: TcpListener, admin: Admin) {
    let admin = Rc::new(admin);
    let mut connections: VecDeque<Task> = VecDeque::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        connections.retain(|task| !task.is_finished());
        if connections.len() == MAX_CONNECTIONS {
            connections.pop_front();
        }
        connections.push_back(Task::spawn(converse(stream, admin.clone())));
        // Lets a request that has already arrived be served before a flood can displace it.
        tokio::task::yield_now().await;
    }
}

async fn converse(stream: TcpStream, admin: Rc<Admin>) {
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
            .serve_connection(TokioIo::new(stream), service)
    );
    if timeout(LIFETIME, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(LIFETIME, connection).await;
    }
}
