//! Clients that are too large, too slow or too many.

use std::io::ErrorKind;
use std::time::Duration;

use tempfile::TempDir;

use crate::support::modern::*;
use crate::support::*;

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

/// Sends a byte at a time until the proxy responds or closes. Panics if it never does.
#[track_caller]
fn trickle(conn: &mut Conn) {
    conn.stream().set_read_timeout(Some(Duration::from_millis(50))).unwrap();
    wait_for("the trickle to be cut off", || {
        conn.send("x").is_err()
            || !conn
                .stream()
                .peek(&mut [0])
                .is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    });
    conn.stream().set_read_timeout(Some(PATIENCE)).unwrap();
}

fn endless() -> Origin {
    Origin::new("a", |_, conn| {
        conn.send("HTTP/1.1 200 OK\r\nContent-Length: 9999999999\r\n\r\n")?;
        loop {
            conn.send(vec![0; 1 << 16])?;
        }
    })
}

#[test]
fn a_trickled_head_gets_408_on_a_new_or_a_used_connection() {
    let origin = Origin::named("a");
    let proxy = Ringway::before(&origin, &["client: {header_timeout: 1s, idle_timeout: 1h}"]);
    for used in [false, true] {
        let mut conn = proxy.connect();
        if used {
            conn.get("k");
        }
        conn.send("GET / HTTP/1.1\r\nX: ").unwrap();
        trickle(&mut conn);
        let response = conn.response().unwrap();
        assert_eq!((response.refusal().0, response.text().ends_with("slowly\n")), (408, true));
    }
    proxy.connect().wait_closed();
}

#[test]
fn a_trickled_tls_handshake_or_admin_request_is_cut_off() {
    let (folder, origin) = (TempDir::new().unwrap(), Origin::echo());
    Pki::new().write(folder.path(), "own", "app.test");
    let listen = "listen: {address: '127.0.0.1:0', tls: {cert: own.pem, key: own.key}}";
    let proxy =
        Ringway::start_in(folder, &[listen, "client: {header_timeout: 300ms}", &listed([&origin])]);
    for (address, start) in [
        (proxy.addresses[0], &b"\x16\x03\x01\x10\x00"[..]),
        (proxy.admin, b"GET / HTTP/1.1\r\nX: "),
    ] {
        let mut conn = Conn::open(address);
        conn.send(start).unwrap();
        trickle(&mut conn);
        conn.wait_closed();
    }
}

#[test]
fn an_unfinished_http2_header_block_is_cut_off() {
    let proxy =
        Ringway::before(&Origin::echo(), &["client: {header_timeout: 300ms, idle_timeout: 1h}"]);
    let mut conn = proxy.connect();
    conn.send([PREFACE, b"\0\x10\0\x01\x04\0\0\0\x01"].concat()).unwrap();
    conn.wait_closed();
}

#[test]
fn idle_connections_are_closed_on_both_protocols() {
    let origin = Origin::named("a");
    let proxy = Ringway::before(&origin, &["client: {idle_timeout: 300ms, header_timeout: 1h}"]);
    let (mut old, mut new) = (proxy.connect(), proxy.connect());
    old.get("k");
    new.send(PREFACE).unwrap();
    old.wait_closed();
    new.wait_closed();
    proxy.wait_metric("connections_open", &[], 0.0);
}

#[test]
fn a_trickled_body_gets_408() {
    let origin = Origin::echo();
    for pool in ["replicate: off", "replicate: on"] {
        let proxy =
            Ringway::before(&origin, &[pool, "client: {body_grace: 300ms, min_body_rate: 1k}"]);
        let mut conn = proxy.connect();
        conn.send_request("PUT /", &["Content-Length: 99999"], b"").unwrap();
        trickle(&mut conn);
        assert_eq!(conn.response().unwrap().refusal().0, 408);
        assert_eq!(proxy.metric("upstream_failures_total", &[]), 0.0);
    }
}

#[test]
fn a_stalled_http2_upload_gets_408() {
    run(async {
        let origin = FrameOrigin::start(Habits::default(), |request, respond| async {
            let _held = (request, respond);
            std::future::pending().await
        });
        let proxy = origin.await.proxy(&["client: {body_grace: 300ms}"]);
        let (response, _upload) = FrameClient::connect(&proxy).await.open(&[]).await;
        assert_eq!(response.await.unwrap().status(), 408);
    });
}

