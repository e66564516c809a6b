//! Routes that match on more than host and prefix, redirect, respond or strip.

use crate::support::*;

#[test]
fn port_method_header_and_whole_path_must_all_match() {
    let origin = Origin::named("pool");
    let listen = "listen: [127.0.0.1:0, 127.0.0.1:0]";
    let proxy = Ringway::before(&origin, &[listen]);
    let port = proxy.addresses[1].port();
    proxy.reload(&[
        listen,
        "workers: 1",
        &listed([&origin]),
        "routes:",
        &format!("- {{port: {port}, respond: {{body: port}}}}"),
        "- {method: [put, DELETE], header: {X-Beta: 1, X-Any: '*'}, respond: {body: beta}}",
        "- {host: [app.test, www.test], path: /app, respond: {body: whole}}",
    ]);
    assert_eq!(Conn::open(proxy.addresses[1]).get("k").text(), "port");
    for (line, headers, expected) in [
        ("PUT /", &["X-Beta: 1", "X-Any: x"][..], "beta"),
        ("delete /", &["X-Beta: 0", "x-beta: 1", "X-Any:"], "beta"),
        ("GET /", &["X-Beta: 1", "X-Any: x"], "pool"),
        ("PUT /", &["X-Beta: 11", "X-Any: x"], "pool"),
        ("PUT /", &["X-Beta: 1"], "pool"),
        ("GET //%61pp?x", &[], "whole"),
        ("GET /app/", &[], "pool"),
        ("GET /app/x", &[], "pool"),
        ("GET /", &[&format!("Host: a:{port}")], "pool"),
    ] {
        assert_eq!(proxy.request(line, headers, b"").text(), expected, "{line} {headers:?}");
    }
}

#[test]
fn nothing_that_a_client_sends_moves_a_redirect_to_another_host() {
    let proxy = Ringway::start(&[
        "upstreams: 127.0.0.1:1",
        "routes:",
        "- {host: fixed.test, redirect: {to: 'https://www.test{uri}', status: 301}}",
        "- {prefix: /old, strip_prefix: true, redirect: '/new{uri}'}",
        "- {prefix: /next, redirect: '/{query:to}'}",
        "- {prefix: /head, redirect: '/{header:X-To}'}",
        "- {prefix: /login, redirect: '/in?back={uri}'}",
        "- {prefix: /evil.test, redirect: '{path}/'}",
        "- {redirect: 'https://{hostname}{uri}'}",
    ]);
    for (line, header, status, location) in [
        ("GET /a%20b?c=d&e", "Host: App.test:80", 308, "https://app.test/a%20b?c=d&e"),
        ("POST /", "Host: [::1]:80", 308, "https://[::1]/"),
        ("GET /é<", "X-Forwarded-Host: evil.test", 308, "https://app.test/%C3%A9%3C"),
        ("GET /@evil.test", "Host: fixed.test", 301, "https://www.test/@evil.test"),
        ("OPTIONS *", "Host: fixed.test", 301, "https://www.test/"),
        ("GET http://fixed.test?.evil.test", "A: b", 301, "https://www.test/?.evil.test"),
        ("GET /old/a?b", "A: b", 308, "/new/a?b"),
        ("GET /next?to=/evil.test", "A: b", 308, "/%2Fevil.test"),
        ("GET /head", "X-To: \\evil.test", 308, "/%5Cevil.test"),
        ("GET /login/a?b&c", "A: b", 308, "/in?back=%2Flogin%2Fa%3Fb%26c"),
        ("GET ///evil.test", "A: b", 308, "/evil.test/"),
        ("GET /\\/../evil.test", "A: b", 308, "/%5C/../evil.test/"),
    ] {
        let response = proxy.request(line, &[header], b"");
        assert_eq!((response.status(), response.header("location")), (status, Some(location)));
    }
    for head in ["HTTP/1.0", "HTTP/1.1\r\nHost:", "HTTP/1.1\r\nHost: .", "HTTP/1.1\r\nHost: a@b"] {
        assert_eq!(proxy.raw(format!("GET /b.test {head}\r\n\r\n")).status(), 400, "{head}");
    }
}

