//! Replication and relay on in-memory stores: grow the pool, lose a node, and miss no read.
//!
//! Run it with `cargo run --example stateful`.

use std::collections::HashMap;
use std::error::Error;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use ringway::{Config, Proxy};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;
type Data = Arc<Mutex<HashMap<String, Bytes>>>;

const KEYS: usize = 300;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let mut stores = Vec::new();
    for _ in 0..5 {
        stores.push(start_store().await?);
    }
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, config(&stores[..3]))?;
    let proxy = Proxy::start(Config::load(&file)?)?;
    let (front, admin) = (proxy.addresses()[0], proxy.admin_address().ok_or("no admin listener")?);

    println!("Writing {KEYS} keys to three stores, two copies each.");
    write_all(front).await?;
    read_all(front, admin).await?;

    println!("Adding two empty stores at once.");
    std::fs::write(&file, config(&stores))?;
    send(admin, Method::POST, "/api/reload").await?;
    read_all(front, admin).await?;

    println!("Rewriting every key, which puts it where it now belongs.");
    write_all(front).await?;
    read_all(front, admin).await?;

    println!("Killing a store.");
    stores[0].1.abort();
    read_all(front, admin).await
}

fn config(stores: &[(SocketAddr, JoinHandle<()>)]) -> String {
    let entry = |(number, store): (usize, &(SocketAddr, _))| {
        format!("- {{name: store-{number}, address: {}}}\n", store.0)
    };
    let upstreams: String = stores.iter().enumerate().map(entry).collect();
    format!(
        "listen: 127.0.0.1:0\nadmin: 127.0.0.1:0\nkey: path\nreplicate: {{copies: 2}}\nrelay: {{hops: 2}}\nupstreams:\n{upstreams}"
    )
}

async fn write_all(front: SocketAddr) -> Result<()> {
    for key in 0..KEYS {
        send(front, Method::PUT, &format!("/{key}")).await?;
    }
    Ok(())
}

async fn read_all(front: SocketAddr, admin: SocketAddr) -> Result<()> {
    let before = relayed(admin).await?;
    for key in 0..KEYS {
        send(front, Method::GET, &format!("/{key}")).await?;
    }
    println!("  all {KEYS} reads succeeded, {} of them by relay", relayed(admin).await? - before);
    Ok(())
}

async fn relayed(admin: SocketAddr) -> Result<u64> {
    let metrics = send(admin, Method::GET, "/metrics").await?;
    let count = metrics.lines().find_map(|line| line.split_once("reason=\"relay\"} "));
    Ok(count.ok_or("no relay metric")?.1.parse()?)
}

/// Any status but a success is an error.
async fn send(to: SocketAddr, method: Method, path: &str) -> Result<String> {
    let stream = TokioIo::new(TcpStream::connect(to).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    tokio::spawn(connection);
    let body = Full::<Bytes>::from(if method == Method::PUT { "a value" } else { "" });
    let request = Request::builder().method(method).uri(path).header("host", "store").body(body)?;
    let (head, body) = sender.send_request(request).await?.into_parts();
    if !head.status.is_success() {
        return Err(format!("{path}: {}", head.status).into());
    }
    Ok(String::from_utf8(body.collect().await?.to_bytes().into())?)
}

/// Aborting the task closes the store's listener and all its connections.
async fn start_store() -> Result<(SocketAddr, JoinHandle<()>)> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let task = tokio::spawn(async move {
        let (data, mut connections) = (Data::default(), JoinSet::new());
        while let Ok((stream, _)) = listener.accept().await {
            let data = data.clone();
            let service = service_fn(move |request| serve(data.clone(), request));
            let builder = hyper::server::conn::http1::Builder::new();
            connections.spawn(builder.serve_connection(TokioIo::new(stream), service));
        }
    });
    Ok((address, task))
}

async fn serve(data: Data, request: Request<Incoming>) -> Result<Response<Full<Bytes>>> {
    let (head, body) = request.into_parts();
    let body = body.collect().await?.to_bytes();
    let mut data = data.lock().map_err(|_| "poisoned")?;
    if head.method == Method::PUT {
        data.insert(head.uri.path().to_owned(), body);
    }
    let value = data.get(head.uri.path()).cloned();
    let status = if value.is_some() { StatusCode::OK } else { StatusCode::NOT_FOUND };
    Ok(Response::builder().status(status).body(Full::new(value.unwrap_or_default()))?)
}
