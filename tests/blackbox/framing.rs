//! Where messages begin and end on HTTP/1.

use std::io::ErrorKind;

use crate::streaming::CHUNKED;
use crate::support::*;

#[test]
fn http_1_0_without_host_is_served_and_never_chunked() {
    let origin =
        Origin::saying("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n");
    let response = Ringway::before(&origin, &[]).raw("GET / HTTP/1.0\r\n\r\n");
    assert_eq!((response.text().as_str(), response.header("transfer-encoding")), ("hi", None));
    assert_eq!(origin.last().header("host"), Some(&*origin.address.to_string()));
}

#[test]
fn an_http_1_0_upstream_does_not_close_the_clients_connection() {
    let origin = Origin::saying("HTTP/1.0 200 OK\r\n\r\nuntil close");
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    assert_eq!([conn.get("k").text(), conn.get("k").text()], ["until close"; 2]);
}

#[test]
fn a_get_with_a_chunked_body_arrives() {
    let origin = Origin::echo();
    let request =
        "GET / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n";
    assert_eq!(Ringway::before(&origin, &[]).raw(request).text(), "hi");
}

#[test]
fn head_keeps_the_length_and_awaits_no_body() {
    let origin =
        Origin::new("a", |_, conn| conn.send("HTTP/1.1 200 OK\r\nContent-Length: 1234\r\n\r\n"));
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    for _ in 0..2 {
        assert_eq!(
            conn.request("HEAD /", &[], b"").unwrap().header("content-length"),
            Some("1234")
        );
    }
}

#[test]
fn an_ambiguous_length_is_never_forwarded() {
    let origin = Origin::echo();
    let proxy = Ringway::before(&origin, &[]);
    let send = |headers| {
        proxy.raw(format!("POST / HTTP/1.1\r\nHost: h\r\n{headers}\r\n\r\n2\r\nhi\r\n0\r\n\r\n"))
    };
    for (headers, status) in [
        ("Content-Length: 1\r\nContent-Length: 2", 400),
        ("Content-Length: +1", 400),
        ("Transfer-Encoding: chunked, gzip", 400),
        ("Transfer-Encoding : chunked", 400),
        ("Transfer-Encoding: gzip, chunked", 501),
    ] {
        assert_eq!(send(headers).status(), status, "{headers}");
    }
    assert!(origin.heads().is_empty());
    for headers in [
        "Content-Length: 4\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked\r\nContent-Length: 4",
    ] {
        let response = send(headers);
        assert_eq!(
            (response.text().as_str(), response.header("connection")),
            ("hi", Some("close"))
        );
        assert_eq!(origin.last().header("content-length"), None);
    }
}

#[test]
fn an_ambiguous_response_is_never_forwarded() {
    let origin = Origin::saying(
        "HTTP/1.1 200 OK\r\nContent-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n",
    );
    let response = Ringway::before(&origin, &[]).get("k");
    assert_eq!((response.text().as_str(), response.header("content-length")), ("hi", None));
}

#[test]
fn a_malformed_chunk_is_the_clients_fault() {
    let origin = Origin::echo();
    let proxy = Ringway::before(&origin, &[]);
    let response =
        proxy.raw("POST / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n");
    assert_eq!(response.refusal(), (400, "http_request_error"));
    assert_eq!(proxy.metric("upstream_failures_total", &[]), 0.0);
}

