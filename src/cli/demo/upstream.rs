//! The demo's application, which has sessions of its own and can be killed.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_TYPE, COOKIE, SET_COOKIE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::headers::PLAIN_TEXT;
use crate::rt;

pub(super) const DEAD_FOR: Duration = Duration::from_secs(30);

/// One life of an upstream.
struct Instance {
    name: &'static str,
    /// The cookie that it gives out, which no other life or upstream knows.
    session: String,
    killed: Notify,
}

pub(super) fn start(name: &'static str) -> io::Result<SocketAddr> {
    let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    listener.set_nonblocking(true)?;
    let address = listener.local_addr()?;
    rt::spawn_thread(format!("demo-{name}"), move || async move {
        let mut listener = TcpListener::from_std(listener);
        loop {
            match listener {
                Ok(listener) => live(name, listener).await,
                Err(error) => tracing::warn!(name, %error, "a demo upstream cannot listen"),
            }
            sleep(DEAD_FOR).await;
            listener = TcpListener::bind(address).await;
        }
    })?;
    Ok(address)
}

/// Until it is killed, which cuts every connection.
async fn live(name: &'static str, listener: TcpListener) {
    let session = format!("demo_session={:016x}", fastrand::u64(..));
    let instance = Rc::new(Instance { name, session, killed: Notify::new() });
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Ok((stream, _)) = listener.accept() => {
                connections.spawn_local(instance.clone().serve(stream));
            }
            Some(_) = connections.join_next() => {}
            () = instance.killed.notified() => return,
        }
    }
}

impl Instance {
    async fn serve(self: Rc<Self>, stream: TcpStream) {
        let service = service_fn(async |request| Ok::<_, Infallible>(self.respond(&request)));
        let _ = Builder::new().serve_connection(TokioIo::new(stream), service).await;
    }

    fn respond(&self, request: &Request<Incoming>) -> Response<Full<Bytes>> {
        let (name, headers) = (self.name, request.headers());
        let user = headers.get("x-user-id").map_or(&b"nobody"[..], HeaderValue::as_bytes);
        let user = String::from_utf8_lossy(user);
        let mut cookies = headers.get_all(COOKIE).iter().filter_map(|line| line.to_str().ok());
        let mut response = Response::builder().header(CONTENT_TYPE, PLAIN_TEXT);
        let text = match (request.method(), request.uri().path()) {
            (&Method::POST, "/kill") => {
                // This task writes the response before the listener's runs.
                self.killed.notify_one();
                response = response.header(CONNECTION, "close");
                format!("upstream {name} is dead for {} seconds\n", DEAD_FOR.as_secs())
            }
            (_, "/login") => {
                response = response.header(SET_COOKIE, &self.session);
                format!("{user} has logged in on upstream {name}\n")
            }
            (_, "/account") if cookies.any(|line| line.contains(&self.session)) => {
                format!("{user} is still logged in on upstream {name}\n")
            }
            (_, "/account") => {
                response = response.status(StatusCode::FORBIDDEN);
                format!("{user} has no session on upstream {name}\n")
            }
            _ => format!("{user} is served by upstream {name}\n"),
        };
        response.body(text.into()).unwrap_or_default()
    }
}
