//! What an HTTP/1 message looks like on the other side.

use crate::support::modern::FrameClient;
use crate::support::*;

#[test]
fn the_target_arrives_byte_for_byte() {
    let origin = Origin::echo();
    let proxy = Ringway::before(&origin, &[]);
    for line in ["GET //a/%2F/../b;c?x=%20+&&y", "GET /a?", "PURGE /é|{x}?[]=^", "OPTIONS *"] {
        assert_eq!(proxy.request(line, &[], b"").status(), 200, "{line}");
        assert_eq!(origin.last().first_line, format!("{line} HTTP/1.1"));
    }
}

#[test]
fn host_is_kept_and_must_be_there_once() {
    let origin = Origin::echo();
    let proxy = Ringway::before(&origin, &[]);
    proxy.request("GET /", &["Host: App.test:81"], b"");
    assert_eq!(origin.last().header("host"), Some("App.test:81"));
    for hosts in ["", "Host: a\r\nHost: a\r\n", "Host: a b\r\n", "Host: a/b\r\n", "Host: u@a\r\n"] {
        let response = proxy.raw(format!("GET / HTTP/1.1\r\n{hosts}\r\n"));
        assert_eq!(response.refusal(), (400, "http_request_error"), "{hosts:?}");
    }
    assert_eq!(origin.heads().len(), 1);
}

#[test]
fn host_must_be_a_host_and_at_most_a_port() {
    let origin = Origin::echo();
    let proxy = Ringway::before(&origin, &[]);
    let valid =
        ["", "a", "80", "a:", "a_b.test.:0", "a%2Db", "[::1]", "[::1]:80", "[fe80::1%25lo]"];
    let invalid =
        ["a:1:2", "a:1.2", "a:b", ":80", "::1", "[::1", "x[::1]:9", "[::1]x", "[a]", "a%2"];
    for (hosts, status) in [(&valid[..], 200), (&invalid, 400)] {
        for host in hosts {
            assert_eq!(
                proxy.request("GET /", &[&format!("Host: {host}")], b"").status(),
                status,
                "{host}"
            );
        }
    }
    assert_eq!(proxy.request("GET http://a:1.2/", &[], b"").status(), 400);
}

#[test]
fn a_426_keeps_its_upgrade_where_the_protocol_has_one() {
    let offer = ["Connection: Upgrade", "Upgrade: websocket", "Upgrade: other/2"];
    let origin = Origin::new("a", move |_, conn| conn.respond(426, &offer, ""));
    let proxy = Ringway::before(&origin, &[]);
    for (asked, connection) in
        [("Connection: keep-alive", "upgrade"), ("Connection: close", "upgrade, close")]
    {
        let response = proxy.request("GET /", &[asked], b"");
        assert_eq!(response.header("upgrade"), Some("websocket, other/2"));
        assert_eq!(response.all("connection").join(", "), connection);
    }
    modern::run(async {
        assert_eq!(FrameClient::connect(&proxy).await.get(&[]).await.unwrap().status(), 426);
    });
}

