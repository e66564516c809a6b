//! Clients and upstreams for HTTP/2 and TLS. They run on the test's own tokio runtime.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use h2::client::SendRequest;
use h2::server::SendResponse;
use h2::{RecvStream, SendStream};
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{PATIENCE, Ringway};

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Http1,
    Http2,
}

impl Protocol {
    pub fn alpn(self) -> Vec<Vec<u8>> {
        vec![if self == Self::Http2 { b"h2".to_vec() } else { b"http/1.1".to_vec() }]
    }
}

/// Runs a test's future, and fails it if it hangs. The test's own thread may block.
pub fn run(test: impl Future<Output = ()>) {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    runtime
        .block_on(async { tokio::time::timeout(2 * PATIENCE, test).await.expect("the test hung") });
}

pub async fn tls_connect(
    address: SocketAddr,
    name: &str,
    config: rustls::ClientConfig,
) -> std::io::Result<tokio_rustls::client::TlsStream<TcpStream>> {
    let stream = TcpStream::connect(address).await?;
    TlsConnector::from(Arc::new(config)).connect(name.to_owned().try_into().unwrap(), stream).await
}

/// One request on a connection of its own.
pub async fn post(io: Box<dyn Io>, protocol: Protocol, body: Vec<u8>) -> Response<Bytes> {
    let (io, body) = (TokioIo::new(io), Full::new(Bytes::from(body)));
    let response = if protocol == Protocol::Http2 {
        let (mut sender, connection) =
            hyper::client::conn::http2::handshake(TokioExecutor::new(), io).await.unwrap();
        tokio::spawn(connection);
        sender.send_request(Request::post("http://app.test/").body(body).unwrap()).await
    } else {
        let (mut sender, connection) = hyper::client::conn::http1::handshake(io).await.unwrap();
        tokio::spawn(connection);
        sender.send_request(Request::post("/").header("host", "app.test").body(body).unwrap()).await
    };
    let (head, body) = response.unwrap().into_parts();
    Response::from_parts(head, body.collect().await.unwrap().to_bytes())
}

async fn listen<F: Future<Output = ()> + Send + 'static>(
    serve: impl Fn(TcpStream) -> F + Send + 'static,
) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            stream.set_nodelay(true).unwrap();
            tokio::spawn(serve(stream));
        }
    });
    address
}

/// Responds with the request's body and headers, and its version and target in `x-line`.
pub async fn mirror(protocol: Protocol, tls: Option<rustls::ServerConfig>) -> SocketAddr {
    let tls = tls.map(|mut config| {
        config.alpn_protocols = protocol.alpn();
        TlsAcceptor::from(Arc::new(config))
    });
    let service = service_fn(|request: Request<hyper::body::Incoming>| async {
        let (head, body) = request.into_parts();
        let mut response = Response::new(Full::new(body.collect().await.unwrap().to_bytes()));
        *response.headers_mut() = head.headers;
        response
            .headers_mut()
            .insert("x-line", format!("{:?} {}", head.version, head.uri).parse().unwrap());
        Ok::<_, Infallible>(response)
    });
    listen(move |stream| {
        let tls = tls.clone();
        async move {
            let io: Box<dyn Io> = match tls {
                Some(tls) => match tls.accept(stream).into_fallible().await {
                    Ok(stream) => Box::new(stream),
                    Err(_) => return,
                },
                None => Box::new(stream),
            };
            let io = TokioIo::new(io);
            let _ = if protocol == Protocol::Http2 {
                let mut builder = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
                builder.max_header_list_size(1 << 20).serve_connection(io, service).await
            } else {
                hyper::server::conn::http1::Builder::new().serve_connection(io, service).await
            };
        }
    })
    .await
}

/// An HTTP/2 upstream whose test works with frames.
pub struct FrameOrigin {
    pub address: SocketAddr,
    connections: Arc<AtomicUsize>,
}

#[derive(Clone, Copy)]
pub struct Habits {
    pub max_streams: u32,
    /// Sends GOAWAY after this many requests on a connection.
    pub retire_after: usize,
}

impl Default for Habits {
    fn default() -> Self {
        Self { max_streams: 100, retire_after: usize::MAX }
    }
}

impl FrameOrigin {
    pub async fn start<F: Future<Output = ()> + Send + 'static>(
        habits: Habits,
        handler: impl Fn(Request<RecvStream>, SendResponse<Bytes>) -> F + Clone + Send + 'static,
    ) -> Self {
        let connections = Arc::new(AtomicUsize::new(0));
        let counter = connections.clone();
        let address = listen(move |stream| {
            counter.fetch_add(1, Ordering::Relaxed);
            let handler = handler.clone();
            async move {
                let mut builder = h2::server::Builder::new();
                builder.max_concurrent_streams(habits.max_streams);
                let Ok(mut connection) = builder.handshake(stream).await else { return };
                for served in 1.. {
                    let Some(Ok((request, respond))) = connection.accept().await else { return };
                    tokio::spawn(handler(request, respond));
                    if served == habits.retire_after {
                        connection.graceful_shutdown();
                    }
                }
            }
        });
        Self { address: address.await, connections }
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::Relaxed)
    }

    pub fn proxy(&self, lines: &[&str]) -> Ringway {
        let upstreams = format!("upstreams: [{}]", self.address);
        Ringway::start(
            &[&[&upstreams, "protocol: http2", "health: off", "workers: 1"], lines].concat(),
        )
    }
}

/// An HTTP/2 client by prior knowledge.
#[derive(Clone)]
pub struct FrameClient(pub SendRequest<Bytes>);

impl FrameClient {
    pub async fn connect(proxy: &Ringway) -> Self {
        let stream = TcpStream::connect(proxy.addresses[0]).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let mut builder = h2::client::Builder::new();
        let (sender, connection) =
            builder.initial_connection_window_size(1 << 30).handshake(stream).await.unwrap();
        tokio::spawn(connection);
        Self(sender)
    }

    /// Sends the head of a POST.
    pub async fn open(
        &self,
        headers: &[(&str, &str)],
    ) -> (h2::client::ResponseFuture, SendStream<Bytes>) {
        self.0.clone().ready().await.unwrap().send_request(request("POST", headers), false).unwrap()
    }

    pub async fn get(&self, headers: &[(&str, &str)]) -> Result<Response<RecvStream>, h2::Error> {
        self.0.clone().ready().await?.send_request(request("GET", headers), true)?.0.await
    }
}

fn request(method: &str, headers: &[(&str, &str)]) -> Request<()> {
    let builder = Request::builder().method(method).uri("http://app.test:81/a?b");
    headers
        .iter()
        .fold(builder, |builder, (name, value)| builder.header(*name, *value))
        .body(())
        .unwrap()
}

pub async fn read_all(body: &mut RecvStream) -> Result<(Vec<u8>, HeaderMap), h2::Error> {
    let mut all = Vec::new();
    while let Some(data) = body.data().await.transpose()? {
        body.flow_control().release_capacity(data.len())?;
        all.extend(data);
    }
    Ok((all, body.trailers().await?.unwrap_or_default()))
}
