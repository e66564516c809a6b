//! When a connection to an upstream is used again, and by whom.

use std::time::Duration;

use http::Response;

use crate::support::modern::*;
use crate::support::*;

/// Responds with the connection's port, and with the header that `X-Say` holds.
fn naming_the_connection() -> Origin {
    Origin::new("a", |head, conn| {
        let (request, port) = (conn.body(head)?, conn.port());
        conn.respond(200, &request.all("x-say"), port.to_string())
    })
}

fn port(conn: &mut Conn, headers: &[&str]) -> String {
    conn.request("POST /", headers, b"x").unwrap().text()
}

#[test]
fn a_connection_is_kept_for_keepalive_or_for_less_than_the_upstream_announces() {
    let origin = naming_the_connection();
    for (keepalive, announced, is_kept) in [
        ("1h", "X: 1", true),
        ("1h", "Keep-Alive: timeout=3600, max=5", true),
        ("1h", "Keep-Alive: timeout=nonsense", true),
        ("1h", "Keep-Alive: max=5, Timeout=1", false),
        ("1h", "Keep-Alive: timeout=0", false),
        ("300ms", "Keep-Alive: timeout=3600", false),
        ("off", "X: 1", false),
    ] {
        let proxy = Ringway::before(&origin, &[&format!("timeouts: {{keepalive: {keepalive}}}")]);
        let first = port(&mut proxy.connect(), &[&format!("X-Say: {announced}")]);
        // The pace is the input here: most of an announced second.
        std::thread::sleep(Duration::from_millis(600));
        assert_eq!(port(&mut proxy.connect(), &[]) == first, is_kept, "{keepalive}, {announced}");
    }
}

#[test]
fn an_unused_connection_is_closed_on_both_protocols() {
    run(async {
        let origin = naming_the_connection();
        let proxy = Ringway::before(&origin, &["timeouts: {keepalive: 100ms}"]);
        proxy.get("k");
        wait_for("the close", || origin.open_connections() == 0);

        let origin = FrameOrigin::start(Habits::default(), |_, mut respond| async move {
            respond.send_response(Response::new(()), true).unwrap();
        })
        .await;
        let proxy = origin.proxy(&["timeouts: {keepalive: off}"]);
        assert_eq!([proxy.get("k").status(), proxy.get("k").status()], [200; 2]);
        assert_eq!(origin.connections(), 2);
    });
}

#[test]
fn a_connection_that_carried_a_sign_in_is_its_clients_alone_and_closes_after_it() {
    for sign_in in [
        "Authorization: NTLM TlRMTVNT",
        "Authorization: negotiate YIIB",
        "Proxy-Authorization: NTLM TlRMTVNT",
        "X-Say: WWW-Authenticate: Basic realm=a, Negotiate",
    ] {
        let origin = naming_the_connection();
        let proxy = Ringway::before(&origin, &[]);
        let (mut user, mut other) = (proxy.connect(), proxy.connect());
        let own = port(&mut user, &[sign_in]);
        assert_ne!(port(&mut other, &[]), own, "{sign_in}");
        assert_eq!(port(&mut user, &[]), own, "{sign_in}");
        drop(user);
        assert_ne!(port(&mut proxy.connect(), &[]), own, "{sign_in}");
        wait_for("it to close", || origin.open_connections() == 1);
    }
}

#[test]
fn other_credentials_leave_a_connection_shared() {
    let origin = naming_the_connection();
    let proxy = Ringway::before(&origin, &[]);
    let first = port(&mut proxy.connect(), &["Authorization: Bearer NTLM"]);
    assert_eq!(port(&mut proxy.connect(), &[]), first);
}

#[test]
fn a_sign_in_over_http2_keeps_its_connection_too() {
    run(async {
        let origin = FrameOrigin::start(Habits::default(), |_, mut respond| async move {
            respond.send_response(Response::new(()), true).unwrap();
        })
        .await;
        let proxy = origin.proxy(&[]);
        let mut user = proxy.connect();
        user.request("GET /", &["Authorization: Negotiate YIIB"], b"").unwrap();
        user.get("k");
        assert_eq!(origin.connections(), 1);
        proxy.get("k");
        assert_eq!(origin.connections(), 2);
    });
}

