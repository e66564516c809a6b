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
