//! Every way of ending, on every client protocol, with and without TLS, for a slow reader. Each
//! case's size, framing and window are seeded.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rustix::process::Signal;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;
use tokio_rustls::TlsConnector;

use crate::support::frames::{frame, get_frame, preface};
use crate::support::modern::{Io, run};
use crate::support::*;

/// A body is read in this many steps. Together they take longer than a client may be idle.
const STEPS: usize = 100;
const PAUSE: Duration = Duration::from_millis(45);
const LIMITS: &str = "client: {idle_timeout: 3s}";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ending {
    /// The client asks for the close, and then sends a few bytes more.
    Close,
    HalfClose,
    IdleTimeout,
    GracefulStop,
    UpstreamBreaks,
    ClientLeaves,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Protocol {
    Http10,
    Http11,
    Tunnel,
    Http2,
}

#[derive(Clone, Copy, Debug)]
struct Case {
    ending: Ending,
    protocol: Protocol,
    tls: bool,
    length: usize,
    /// The upstream's.
    framing: &'static str,
    /// For HTTP/2. A small one keeps the body out of the kernel, and a large one lets it in.
    window: u32,
}

/// How the end of the body looked.
#[derive(Debug, PartialEq)]
enum End {
    Whole,
    /// The framing shows that something is missing.
    Short,
    Reset,
    Unread,
}

/// `/FRAMING/LENGTH/ENDING` gives noise. An upstream that breaks has promised more.
fn origin() -> Origin {
    Origin::new("a", |head, conn| {
        let parts: Vec<&str> = head.target().split('/').collect();
        let (body, breaks) = (noise(parts[2].parse().unwrap()), parts[3] == "UpstreamBreaks");
        match parts[1] {
            "length" => conn.send(format!(
                "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n",
                body.len() + usize::from(breaks)
            ))?,
            "chunked" => conn.send(crate::streaming::CHUNKED)?,
            "close" => conn.send("HTTP/1.1 200 OK\r\n\r\n")?,
            _ => conn.send("HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n")?,
        }
        for piece in body.chunks(9973) {
            if parts[1] == "chunked" { conn.send_chunk(piece) } else { conn.send(piece) }?;
        }
        match parts[1] {
            _ if breaks => conn.reset_when_sent(),
            "length" => Ok(()),
            "chunked" => conn.send("0\r\n\r\n"),
            _ => conn.stream().shutdown(std::net::Shutdown::Write),
        }
    })
}

/// A client's connection, read no faster than `step` bytes for each pause.
struct SlowReader {
    io: Box<dyn Io>,
    step: usize,
    unpaid: usize,
}

impl SlowReader {
    /// Fills `buffer`, and gives how far it got.
    async fn read(&mut self, buffer: &mut [u8]) -> (usize, Option<End>) {
        let mut filled = 0;
        while filled < buffer.len() {
            let most = buffer.len().min(filled + self.step);
            match self.io.read(&mut buffer[filled..most]).await {
                Ok(0) => return (filled, Some(End::Whole)),
                Ok(count) => (filled, self.unpaid) = (filled + count, self.unpaid + count),
                Err(error) if error.kind() == ErrorKind::ConnectionReset => {
                    return (filled, Some(End::Reset));
                }
                Err(error) => panic!("{error}"),
            }
            if self.unpaid >= self.step {
                self.unpaid -= self.step;
                tokio::time::sleep(PAUSE).await;
            }
        }
        (filled, None)
    }

    /// A write that fails shows in what is read.
    async fn send(&mut self, bytes: &[u8]) {
        let _ = self.io.write_all(bytes).await;
        let _ = self.io.flush().await;
    }
}

impl Case {
    fn path(&self) -> String {
        format!("/{}/{}/{:?}", self.framing, self.length, self.ending)
    }

    async fn connect(&self, proxy: &Ringway, pki: &Pki) -> SlowReader {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(16 << 10).unwrap();
        let stream = socket.connect(proxy.addresses[usize::from(self.tls)]).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let io: Box<dyn Io> = if self.tls {
            let connector = TlsConnector::from(Arc::new(pki.client()));
            Box::new(connector.connect("app.test".try_into().unwrap(), stream).await.unwrap())
        } else {
            Box::new(stream)
        };
        SlowReader { io, step: self.length / STEPS, unpaid: 0 }
    }

    fn request(&self) -> Vec<u8> {
        let path = self.path();
        let option = if self.ending == Ending::Close { "close" } else { "keep-alive" };
        let http1 = |version, rest| {
            format!("GET {path} HTTP/{version}\r\nHost: h\r\nConnection: {rest}\r\n\r\n")
        };
        match self.protocol {
            Protocol::Http10 => http1("1.0", option).into(),
            Protocol::Http11 => http1("1.1", option).into(),
            Protocol::Tunnel => http1("1.1", "upgrade\r\nUpgrade: x").into(),
            Protocol::Http2 => [preface(self.window), get_frame(1, &path)].concat(),
        }
    }

    async fn download(&self, mut client: SlowReader) -> (Vec<u8>, End) {
        match (self.ending, self.protocol) {
            (Ending::HalfClose, _) => client.io.shutdown().await.unwrap(),
            (Ending::Close, Protocol::Http2) => client.send(&frame(7, 0, 0, &[0; 8])).await,
            _ => {}
        }
        let most =
            if self.ending == Ending::ClientLeaves { self.length / 4 } else { 2 * self.length };
        if self.protocol == Protocol::Http2 {
            return read_http2(client, most).await;
        }
        let mut bytes = vec![0; most];
        let (start, _) = client.read(&mut bytes[..self.length / 8]).await;
        if self.ending == Ending::Close {
            client.send(b"\r\n").await;
        }
        let (count, end) = client.read(&mut bytes[start..]).await;
        decode_http1(&bytes[..start + count], end.unwrap_or(End::Unread))
    }

    fn expected_end(&self) -> End {
        let is_framed = match self.protocol {
            Protocol::Http10 => self.framing == "length",
            protocol => protocol != Protocol::Tunnel,
        };
        match self.ending {
            Ending::ClientLeaves => End::Unread,
            Ending::UpstreamBreaks if is_framed => End::Short,
            Ending::UpstreamBreaks => End::Reset,
            _ => End::Whole,
        }
    }
}

fn decode_http1(bytes: &[u8], end: End) -> (Vec<u8>, End) {
    let (mut fields, mut body) = ([httparse::EMPTY_HEADER; 16], Vec::new());
    let mut head = httparse::Response::new(&mut fields);
    let mut rest = &bytes[head.parse(bytes).unwrap().unwrap()..];
    let field =
        |name| head.headers.iter().find(|field| field.name == name).map(|field| field.value);
    let mut is_whole =
        field("content-length").is_none_or(|it| it == rest.len().to_string().as_bytes());
    if field("transfer-encoding").is_none() {
        body = rest.to_vec();
    } else {
        while let Ok(httparse::Status::Complete((start, size @ 1..))) =
            httparse::parse_chunk_size(rest)
        {
            let end = rest.len().min(start + size as usize);
            body.extend(&rest[start..end]);
            rest = rest.get(end + 2..).unwrap_or_default();
        }
        is_whole = rest == b"0\r\n\r\n";
    }
    (body, if end == End::Whole && !is_whole { End::Short } else { end })
}

async fn read_http2(mut client: SlowReader, most: usize) -> (Vec<u8>, End) {
    let mut body = Vec::new();
    while body.len() < most {
        let mut header = [0; 9];
        let mut lost = client.read(&mut header).await.1;
        let mut payload =
            vec![0; u32::from_be_bytes([0, header[0], header[1], header[2]]) as usize];
        lost = lost.or(client.read(&mut payload).await.1);
        match (header[3], header[4]) {
            _ if lost.is_some() => return (body, End::Reset),
            (0, flags) => {
                body.extend(&payload);
                if flags & 1 == 1 {
                    return (body, End::Whole);
                } else if !payload.is_empty() {
                    client.send(&frame(8, 0, 1, &(payload.len() as u32).to_be_bytes())).await;
                }
            }
            (3, _) => return (body, End::Short),
            (4, 0) => client.send(&frame(4, 1, 0, &[])).await,
            (6, 0) => client.send(&frame(6, 1, 0, &payload)).await,
            _ => {}
        }
    }
    (body, End::Unread)
}

fn cases(ending: Ending) -> Vec<Case> {
    let (mut random, mut cases) = (fastrand::Rng::with_seed(ending as u64), Vec::new());
    for protocol in [Protocol::Http10, Protocol::Http11, Protocol::Tunnel, Protocol::Http2] {
        let first = random.usize(..3);
        for (turn, tls) in [false, false, false, true, true, true].into_iter().enumerate() {
            let framing = ["length", "chunked", "close"][(first + turn) % 3];
            // Most fit in the kernel's send buffer, and some do not.
            let length = if turn % 3 == 0 {
                random.usize(5_000_000..6_000_000)
            } else {
                random.usize(400_000..1_000_000)
            };
            let is_open = ending == Ending::HalfClose || random.bool();
            let window = if is_open { 1 << 30 } else { random.u32(20_000..70_000) };
            let framing = if protocol == Protocol::Tunnel { "tunnel" } else { framing };
            cases.push(Case { ending, protocol, tls, length, framing, window });
        }
    }
    cases
}

fn check(ending: Ending) {
    let (folder, pki, origin, cases) =
        (TempDir::new().unwrap(), Pki::new(), origin(), cases(ending));
    pki.write(folder.path(), "own", "app.test");
    let listen =
        "listen: [127.0.0.1:0, {address: '127.0.0.1:0', tls: {cert: own.pem, key: own.key}}]";
    let settings = [listen, LIMITS, "access_log: access.log", "health: off", &listed([&origin])];
    let mut proxy = Ringway::start_in(folder, &settings);
    run(async {
        let downloads = cases.iter().map(async |case| {
            let mut client = case.connect(&proxy, &pki).await;
            client.send(&case.request()).await;
            case.download(client).await
        });
        let stop = async {
            if ending == Ending::GracefulStop {
                while origin.count() < cases.len() {
                    tokio::time::sleep(PAUSE).await;
                }
                proxy.signal(Signal::TERM);
            }
        };
        for (case, (body, end)) in cases.iter().zip(tokio::join!(join_all(downloads), stop).0) {
            let length = if end == End::Unread { body.len() } else { case.length };
            assert_eq!((body.len(), &end), (length, &case.expected_end()), "{case:?}");
            assert!(noise(case.length).starts_with(&body), "{case:?}");
        }
    });
    for case in &cases {
        let line = proxy.access_line(&case.path());
        let error = match ending {
            Ending::UpstreamBreaks => Some("connection_terminated"),
            Ending::ClientLeaves => Some("client_left"),
            _ => None,
        };
        assert_eq!(line["error"].as_str(), error, "{case:?}");
        assert!(
            line["bytes_out"] == case.length || ending == Ending::ClientLeaves,
            "{case:?} {line}"
        );
    }
    if ending == Ending::GracefulStop {
        assert!(proxy.wait_exit().success() && proxy.logged("shutdown_timeout").is_empty());
    } else if ending != Ending::UpstreamBreaks {
        assert_eq!(proxy.metric("upstream_failures_total", &[]), 0.0);
    }
}

#[test]
fn connection_close() {
    check(Ending::Close);
}

#[test]
fn half_close() {
    check(Ending::HalfClose);
}

#[test]
fn idle_timeout() {
    check(Ending::IdleTimeout);
}

#[test]
fn graceful_stop() {
    check(Ending::GracefulStop);
}

#[test]
fn upstream_breaks() {
    check(Ending::UpstreamBreaks);
}

#[test]
fn client_leaves() {
    check(Ending::ClientLeaves);
}
