//! Bodies flow as they arrive, and no faster than they are read.

use std::io::{ErrorKind, Write};
use std::sync::mpsc;
use std::time::Duration;

use crate::support::*;

pub const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";

#[test]
fn large_bodies_arrive_whole() {
    let origin = Origin::echo();
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    for length in [1, 8191, 65_537, 20 << 20] {
        assert!(conn.request("POST /", &[], &noise(length)).unwrap().body == noise(length));
    }
}

#[test]
fn both_directions_stream_at_once() {
    let origin = Origin::new("a", |_, conn| {
        conn.send(CHUNKED)?;
        loop {
            let chunk = conn.chunk()?;
            conn.send_chunk(chunk)?;
        }
    });
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    conn.send_request("POST /", &["Transfer-Encoding: chunked"], b"").unwrap();
    assert_eq!(conn.head().unwrap().status(), 200);
    for word in ["one", "two", ""] {
        conn.send_chunk(word).unwrap();
        if word.is_empty() {
            conn.send("\r\n").unwrap();
        }
        assert_eq!(conn.chunk().unwrap(), word.as_bytes());
    }
}

/// Writes until the socket has taken nothing for a while. True if that came before 256 MiB.
fn is_pushed_back(conn: &Conn) -> bool {
    conn.stream().set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    let block = vec![0; 1 << 20];
    let stalled = (0..256).find_map(|_| conn.stream().write_all(&block).err());
    stalled.is_some_and(|error| error.kind() == ErrorKind::WouldBlock)
}

#[test]
fn a_client_that_does_not_read_holds_the_upstream_back() {
    let (report, pushed_back) = mpsc::channel();
    let origin = Origin::new("a", move |_, conn| {
        conn.send("HTTP/1.1 200 OK\r\nContent-Length: 9999999999\r\n\r\n")?;
        report.send(is_pushed_back(conn)).map_err(std::io::Error::other)
    });
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    conn.send_request("GET /", &[], b"").unwrap();
    assert_eq!(pushed_back.recv_timeout(PATIENCE), Ok(true));
}

#[test]
fn an_upstream_that_does_not_read_holds_the_client_back() {
    let done = Latch::default();
    let waiting = done.clone();
    let origin = Origin::new("a", move |_, _| {
        waiting.wait();
        Err(ErrorKind::Other.into())
    });
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    conn.send_request("POST /", &["Content-Length: 9999999999"], b"").unwrap();
    assert!(is_pushed_back(&conn));
    done.open();
}

/// `/LENGTH/SENT/HEADER` announces one length, sends another, and names its connection's port.
fn large_responses() -> Origin {
    Origin::new("a", |head, conn| {
        let head = conn.body(head)?;
        let parts: Vec<&str> = head.target().split('/').collect();
        let [length, sent] = [parts[1], parts[2]].map(|number| number.parse::<usize>().unwrap());
        let port = conn.stream().peer_addr()?.port();
        let head = format!(
            "HTTP/1.1 200 OK\r\nContent-Length: {length}\r\nX-Port: {port}\r\n{}\r\n\r\n",
            parts[3]
        );
        let mut body = noise(length);
        body.resize(sent, b'!');
        conn.send([head.as_bytes(), &body].concat())?;
        if parts[3] == "X:die" { Err(ErrorKind::Other.into()) } else { Ok(()) }
    })
}

#[test]
fn large_downloads_arrive_whole_and_in_order_on_connections_that_are_reused() {
    let origin = large_responses();
    let proxy = Ringway::before(&origin, &["access_log: log"]);
    let (mut conn, lengths) = (proxy.connect(), [65_535, 65_536, 10, 300_000, 9 << 20, 70_000, 1]);
    for length in lengths {
        conn.send_request(&format!("GET /{length}/{length}/X:1"), &[], b"").unwrap();
    }
    let responses = lengths.map(|_| conn.response().unwrap());
    for (response, length) in responses.iter().zip(lengths) {
        assert!(
            response.body == noise(length)
                && response.header("x-port") == responses[0].header("x-port"),
            "{length}"
        );
        wait_for("the log line", || {
            proxy.read("log").contains(&format!("\"bytes_out\":{length},"))
        });
    }
    assert_eq!(
        conn.request("GET /99999/99999/X:1", &["Connection: close"], b"").unwrap().body.len(),
        99_999
    );
    conn.wait_closed();
}

#[test]
fn a_large_response_that_is_short_or_silent_breaks_the_transfer() {
    let origin = large_responses();
    let proxy = Ringway::before(&origin, &["timeouts: {idle: 1s}"]);
    for (habit, reason) in [("X:die", "closed"), ("X:wait", "timeout")] {
        let error =
            proxy.connect().request(&format!("GET /200000/150000/{habit}"), &[], b"").unwrap_err();
        assert_eq!(error.kind(), ErrorKind::UnexpectedEof);
        assert_eq!(proxy.metric("upstream_failures_total", &[("reason", reason)]), 1.0);
    }
}

#[test]
fn a_connection_is_not_reused_after_a_large_response_that_overruns_or_says_close() {
    let origin = large_responses();
    let proxy = Ringway::before(&origin, &[]);
    for target in ["/100000/100005/X:1", "/100000/100000/Connection:close"] {
        let [first, second] =
            [target, "/2/2/X:1"].map(|target| proxy.request(&format!("GET {target}"), &[], b""));
        assert!(first.body == noise(100_000) && second.body == noise(2));
        assert_ne!(first.header("x-port"), second.header("x-port"));
    }
}

#[test]
fn small_responses_survive_a_client_whose_buffers_are_full() {
    let origin =
        Origin::new("a", |head, conn| conn.respond(200, &[], format!("{:3000}", head.target())));
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    // One at a time and reading nothing, until the responses stop getting out.
    let mut sent = 0;
    while sent < 20_000 && origin.count() == sent {
        conn.send_request(&format!("GET /{sent}"), &[], b"").unwrap();
        sent += 1;
        let asked = std::time::Instant::now();
        while origin.count() < sent && asked.elapsed() < Duration::from_secs(2) {
            std::thread::yield_now();
        }
    }
    assert!(sent < 20_000, "the buffers never filled");
    (0..sent).for_each(|number| {
        assert_eq!(conn.response().unwrap().text().trim(), format!("/{number}"))
    });
}

#[test]
fn a_large_response_that_arrives_in_one_read_keeps_its_connection() {
    let origin = large_responses();
    let proxy = Ringway::before(&origin, &[]);
    // The first is not spliced, which makes the connection's reads grow.
    let first = proxy.request("POST /9000000/9000000/X:1", &[], b"x");
    for _ in 0..5 {
        let response = proxy.request("GET /65536/65536/X:1", &[], b"");
        assert!(
            response.body == noise(65_536) && response.header("x-port") == first.header("x-port")
        );
    }
}