#[test]
fn a_fixed_response_keeps_a_clients_text_as_text() {
    let typed = |path: &str, kind: &str, body: &str| {
        let headers = format!("headers: {{response: {{set: {{Content-Type: {kind}}}}}}}");
        format!("- {{prefix: {path}, respond: {{body: '{body}'}}, {headers}}}")
    };
    let proxy = Ringway::start(&[
        "upstreams: 127.0.0.1:1",
        "access_log: access.log",
        "routes:",
        &typed("/html", "text/html", "<p>{header:X}</p>"),
        &typed("/json", "application/json", r#"{"a": {"b": "{header:X}"}}"#),
        "- {prefix: /empty, respond: 204}",
        "- {respond: {status: 418, body: \"{header:X}\\n\"}}",
    ]);
    let mut conn = proxy.connect();
    let mut ask = |line| conn.request(line, &[r#"X: <i a="\">"#], b"").unwrap();
    assert_eq!(ask("GET /html").text(), r"<p>&#60;i a=&#34;\&#34;&#62;</p>");
    let json: serde_json::Value = serde_json::from_slice(&ask("GET /json").body).unwrap();
    assert_eq!(json["a"]["b"], r#"<i a="\">"#);
    assert_eq!(ask("GET /empty").header("content-length"), None);
    assert_eq!(ask("HEAD /").header("content-length"), Some("10"));
    let plain = ask("GET /plain");
    assert_eq!((plain.status(), &*plain.text()), (418, "<i a=\"\\\">\n"));
    assert_eq!(plain.header("content-type"), Some("text/plain; charset=utf-8"));
    assert_eq!(plain.header("x-content-type-options"), Some("nosniff"));
    let line = proxy.access_line("/plain");
    assert!(line["status"] == 418 && line["error"].is_null() && line["pool"].is_null(), "{line}");

    let unread = proxy.request("POST /html", &[], &noise(1 << 20));
    assert_eq!((unread.status(), unread.header("connection")), (200, Some("close")));
}

#[test]
fn stripping_agrees_with_matching() {
    let [main, api] = ["main", "api"].map(Origin::named);
    let proxy = Ringway::start(&[
        &listed([&main]),
        &format!("pools: {{api: {{{}}}}}", listed([&api])),
        "routes: {prefix: /api/v1/, strip_prefix: true, pool: api}",
    ]);
    for (sent, forwarded) in [
        ("/api/v1", "/"),
        ("/api/v1/?a=/../b", "/?a=/../b"),
        ("/api/v1/a%20b/%41/", "/a%20b/%41/"),
        ("//%61pi/./v1//evil.test", "/evil.test"),
        ("/api/v1/get/http://a.test//b", "/get/http://a.test//b"),
        ("/x/../api/v1/a/%2e%2E/b/.", "/b/"),
        ("/api/v1/../v1/a", "/a"),
        ("/api/v1/a%2Fb;c", "/a%2Fb;c"),
        ("/api/v1/a<b?c>\"d", "/a<b?c>\"d"),
    ] {
        assert_eq!(proxy.request(&format!("GET {sent}"), &[], b"").text(), "api", "{sent}");
        assert_eq!(api.last().target(), forwarded);
    }
    for outside in ["/api/v1/..", "/api/v1/%2e%2e/x", "/api/v1x"] {
        assert_eq!(proxy.request(&format!("GET {outside}"), &[], b"").text(), "main");
    }
    for unclear in [
        "..%2Fx",
        "%2e%2e%2fx",
        "..\\x",
        "..%5Cx",
        "..;/x",
        "a/..%2F..%2Fx",
        "..%2f..%2fapi/v1/x",
        "a%2fb/../x%2fy",
    ] {
        assert_eq!(
            proxy.request(&format!("GET /api/v1/{unclear}"), &[], b"").status(),
            400,
            "{unclear}"
        );
    }
}

#[test]
fn a_denial_holds_however_an_upstream_might_read_the_path() {
    let origin = Origin::named("a");
    let proxy = Ringway::before(&origin, &["routes: {prefix: /internal, respond: 403}"]);
    let status = |path| proxy.request(&format!("GET {path}"), &[], b"").status();
    for path in [
        "/%69nternal",
        "/internal%2Fx",
        "/%2finternal",
        "/a/..%2Finternal",
        "/internal;a",
        "/internal\\x",
    ] {
        assert_eq!(status(path), 403, "{path}");
    }
    assert_eq!(
        ["/a%2fb/../internal\\x", "/a%2fb/../internal;x", "/;a%2fb/internal"].map(status),
        [403; 3]
    );
    assert_eq!(origin.count(), 0);
    assert_eq!(["/a%2Finternal", "/internals;a", "/a\\internal"].map(status), [200; 3]);
}
