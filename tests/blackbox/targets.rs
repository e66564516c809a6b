//! Targets that are not valid URIs, and that other proxies pass on all the same.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use crate::support::modern::*;
use crate::support::*;

const ODD: [&str; 5] = [r#"/?ids=["a"]"#, "/?f=age>3&g=%3E", "/<a>/`b`", "/é?q=<é>", "/a\"b?c=`"];

#[test]
fn they_arrive_unchanged_among_pipelined_requests_and_bodies() {
    for case in ["preserve_header_case: false", "preserve_header_case: true"] {
        let origin = Origin::echo();
        let proxy = Ringway::before(&origin, &[case]);
        let (mut conn, body) = (proxy.connect(), "GET /?<> HTTP/1.1\r\n");
        for target in ODD {
            conn.send_request(&format!("POST {target}"), &["X-Odd: <\">"], body.as_bytes())
                .unwrap();
        }
        for (index, target) in ODD.into_iter().enumerate() {
            assert_eq!(conn.response().unwrap().text(), body);
            let head = &origin.heads()[index];
            assert_eq!((head.target(), head.header("x-odd")), (target, Some("<\">")));
        }
    }
}

#[test]
fn one_in_absolute_form_or_sent_a_byte_at_a_time_arrives_too() {
    let origin = Origin::echo();
    let proxy = Ringway::before(&origin, &[]);
    for (sent, seen) in [("http://a.test/x?a>3#<b>", "/x?a>3"), ("http://a.test?a>3", "/?a>3")] {
        let mut conn = proxy.connect();
        for byte in format!("GET {sent} HTTP/1.1\r\nHost: b\r\n\r\n").bytes() {
            conn.send([byte]).unwrap();
        }
        assert_eq!(conn.response().unwrap().status(), 200);
        assert_eq!((origin.last().target(), origin.last().header("host")), (seen, Some("a.test")));
    }
}

#[test]
fn bytes_in_a_legacy_encoding_arrive_unchanged() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let upstreams = format!("upstreams: [{}]", listener.local_addr().unwrap());
    let proxy = Ringway::start(&[&upstreams, "health: off"]);
    let (mut conn, line) = (proxy.connect(), b"GET /caf\xe9?q=\xb2\xe2 HTTP/1.1\r\n");
    conn.send([&line[..], b"Host: a\r\n\r\n"].concat()).unwrap();
    let (mut upstream, mut seen) = (BufReader::new(listener.accept().unwrap().0), Vec::new());
    upstream.read_until(b'\n', &mut seen).unwrap();
    assert_eq!(seen, line);
    upstream.get_mut().write_all(b"HTTP/1.1 204 No Content\r\n\r\n").unwrap();
    assert_eq!(conn.head().unwrap().status(), 204);
}

#[test]
fn the_key_is_the_bytes_as_sent() {
    let (names, origins) = (["a", "b", "c"], ["a", "b", "c"].map(Origin::named));
    for (source, target, key) in [
        ("uri", "/p?f=>N", "/p?f=>N"),
        ("path", "/<N>?a", "/<N>"),
        ("query:f", "/?f=\"N\"", "\"N\""),
    ] {
        let proxy = Ringway::start(&[&format!("key: {source}"), &listed(&origins)]);
        for number in (0..20).map(|number| number.to_string()) {
            let response =
                proxy.request(&format!("GET {}", target.replace('N', &number)), &[], b"");
            assert_eq!(response.text(), order_of(&key.replace('N', &number), &names)[0]);
        }
    }
}

#[test]
fn an_http2_upstream_gets_them_percent_encoded() {
    run(async {
        let origin = FrameOrigin::start(Habits::default(), |request, mut respond| async move {
            let target = request.uri().path_and_query().unwrap().as_str();
            let response = http::Response::builder().header("x-target", target).body(()).unwrap();
            respond.send_response(response, true).unwrap();
        });
        let proxy = origin.await.proxy(&[]);
        let get = move || proxy.request(r#"GET /`?ids=["a"]&f=>"#, &[], b"");
        let response = tokio::task::spawn_blocking(get).await.unwrap();
        assert_eq!(response.header("x-target"), Some("/%60?ids=[%22a%22]&f=%3E"));
    });
}

#[test]
fn spaces_control_bytes_and_an_odd_authority_are_still_refused() {
    let origin = Origin::echo();
    let proxy = Ringway::before(&origin, &[]);
    for target in ["/a> b", "/a>\tb", "/a>\rb", "/>\0", "/>\x7f", "http://a<b/", "<"] {
        let response = proxy.raw(format!("GET {target} HTTP/1.1\r\nHost: a\r\n\r\n"));
        assert_eq!(response.status(), 400, "{target:?}");
    }
    assert_eq!(proxy.raw(b"\x16\x03\x01\x02\x00\x01").status(), 400);
    assert_eq!(origin.count(), 0);
}