#[test]
fn bytes_past_a_response_never_become_the_next_one() {
    const FORGED: &str = "HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nforged";
    let origin = Origin::new("a", |head, conn| match head.target() {
        "/length" => conn.send(format!("HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\nx{FORGED}")),
        "/chunked" => conn.send(format!("{}0\r\n\r\n{FORGED}", crate::streaming::CHUNKED)),
        // Its body comes only once the connection is used again.
        "/late" => {
            conn.send("HTTP/1.1 204 No Content\r\nContent-Length: 44\r\n\r\n")?;
            conn.head().and_then(|_| conn.send(FORGED))
        }
        _ => conn.respond(200, &[], "own"),
    });
    let proxy = Ringway::before(&origin, &[]);
    for target in ["/length", "/chunked", "/late"] {
        proxy.request(&format!("GET {target}"), &[], b"");
        assert_eq!(proxy.get("k").text(), "own", "{target}");
    }
}

#[test]
fn nothing_from_one_upstream_becomes_anothers_response() {
    let stray = "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nstray";
    let chatty = Origin::new("a", move |head, conn| {
        conn.body(head)?;
        conn.send(format!("HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\na{stray}"))
    });
    let origins = [chatty, Origin::named("b")];
    let proxy = Ringway::start(&[KEY, "health: off", "workers: 1", &listed(&origins)]);
    let mut conn = proxy.connect();
    for body in [&b""[..], b"x"] {
        for name in ["a", "b", "b", "a", "b"] {
            let key = format!("X-Key: {}", key_for(&[name], &["a", "b"]));
            assert_eq!(conn.request("POST /", &[&key], body).unwrap().text(), name);
        }
    }
    assert_eq!(origins[1].count(), 6);
}

#[test]
fn a_head_larger_than_the_sockets_buffer_arrives_whole() {
    let origin = Origin::echo();
    let proxy = Ringway::before(&origin, &["client: {max_header_bytes: 512k}"]);
    let value = "v".repeat(500_000);
    for body in [Vec::new(), noise(100_000), Vec::new()] {
        assert!(proxy.request("POST /", &[&format!("X-Large: {value}")], &body).body == body);
        assert!(origin.last().header("x-large") == Some(&value));
    }
}

#[test]
fn a_long_pipeline_is_served_to_its_end() {
    let origin = Origin::named("a");
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    conn.send("GET / HTTP/1.1\r\nHost: a\r\n\r\n".repeat(500)).unwrap();
    assert!((0..500).all(|_| conn.response().unwrap().text() == "a"));
}

/// The upstream closes each connection after one response, without saying so.
#[test]
fn a_post_that_finds_a_closed_connection_is_sent_again_and_arrives_once() {
    let origin = Origin::new("a", |head, conn| {
        let body = conn.body(head)?.body;
        // The response and the FIN then share a packet.
        socket2::SockRef::from(conn.stream()).set_tcp_cork(true)?;
        conn.respond(200, &[], body)?;
        Err(std::io::ErrorKind::Other.into())
    });
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    for key in keys(200) {
        conn.send_request("POST /", &[], key.as_bytes()).unwrap();
    }
    for key in keys(200) {
        assert_eq!(conn.response().unwrap().text(), key);
    }
    assert_eq!(origin.count(), 200);
}

#[test]
fn a_post_is_not_sent_again_once_the_upstream_may_have_read_it() {
    for ending in ["/close", "/reset", "/unread"] {
        let origin = Origin::new("a", |head, conn| {
            match head.target() {
                "/" => return conn.body(head).and_then(|_| conn.respond(200, &[], "")),
                "/reset" => conn.body(head).map(|_| conn.reset_on_close())?,
                "/close" => drop(conn.body(head)?),
                _ => {}
            }
            Err(std::io::ErrorKind::Other.into())
        });
        let proxy = Ringway::before(&origin, &[]);
        let mut conn = proxy.connect();
        assert_eq!(conn.request("POST /", &[], b"x").unwrap().status(), 200);
        let response = conn.request(&format!("POST {ending}"), &[], &noise(12_000)).unwrap();
        assert_eq!((response.refusal(), origin.count()), ((502, "connection_terminated"), 2));
    }
}