#[test]
fn announced_trailers_pass_in_both_directions() {
    let origin = Origin::new("a", |head, conn| {
        let sum = conn.body(head)?.trailers.remove(0).1;
        conn.send(format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: X-Sum\r\n\r\n0\r\nX-Sum: {sum}\r\n\r\n"))
    });
    let response = Ringway::before(&origin, &[]).raw(
        "POST / HTTP/1.1\r\nHost: h\r\nTE: trailers\r\nTrailer: X-Sum\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\nX-Sum: 7\r\n\r\n",
    );
    assert_eq!(response.trailers, [("x-sum".into(), "7".into())]);
}

#[test]
fn an_upstream_that_dies_mid_body_never_looks_complete() {
    for (response, version, error) in [
        ("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf", "1.1", ErrorKind::UnexpectedEof),
        (
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n",
            "1.1",
            ErrorKind::UnexpectedEof,
        ),
        (
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n",
            "1.0",
            ErrorKind::ConnectionReset,
        ),
    ] {
        let origin = Origin::saying(response);
        let proxy = Ringway::before(&origin, &[]);
        let mut conn = proxy.connect();
        conn.send(format!("GET / HTTP/{version}\r\nHost: h\r\n\r\n")).unwrap();
        assert_eq!(conn.response().unwrap_err().kind(), error, "{response:?}");
    }
}

#[test]
fn an_event_streams_head_and_each_event_are_flushed_at_once() {
    let steps: [Latch; 2] = Default::default();
    let waits = steps.clone();
    let origin = Origin::new("a", move |_, conn| {
        conn.send(CHUNKED)?;
        waits.iter().try_for_each(|step| {
            step.wait();
            conn.send_chunk("data: x\n\n")
        })
    });
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    conn.send_request("GET /", &[], b"").unwrap();
    assert_eq!(conn.head().unwrap().status(), 200);
    for step in &steps {
        // A stream also outlives its upstream's removal.
        proxy.reload(&["workers: 1", "health: off", &listed([&Origin::named("b")])]);
        step.open();
        assert_eq!(conn.chunk().unwrap(), b"data: x\n\n");
    }
}

#[test]
fn an_upload_that_is_slow_but_moving_is_not_timed_out() {
    let origin = Origin::echo();
    let proxy = Ringway::before(&origin, &["timeouts: {response: 1s, idle: 2s}"]);
    let mut conn = proxy.connect();
    conn.send_request("POST /", &["Content-Length: 30"], b"").unwrap();
    for _ in 0..30 {
        // The pace is the input here: three seconds in all, longer than either limit.
        std::thread::sleep(std::time::Duration::from_millis(100));
        conn.send("x").unwrap();
    }
    assert_eq!(conn.response().unwrap().body.len(), 30);
}

#[test]
fn a_repeated_length_becomes_one() {
    let origin = Origin::saying("HTTP/1.1 200 OK\r\nContent-Length: 2, 2\r\n\r\nhi");
    assert_eq!(Ringway::before(&origin, &[]).get("k").header("content-length"), Some("2"));
}

#[test]
fn a_spliced_upload_ends_where_the_next_request_begins() {
    let origin = Origin::new("a", |head, conn| {
        let body = conn.body(head)?.body;
        conn.respond(200, &[], format!("{} {}", body.len(), body == noise(body.len())))
    });
    let proxy = Ringway::before(&origin, &[]);
    let (mut conn, lengths) = (proxy.connect(), [300_000, 0, 41_000, 1, 1_000_003, 32_768]);
    for length in lengths {
        conn.send_request("POST /", &[], &noise(length)).unwrap();
    }
    for length in lengths {
        assert_eq!(conn.response().unwrap().text(), format!("{length} true"));
    }
    let total = lengths.iter().sum::<usize>() as f64;
    wait_for("every byte to count", || proxy.metric("received_bytes_total", &[]) > total);
}

#[test]
fn a_bare_line_feed_in_a_chunked_upload_is_refused() {
    let origin = Origin::echo();
    let proxy = Ringway::before(&origin, &[]);
    for body in ["1;a\nb\r\nx\r\n0\r\n\r\n", "1\nx\r\n0\r\n\r\n", "0\r\nT: 1\n\r\n"] {
        let head = "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n";
        let response = proxy.raw(format!("{head}{body}"));
        assert_eq!(response.refusal(), (400, "http_request_error"), "{body:?}");
    }
}
