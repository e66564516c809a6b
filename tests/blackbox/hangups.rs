//! Connections that close at awkward moments.

use std::io::ErrorKind;
use std::net::Shutdown;

use crate::streaming::CHUNKED;
use crate::support::*;

#[test]
fn a_request_followed_by_fin_is_served() {
    let origin = Origin::echo();
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    conn.send_request("POST /", &[], b"body").unwrap();
    conn.stream().shutdown(Shutdown::Write).unwrap();
    assert_eq!(conn.response().unwrap().text(), "body");
}

#[test]
fn after_fin_a_response_that_has_begun_may_take_its_time() {
    for head in [CHUNKED, "HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\n"] {
        let [sent_fin, resume] = <[Latch; 2]>::default();
        let (fin, go) = (sent_fin.clone(), resume.clone());
        let origin = Origin::new("a", move |request, conn| {
            if request.target() == "/never" {
                return conn.exactly(1).map(drop);
            }
            fin.wait();
            conn.send(head)?;
            go.wait();
            conn.send(if head == CHUNKED { "4\r\nlate\r\n0\r\n\r\n" } else { "late" })
        });
        let proxy = Ringway::before(&origin, &[]);
        let half_closed = |line| {
            let mut conn = proxy.connect();
            conn.send_request(line, &[], b"").unwrap();
            conn.stream().shutdown(Shutdown::Write).unwrap();
            conn
        };
        let mut served = half_closed("GET /");
        sent_fin.open();
        let response = served.head().unwrap();
        // Once a later request has used up its grace, so has this one.
        half_closed("GET /never").wait_closed();
        resume.open();
        assert_eq!(served.body(response).unwrap().text(), "late");
    }
}

#[test]
fn a_client_that_leaves_cancels_its_request_and_the_upstream_is_not_blamed() {
    let origin = Origin::new("a", |head, conn| {
        if head.target() == "/stream" {
            conn.send(CHUNKED)?;
        }
        conn.wait_closed();
        Ok(())
    });
    let proxy = Ringway::before(&origin, &[]);
    let requests = [("GET /", "X: 1"), ("POST /", "Content-Length: 9"), ("GET /stream", "X: 1")];
    for (reset, (line, header)) in
        [false, true].into_iter().flat_map(|reset| requests.map(|each| (reset, each)))
    {
        let (mut conn, seen) = (proxy.connect(), origin.heads().len());
        conn.send_request(line, &[header], b"").unwrap();
        wait_for("the request to arrive", || origin.heads().len() > seen);
        if line == "GET /stream" {
            conn.head().unwrap();
        }
        if reset {
            conn.reset_on_close();
        }
        drop(conn);
        wait_for("the upstream's connection to close", || origin.open_connections() == 0);
    }
    proxy.wait_metric("requests_total", &[("code", "499")], 4.0);
    assert_eq!(proxy.metric("upstream_failures_total", &[]), 0.0);
}

/// Serves one request on each connection, and closes on reading the second.
fn closing_on_reuse() -> Origin {
    Origin::new("a", |head, conn| {
        let request = conn.body(head)?;
        conn.respond(200, &[], request.body)?;
        conn.response()?;
        Err(ErrorKind::Other.into())
    })
}

#[test]
fn an_idempotent_request_on_a_closing_connection_gets_a_fresh_one() {
    let origin = closing_on_reuse();
    let proxy = Ringway::before(&origin, &[]);
    for (line, body) in [("GET /", &b""[..]), ("GET /", b""), ("PUT /", &noise(50_000))] {
        let response = proxy.request(line, &[], body);
        assert!(response.status() == 200 && response.body == body);
    }
    assert_eq!(proxy.metric("upstream_failures_total", &[]), 0.0);
}

#[test]
fn a_post_that_was_sent_on_a_closing_connection_is_not_repeated() {
    let origin = closing_on_reuse();
    let proxy = Ringway::before(&origin, &[]);
    proxy.get("k");
    assert_eq!(proxy.request("POST /", &[], b"once").refusal(), (502, "connection_terminated"));
    assert_eq!(origin.heads().len(), 1);
}

#[test]
fn a_post_is_not_sent_on_a_connection_that_has_closed() {
    let origin = Origin::new("a", |head, conn| {
        let request = conn.body(head)?;
        conn.respond(200, &[], request.body)?;
        Err(ErrorKind::Other.into())
    });
    let proxy = Ringway::before(&origin, &[]);
    for _ in 0..20 {
        assert_eq!(proxy.request("POST /", &[], b"body").text(), "body");
        wait_for("the upstream to close", || origin.open_connections() == 0);
    }
}

#[test]
fn running_out_of_descriptors_blames_no_upstream_and_recovers() {
    let origin = Origin::named("a");
    let proxy = Ringway::start(&[FAST_PROBES, "workers: 1", &listed([&origin])]);
    let limit = rustix::process::Rlimit { current: Some(40), maximum: Some(40) };
    rustix::process::prlimit(Some(proxy.pid()), rustix::process::Resource::Nofile, limit).unwrap();
    let mut crowd: Vec<Conn> = (0..100).map(|_| proxy.connect()).collect();
    wait_for("the shortage", || !proxy.logged("cannot accept").is_empty());
    // A probe may lend its descriptor for a moment, so a request can get through.
    let response = crowd[0].get("k");
    assert!(response.status() == 200 || response.refusal() == (503, "proxy_internal_error"));

    drop(crowd);
    wait_for("recovery", || proxy.get("k").status() == 200);
    assert_eq!(proxy.metric("upstream_failures_total", &[]), 0.0);
    assert_eq!(proxy.metric("ring_changes_total", &[]), 0.0);
    assert!(proxy.read("stderr").lines().count() < 20);
}

#[test]
fn bytes_after_a_last_request_do_not_cost_its_response() {
    let latch = Latch::default();
    let held = latch.clone();
    let origin = Origin::new("a", move |_, conn| {
        held.wait();
        conn.respond(200, &[], "ok")
    });
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    conn.send_request("GET /", &["Connection: close"], b"").unwrap();
    wait_for("the request to arrive", || origin.count() == 1);
    conn.send("\r\n").unwrap();
    latch.open();
    assert_eq!(conn.response().unwrap().text(), "ok");
}

#[test]
fn a_reset_during_an_upload_never_ends_an_unframed_response_cleanly() {
    let origin = Origin::new("a", |_, conn| {
        conn.send("HTTP/1.1 200 OK\r\n\r\nhalf")?;
        conn.exactly(1 << 20)?;
        conn.reset_on_close();
        Err(ErrorKind::Other.into())
    });
    let proxy = Ringway::before(&origin, &[]);
    for _ in 0..10 {
        let mut conn = proxy.connect();
        let _ = conn.send_request("POST /", &[], &vec![0; 32 << 20]);
        assert!(conn.response().is_err());
    }
}