#[test]
fn a_client_that_never_reads_is_cut_off_on_both_protocols() {
    run(async {
        let origin = endless();
        let proxy = Ringway::before(&origin, &["timeouts: {idle: 1s}"]);
        let mut conn = proxy.connect();
        conn.send_request("GET /", &[], b"").unwrap();
        let _unread = FrameClient::connect(&proxy).await.get(&[]).await.unwrap();
        proxy.wait_metric("requests_total", &[], 2.0);
        wait_for("the upstream to be let go", || origin.open_connections() == 0);
        assert_eq!(proxy.metric("upstream_failures_total", &[]), 0.0);
    });
}

#[test]
fn sizes_are_limited() {
    let origin = Origin::echo();
    let proxy = Ringway::before(&origin, &["client: {max_body_bytes: 1k, max_header_bytes: 2k}"]);
    assert_eq!(proxy.request("POST /", &[], &[0; 1025]).refusal().0, 413);
    assert_eq!(proxy.request("GET /", &[&format!("X: {}", "v".repeat(2048))], b"").status(), 431);
    assert!(origin.heads().is_empty());
    assert_eq!(proxy.request("POST /", &[], &[0; 1024]).status(), 200);
    let chunked = format!(
        "POST / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n401\r\n{}\r\n0\r\n\r\n",
        "v".repeat(1025)
    );
    assert_eq!(proxy.raw(chunked).refusal().0, 413);
}

#[test]
fn past_max_connections_a_client_is_told_so() {
    run(async {
        let origin = Origin::named("a");
        let proxy = Ringway::start(&["client: {max_connections: 3}", &listed([&origin])]);
        let mut held: Vec<Conn> = (0..3).map(|_| proxy.connect()).collect();
        assert_eq!(proxy.get("k").refusal(), (503, "connection_limit_reached"));
        assert_eq!(FrameClient::connect(&proxy).await.get(&[]).await.unwrap().status(), 503);
        assert_eq!(held[0].get("k").status(), 200);
        assert_eq!(proxy.metric("connections_refused_total", &[]), 2.0);
        held.pop();
        wait_for("room", || proxy.get("k").status() == 200);
    });
}

#[test]
fn stalled_admin_clients_do_not_lock_out_a_scrape() {
    let proxy = Ringway::before(&Origin::echo(), &["client: {header_timeout: 1h}"]);
    let _stalled: Vec<Conn> = (0..200).map(|_| Conn::open(proxy.admin)).collect();
    assert_eq!(proxy.admin("GET /metrics").status(), 200);
}

#[test]
fn mangled_requests_panic_nothing() {
    let origin = Origin::echo();
    let settings = [
        "key: ['template:{cookie:a}{query:b}{host}']",
        "sticky_cookie: on",
        "trusted_proxies: 127.0.0.1",
        "access_log: log",
        "routes: [{host: '*.a', prefix: /x, pool: default}]",
    ];
    let proxy = Ringway::before(&origin, &settings);
    let http1 = b"PUT http://b.a:1/x/%2e?b=1 HTTP/1.1\r\nHost: b.a\r\nCookie: a=1; ringway=AQ\r\nX-Forwarded-For: [::1]:2\r\n\
        Connection: upgrade, te\r\nUpgrade: x\r\nTE: trailers\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\nT: 1\r\n\r\n";
    let http2 =
        [PREFACE, b"\0\0\x06\x01\x04\0\0\0\x01\x83\x86\x84\x41\x01a\0\0\x01\0\x01\0\0\0\x01x"]
            .concat();
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..1000 {
        let mut bytes = if round % 4 == 0 { http2.clone() } else { http1.to_vec() };
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            bytes[at] =
                if random.bool() { random.u8(..) } else { bytes[random.usize(..bytes.len())] };
        }
        let mut conn = proxy.connect();
        conn.send(bytes).unwrap();
        let _ = conn.stream().shutdown(std::net::Shutdown::Write);
        conn.wait_closed();
    }
    assert_eq!(proxy.get("k").status(), 200);
    assert!(!proxy.read("stderr").contains("panicked"));
}

#[test]
fn a_response_head_is_limited_to_the_byte_and_ejects_no_upstream() {
    let origins = ["a", "b"].map(|name| {
        Origin::new(name, |head, conn| {
            let (start, end) = ("HTTP/1.1 204 No Content\r\nX: ", "\r\n\r\n");
            let length: usize = head.target()[1..].parse().unwrap();
            conn.send([start, &"x".repeat(length - start.len() - end.len()), end].concat())
        })
    });
    let proxy = Ringway::start(&[&listed(&origins), "health: off", "eject: {after: 1}"]);
    for (length, status) in [(256 << 10, 204), ((256 << 10) + 1, 502), (300_000, 502)].repeat(5) {
        assert_eq!(proxy.request(&format!("GET /{length}"), &[], b"").status(), status, "{length}");
    }
    assert_eq!(proxy.metric("ring_changes_total", &[]), 0.0);
}