#[test]
fn a_trusted_forwarded_header_gives_the_scheme() {
    let origin = Origin::echo();
    let trusting = Ringway::before(&origin, &["trusted_proxies: 127.0.0.1", "sticky_cookie: on"]);
    let wary = Ringway::before(&origin, &["sticky_cookie: on"]);
    for (proxy, headers, scheme) in [
        (&trusting, &["Forwarded: for=192.0.2.1;proto=https"][..], "https"),
        (&trusting, &["Forwarded: for=\"[::1]\"; Proto=\"HTTPS\", for=a;proto=http"], "https"),
        (&trusting, &["Forwarded: for=a", "Forwarded: proto=https"], "https"),
        (&trusting, &["Forwarded: proto=https", "X-Forwarded-Proto: http"], "http"),
        (&trusting, &[r#"Forwarded: host="\",proto=https,";proto=http"#], "http"),
        (&trusting, &["Forwarded: proto=<b>"], "http"),
        (&wary, &["Forwarded: proto=https"], "http"),
    ] {
        let response = proxy.request("GET /", headers, b"");
        assert_eq!(origin.last().header("x-forwarded-proto"), Some(scheme), "{headers:?}");
        assert_eq!(response.header("set-cookie").unwrap().contains("Secure"), scheme == "https");
    }
}

#[test]
fn a_chunked_body_is_whole_on_a_connection_that_an_http_1_0_response_kept() {
    let origin = Origin::new("a", |head, conn| {
        let body = conn.body(head)?.text();
        let head = "HTTP/1.0 200 OK\r\nConnection: keep-alive\r\nContent-Length";
        conn.send(format!("{head}: {}\r\n\r\n{body}", body.len()))
    });
    let proxy = Ringway::before(&origin, &[]);
    let chunked =
        "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n";
    assert_eq!([proxy.raw(chunked).text(), proxy.raw(chunked).text()], ["hi", "hi"]);
}

#[test]
fn hop_by_hop_headers_go_in_both_directions() {
    let hops = [
        "Connection: X-Hop, X-Forwarded-For, Host",
        "X-Hop: 1",
        "Keep-Alive: timeout=5",
        "Proxy-Connection: close",
        "X-End: 1",
    ];
    let origin = Origin::new("a", move |_, conn| conn.respond(200, &hops, ""));
    let proxy = Ringway::before(&origin, &[]);
    let response =
        proxy.request("GET /", &[&hops[..], &["TE: gzip", "Upgrade: other"]].concat(), b"");
    let request = origin.last();
    for message in [&request, &response] {
        for name in ["connection", "x-hop", "keep-alive", "proxy-connection", "te", "upgrade"] {
            assert_eq!(message.header(name), None, "{name} in {}", message.first_line);
        }
        assert_eq!(message.header("x-end"), Some("1"));
    }
    assert_eq!(request.header("x-forwarded-for"), Some("127.0.0.1"));
    assert_eq!(request.header("host"), Some("app.test"));
}

#[test]
fn an_untrusted_client_cannot_forge_forwarded_headers() {
    let origin = Origin::echo();
    let proxy = Ringway::before(&origin, &[]);
    let forged = [
        "X-Forwarded-For: 192.0.2.1",
        "X-Forwarded-Proto: https",
        "X-Forwarded-Host: x",
        "Forwarded: for=x",
        "X-Forwarded-Port: 443",
        "X_Forwarded_For: x",
    ];
    proxy.request("GET /", &forged, b"");
    let mut seen = origin.last().headers;
    seen.sort();
    let seen: Vec<String> = seen.iter().map(|(name, value)| format!("{name}: {value}")).collect();
    let expected = [
        "host: app.test",
        "x-forwarded-for: 127.0.0.1",
        "x-forwarded-host: app.test",
        "x-forwarded-proto: http",
    ];
    assert_eq!(seen, expected);
}

#[test]
fn the_upstream_is_named_only_when_asked() {
    let origin = Origin::named("a");
    assert_eq!(Ringway::before(&origin, &[]).get("k").header("x-ringway-upstream"), None);
    let exposing = Ringway::before(&origin, &["expose_upstream: true"]);
    assert_eq!(exposing.get("k").header("x-ringway-upstream"), Some("a"));
}

#[test]
fn upstream_connections_are_reused_across_clients_and_reloads() {
    let origin =
        Origin::new("a", |_, conn| conn.respond(200, &[], conn.stream().peer_addr()?.to_string()));
    let proxy = Ringway::before(&origin, &[]);
    let first = proxy.get("k").text();
    proxy.reload(&[
        "health: off",
        "workers: 1",
        &format!("upstreams: [{}]", origin.entry("weight: 2")),
    ]);
    assert_eq!(proxy.get("k").text(), first);
}

#[test]
fn pipelined_requests_are_served_in_order_even_when_split() {
    let origin = Origin::new("a", |head, conn| conn.respond(200, &[], head.target()));
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    conn.send("GET /1 HTTP/1.1\r\nHost: h\r\n\r\nGET /2 HTTP/1.1\r\nHost: h\r\n\r\nGET /3 HT")
        .unwrap();
    assert_eq!(conn.response().unwrap().text(), "/1");
    assert_eq!(conn.response().unwrap().text(), "/2");
    conn.send("TP/1.1\r\nHost: h\r\n\r\n").unwrap();
    assert_eq!(conn.response().unwrap().text(), "/3");
}

#[test]
fn repeated_headers_stay_separate_lines() {
    let origin =
        Origin::new("a", |_, conn| conn.respond(200, &["Set-Cookie: a=1", "Set-Cookie: b=2"], ""));
    let many: Vec<String> = (0..300).map(|i| format!("X-N: {i}")).collect();
    let response = Ringway::before(&origin, &[]).request(
        "GET /",
        &many.iter().map(String::as_str).collect::<Vec<_>>(),
        b"",
    );
    assert_eq!(response.all("set-cookie"), ["a=1", "b=2"]);
    assert_eq!(origin.last().all("x-n").len(), 300);
}

#[test]
fn a_setting_preserves_header_case() {
    let origin = Origin::new("a", |_, conn| conn.respond(200, &["X-myID: 1"], ""));
    let response = Ringway::before(&origin, &["preserve_header_case: true"]).request(
        "GET /",
        &["SOAPAction: x"],
        b"",
    );
    assert!(origin.last().headers.contains(&("SOAPAction".into(), "x".into())));
    assert!(response.headers.contains(&("X-myID".into(), "1".into())));
}

#[test]
fn host_can_be_the_upstreams_or_a_literal() {
    let origin = Origin::echo();
    for (setting, expected) in
        [("host: Upstream", &*origin.address.to_string()), ("host: in.test", "in.test")]
    {
        Ringway::before(&origin, &[setting]).get("k");
        assert_eq!(origin.last().header("host"), Some(expected));
        assert_eq!(origin.last().header("x-forwarded-host"), Some("app.test"));
    }
}

#[test]
fn via_is_added_when_asked() {
    let origin = Origin::echo();
    Ringway::before(&origin, &["via: true"]).request("GET /", &["Via: 1.0 first"], b"");
    assert_eq!(origin.last().all("via"), ["1.0 first", "1.1 ringway"]);
}

#[test]
fn max_forwards_counts_down() {
    let origin = Origin::echo();
    let proxy = Ringway::before(&origin, &[]);
    proxy.request("OPTIONS /", &["Max-Forwards: 1"], b"");
    assert_eq!(origin.last().header("max-forwards"), Some("0"));
    assert_eq!(
        proxy.request("OPTIONS /", &["Max-Forwards: 0"], b"").refusal(),
        (200, "proxy_internal_response")
    );
}
