//! WebSocket and other upgrades.

use std::io::ErrorKind;
use std::net::Shutdown;

use rustix::process::Signal;

use crate::support::*;

const UPGRADE: &[&str] = &["Connection: keep-alive, Upgrade", "Upgrade: websocket"];
const SWITCHED: &str =
    "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nhi";

/// Greets in the same packet as its 101, echoes, and says goodbye after the client's FIN.
fn echoing() -> Origin {
    Origin::new("a", |head, conn| {
        if head.header("upgrade") != Some("websocket")
            || head.header("connection") != Some("upgrade")
        {
            return conn.respond(200, &[], "not upgraded");
        }
        conn.send(SWITCHED)?;
        while let Ok(byte) = conn.exactly(1) {
            conn.send(byte)?;
        }
        conn.send("bye")
    })
}

fn open_tunnel(proxy: &Ringway) -> Conn {
    let mut conn = proxy.connect();
    let response = conn.request("GET /", UPGRADE, b"").unwrap();
    assert_eq!(
        (response.status(), response.header("upgrade"), response.header("connection")),
        (101, Some("websocket"), Some("upgrade"))
    );
    assert_eq!(conn.exactly(2).unwrap(), b"hi");
    conn
}

#[track_caller]
fn assert_echoes(conn: &mut Conn) {
    conn.send("ping").unwrap();
    assert_eq!(conn.exactly(4).unwrap(), b"ping");
}

#[test]
fn a_tunnel_is_in_flight_and_passes_a_half_close() {
    let origin = echoing();
    for protocol in ["protocol: http1", "protocol: http2"] {
        let proxy = Ringway::before(&origin, &[protocol]);
        let mut conn = open_tunnel(&proxy);
        assert_echoes(&mut conn);
        assert_eq!(proxy.metric("upstream_in_flight", &[]), 1.0);
        conn.stream().shutdown(Shutdown::Write).unwrap();
        assert_eq!(conn.exactly(3).unwrap(), b"bye");
        proxy.wait_metric("upstream_in_flight", &[], 0.0);
        assert_eq!(proxy.metric("requests_total", &[("code", "101")]), 1.0);
    }
}

#[test]
fn bytes_sent_with_the_upgrade_request_are_not_lost() {
    let origin = echoing();
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    conn.send(
        "GET / HTTP/1.1\r\nHost: h\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n\r\nearly",
    )
    .unwrap();
    assert_eq!(conn.head().unwrap().status(), 101);
    assert_eq!(conn.exactly(9).unwrap(), b"hi\r\nearly");
}

#[test]
fn a_tunnel_outlives_a_reload_and_shutdown_waits_for_it() {
    let (origin, other) = (echoing(), Origin::named("b"));
    let mut proxy = Ringway::start(&[&listed([&origin])]);
    let mut conn = open_tunnel(&proxy);
    proxy.reload(&[&listed([&other])]);
    assert_echoes(&mut conn);

    let mut idle = proxy.connect();
    idle.get("k");
    proxy.signal(Signal::TERM);
    idle.wait_closed();
    assert_echoes(&mut conn);
    drop(conn);
    assert!(proxy.wait_exit().success());
}

#[test]
fn a_silent_tunnel_is_closed() {
    let origin = echoing();
    let proxy = Ringway::before(&origin, &["timeouts: {tunnel: 200ms}", "access_log: access.log"]);
    assert_eq!(open_tunnel(&proxy).exactly(1).unwrap_err().kind(), ErrorKind::UnexpectedEof);
    assert_eq!(proxy.access_line("/")["error"], "http_response_timeout");
}

#[test]
fn a_declined_upgrade_leaves_an_ordinary_connection() {
    let origin = echoing();
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    assert_eq!(
        conn.request("GET /", &["Connection: upgrade", "Upgrade: other"], b"").unwrap().status(),
        200
    );
    assert_eq!(origin.last().header("upgrade"), Some("other"));
    assert_eq!(conn.get("k").status(), 200);
}

#[test]
fn an_upgrade_to_http2_is_not_passed_on() {
    let origin = echoing();
    let proxy = Ringway::before(&origin, &[]);
    proxy.request(
        "GET /",
        &["Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AA"],
        b"",
    );
    assert_eq!(
        (origin.last().header("upgrade"), origin.last().header("http2-settings")),
        (None, None)
    );
}

#[test]
fn a_clients_reset_reaches_the_upstream_as_one() {
    let (report, ended) = std::sync::mpsc::channel();
    let origin = Origin::new("a", move |_, conn| {
        conn.send(SWITCHED)?;
        report.send(conn.exactly(1).unwrap_err().kind()).map_err(std::io::Error::other)
    });
    let proxy = Ringway::before(&origin, &["access_log: access.log"]);
    open_tunnel(&proxy).reset_on_close();
    assert_eq!(ended.recv_timeout(PATIENCE), Ok(ErrorKind::ConnectionReset));
    assert_eq!(proxy.access_line("/")["error"], "client_left");
    assert_eq!(proxy.metric("upstream_failures_total", &[]), 0.0);
}

#[test]
fn an_upstreams_last_words_reach_a_client_that_is_still_sending() {
    let origin = Origin::new("a", |_, conn| {
        conn.send(SWITCHED)?;
        conn.exactly(1 << 20)?;
        conn.send("bye")?;
        conn.reset_when_sent()
    });
    let proxy = Ringway::before(&origin, &["access_log: access.log"]);
    let mut conn = open_tunnel(&proxy);
    assert!((0..10_000).any(|_| conn.send(vec![0; 1 << 20]).is_err()));
    assert_eq!(conn.exactly(3).unwrap(), b"bye");
    assert_eq!(proxy.access_line("/")["error"], "connection_terminated");
}
