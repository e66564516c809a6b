//! Stopping.

use std::net::TcpStream;

use rustix::process::Signal;

use crate::support::*;

fn with_a_request_in_flight(origin: &Origin, lines: &[&str]) -> (Ringway, Conn) {
    let proxy = Ringway::before(origin, lines);
    let mut conn = proxy.connect();
    conn.send_request("GET /", &[], b"").unwrap();
    proxy.wait_metric("upstream_in_flight", &[], 1.0);
    (proxy, conn)
}

#[test]
fn a_stop_signal_finishes_what_is_in_flight() {
    for signal in [Signal::TERM, Signal::INT, Signal::QUIT] {
        let latch = Latch::default();
        let held = latch.clone();
        let origin = Origin::new("a", move |_, conn| {
            held.wait();
            conn.respond(200, &[], "done")
        });
        let (mut proxy, mut conn) = with_a_request_in_flight(&origin, &["shutdown_timeout: 1h"]);
        let mut idle = proxy.connect();

        proxy.signal(signal);
        wait_for("the listener to close", || TcpStream::connect(proxy.addresses[0]).is_err());
        assert_eq!(proxy.admin("GET /readyz").status(), 503);
        idle.wait_closed();
        latch.open();
        let response = conn.response().unwrap();
        assert_eq!(
            (response.text().as_str(), response.header("connection")),
            ("done", Some("close"))
        );
        drop(conn);
        assert!(proxy.wait_exit().success());
    }
}

#[test]
fn shutdown_timeout_bounds_the_wait() {
    let origin = Origin::hanging("a");
    let (mut proxy, _conn) = with_a_request_in_flight(&origin, &["shutdown_timeout: 100ms"]);
    proxy.signal(Signal::TERM);
    assert!(proxy.wait_exit().success());
    assert_eq!(proxy.logged("shutdown_timeout passed")[0]["requests"], 1);
}

#[test]
fn a_second_signal_exits_at_once() {
    let origin = Origin::hanging("a");
    let (mut proxy, _conn) = with_a_request_in_flight(&origin, &["shutdown_timeout: 1h"]);
    proxy.signal(Signal::TERM);
    wait_for("stopping to begin", || !proxy.logged("stopping").is_empty());
    proxy.signal(Signal::TERM);
    assert!(proxy.wait_exit().success());
}

#[test]
fn during_shutdown_delay_it_is_not_ready_but_still_serves() {
    let origin = Origin::named("a");
    let proxy = Ringway::before(&origin, &["shutdown_delay: 1h"]);
    proxy.signal(Signal::TERM);
    wait_for("readiness to end", || proxy.admin("GET /readyz").status() == 503);
    let response = proxy.get("k");
    assert_eq!((response.text().as_str(), response.header("connection")), ("a", Some("close")));
}

#[test]
fn an_http_1_0_response_that_shutdown_cuts_does_not_look_complete() {
    let origin = Origin::new("a", |_, conn| conn.send(crate::streaming::CHUNKED));
    let proxy = Ringway::before(&origin, &["shutdown_timeout: 0s"]);
    let mut conn = proxy.connect();
    conn.send("GET / HTTP/1.0\r\n\r\n").unwrap();
    let head = conn.head().unwrap();
    proxy.signal(Signal::TERM);
    assert_eq!(conn.body(head).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
}
