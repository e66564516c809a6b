//! WebSocket and other upgrades.

use std::net::Shutdown;

use rustix::process::Signal;

use crate::support::*;

const UPGRADE: &[&str] = &["Connection: keep-alive, Upgrade", "Upgrade: websocket"];

/// Greets in the same packet as its 101, echoes, and says goodbye after the client's FIN.
fn echoing() -> Origin {
    Origin::new("a", |head, conn| {
        if head.header("upgrade") != Some("websocket")
            || head.header("connection") != Some("upgrade")
        {
            return conn.respond(200, &[], "not upgraded");
        }
        conn.send("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nhi")?;
        while let Ok(byte) = conn.exactly(1) {
            conn.send(byte)?;
        }
        conn.send("bye")
    })
}

fn open_tunnel(proxy: &Ringway) -> Conn {
    let mut conn = proxy.connect();
    let answer = conn.request("GET /", UPGRADE, b"").unwrap();
    assert_eq!(
        (answer.status(), answer.header("upgrade"), answer.header("connection")),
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
    let proxy = Ringway::before(&origin, &["timeouts: {tunnel: 200ms}"]);
    open_tunnel(&proxy).wait_closed();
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
