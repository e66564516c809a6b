//! `ringway demo`: the real proxy on a real file, in front of built-in upstreams.

use std::convert::Infallible;
use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use clap::Args;
use http_body_util::Full;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use super::error::Error;
use super::run;
use crate::config::Config;
use crate::rt;

/// The last is started but left out of the config, for the user to add.
const NAMES: [&str; 4] = ["a", "b", "c", "d"];

#[derive(Args)]
pub(super) struct Options {
    /// Where to listen [default: 127.0.0.1:8080, or a free port if that is taken]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// The admin listener [default: 127.0.0.1:9180, or a free port if that is taken]
    #[arg(long, value_name = "ADDR")]
    admin: Option<SocketAddr>,
    /// Send no sample traffic
    #[arg(long)]
    no_traffic: bool,
}

pub(super) fn run(options: &Options) -> Result<(), Error> {
    let [a, b, c, d] = NAMES.map(start_upstream);
    let (a, b, c, d) = (a?, b?, c?, d?);
    let listen = options.listen.unwrap_or_else(|| usual_or_free(8080));
    let admin = options.admin.unwrap_or_else(|| usual_or_free(9180));
    let folder = tempfile::Builder::new().prefix("ringway-demo-").tempdir()?;
    let path = folder.path().join("config.yaml");
    let yaml = format!(
        "# Edit and save this file; ringway applies it within two seconds.
listen: \"{listen}\"
admin: \"{admin}\"
key: header:X-User-Id
expose_upstream: true
upstreams:
  - {{name: a, address: {a}}}
  - {{name: b, address: {b}}}
  - {{name: c, address: {c}, weight: 2}}
"
    );
    std::fs::write(&path, yaml)?;
    run::serve(Config::load(&path)?, Vec::new(), |proxy| {
        let (&[listen], Some(admin)) = (proxy.addresses(), proxy.admin_address()) else {
            return Ok(());
        };
        print_tour(listen, admin, &path, d)?;
        if !options.no_traffic {
            writeln!(
                io::stdout(),
                "Sample traffic runs for ten minutes; --no-traffic turns it off.\n"
            )?;
            std::thread::Builder::new().spawn(move || send_samples(listen))?;
        }
        Ok(())
    })
}

/// Twenty requests a second, each from a new user.
fn send_samples(proxy: SocketAddr) {
    for user in 0..12_000 {
        let _ = TcpStream::connect(proxy).and_then(|mut stream| {
            let request = format!("GET / HTTP/1.0\r\nX-User-Id: user-{user}\r\n\r\n");
            stream.write_all(request.as_bytes())?;
            io::copy(&mut stream, &mut io::sink())
        });
        std::thread::sleep(Duration::from_millis(50));
    }
}

fn usual_or_free(port: u16) -> SocketAddr {
    let taken = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_err();
    (Ipv4Addr::LOCALHOST, if taken { 0 } else { port }).into()
}

fn print_tour(
    listen: SocketAddr,
    admin: SocketAddr,
    path: &Path,
    spare: SocketAddr,
) -> io::Result<()> {
    let path = path.display();
    writeln!(
        io::stdout(),
        "
ringway is at http://{listen}, in front of upstreams a, b and c.
Its status page is at http://{admin}/. In another terminal:

1. Each user sticks to one upstream. Run this twice:

   for user in alice bob carol dave erin frank; do curl -H \"X-User-Id: $user\" http://{listen}; done

2. See each upstream's share of the keys; c has twice the weight:

   curl -s http://{admin}/metrics | grep ^ringway_upstream_ring_share

3. Scale out: add the spare upstream d to the config, and repeat 1 and 2. Keys move only to d.

   echo '  - {{name: d, address: {spare}}}' >> {path}

Ctrl-C stops the demo and removes that file.
"
    )
}

fn start_upstream(name: &'static str) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    listener.set_nonblocking(true)?;
    let address = listener.local_addr()?;
    rt::spawn_thread(format!("demo-{name}"), move || async move {
        let Ok(listener) = tokio::net::TcpListener::from_std(listener) else { return };
        while let Ok((stream, _)) = listener.accept().await {
            let service = service_fn(move |request: http::Request<_>| async move {
                let user =
                    request.headers().get("x-user-id").map_or(&b"nobody"[..], |id| id.as_bytes());
                let body = [user, b" is served by upstream ", name.as_bytes(), b"\n"].concat();
                let mut response = http::Response::new(Full::new(Bytes::from(body)));
                let plain = http::HeaderValue::from_static("text/plain; charset=utf-8");
                response.headers_mut().insert(http::header::CONTENT_TYPE, plain);
                Ok::<_, Infallible>(response)
            });
            let builder = hyper::server::conn::http1::Builder::new();
            tokio::task::spawn_local(builder.serve_connection(TokioIo::new(stream), service));
        }
    })?;
    Ok(address)
}
