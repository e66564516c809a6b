//! What a client is told when its request cannot be served.

use crate::streaming::CHUNKED;
use crate::support::*;

#[test]
fn a_refused_connection_is_a_502_that_shows_no_address() {
    let origin = Origin::named("secret-name").stopped();
    let proxy = Ringway::before(&origin, &[]);
    let response = proxy.get("k");
    assert_eq!(response.refusal(), (502, "connection_refused"));
    assert_eq!(response.text(), "502 Bad Gateway: the upstream refused the connection\n");
    assert_eq!(proxy.metric("requests_total", &[("upstream", ""), ("code", "502")]), 1.0);
    assert_eq!(proxy.metric("upstream_failures_total", &[("reason", "connect")]), 1.0);
}

#[test]
fn a_bad_response_is_a_502() {
    for (response, cause) in [
        ("", "connection_terminated"),
        ("HTTP/1.1 200 OK\r\nCont", "connection_terminated"),
        ("SSH-2.0\r\n\r\n", "http_protocol_error"),
        (
            "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
            "http_protocol_error",
        ),
        ("HTTP/1.1 101 Switching Protocols\r\nUpgrade: unasked\r\n\r\n", "http_protocol_error"),
    ] {
        let origin = Origin::saying(response);
        assert_eq!(Ringway::before(&origin, &[]).get("k").refusal(), (502, cause), "{response:?}");
    }
}

#[test]
fn silence_is_a_504() {
    let origin = Origin::hanging("a");
    let proxy = Ringway::before(&origin, &["timeouts: {response: 100ms}"]);
    assert_eq!(proxy.get("k").refusal(), (504, "http_response_timeout"));
    assert_eq!(proxy.request("POST /", &[], b"body").refusal(), (504, "http_response_timeout"));
    assert_eq!(proxy.metric("upstream_failures_total", &[("reason", "timeout")]), 2.0);
}

#[test]
fn a_connection_that_is_never_accepted_is_a_504() {
    // A full listen queue makes the kernel drop further attempts.
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    socket.listen(0).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    let _queued = Conn::open(address);
    let proxy = Ringway::start(&[
        &format!("upstreams: [{address}]"),
        "health: off",
        "timeouts: {connect: 100ms}",
    ]);
    assert_eq!(proxy.get("k").refusal(), (504, "connection_timeout"));
}

#[test]
fn silence_mid_body_breaks_the_transfer() {
    let origin = Origin::new("a", |_, conn| {
        conn.send(CHUNKED)?;
        conn.send_chunk("start")
    });
    let proxy = Ringway::before(&origin, &["timeouts: {idle: 100ms}"]);
    let error = proxy.connect().request("GET /", &[], b"").unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::UnexpectedEof);
    assert_eq!(proxy.metric("upstream_failures_total", &[("reason", "timeout")]), 1.0);
}

#[test]
fn a_stalled_upload_is_the_clients_fault() {
    let origin = Origin::echo();
    let proxy = Ringway::before(&origin, &["timeouts: {idle: 200ms}"]);
    let response = proxy.raw("POST / HTTP/1.1\r\nHost: h\r\nContent-Length: 9\r\n\r\nhalf");
    assert_eq!(response.refusal(), (408, "http_request_error"));
    assert_eq!(proxy.metric("upstream_failures_total", &[]), 0.0);
}
