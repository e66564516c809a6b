//! `headers` on pools and routes.

use crate::support::*;

fn saying(name: &str, headers: &'static [&str]) -> Origin {
    Origin::new(name, move |head, conn| {
        conn.body(head)?;
        conn.respond(200, headers, "")
    })
}

#[test]
fn a_header_that_is_set_cannot_be_the_clients_own_in_any_spelling() {
    let origin = Origin::new("a", |head, conn| {
        let trailers = conn.body(head)?.trailers;
        conn.respond(200, &[], format!("{trailers:?}"))
    });
    let rules = "headers: {request: {set: {X-Real-IP: '{client_ip}', X-User: '{cookie:u}'}, remove: X-Debug}}";
    let proxy = Ringway::before(&origin, &[rules]);
    let forged = "X-Real-IP: 1\r\nx-real-ip: 2\r\nX_Real_IP: 3\r\nX.Real-IP: 4\r\nX-User: root\r\nX_Debug: 1";
    let response = proxy.raw(format!(
        "POST / HTTP/1.1\r\nHost: a\r\n{forged}\r\nX_Other: kept\r\nConnection: X-Real-IP\r\n\
         Trailer: X-Real-IP, X-Sum\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nX-Real-IP: 5\r\nX-Sum: 6\r\n\r\n"
    ));
    let mut seen = origin.last().headers;
    seen.retain(|(name, _)| name.starts_with('x') && !name.starts_with("x-forwarded"));
    seen.sort();
    assert_eq!(format!("{seen:?}"), r#"[("x-real-ip", "127.0.0.1"), ("x_other", "kept")]"#);
    assert_eq!(response.text(), r#"[("x-sum", "6")]"#);
}

#[test]
fn variables_are_of_the_clients_request_and_stay_text() {
    let origin = Origin::named("a");
    let all = "{scheme} {hostname} {host} {port} {uri} {path} {query:q} {header:X-In} {path_segment:2} {upstream}";
    let rules = format!(
        "headers: {{request: {{remove: X-In, set: {{X-All: '{all}', X-Json: '{{\"a\":{{\"b\":\"{{{{c}}}}\"}}}}'}}}}, \
         response: {{set: {{X-All: '{all}'}}}}}}"
    );
    let routes = "routes: {prefix: /p, strip_prefix: true, pool: default}";
    let proxy = Ringway::before(&origin, &[&rules, routes, "host: inner.test"]);
    let target = "/p/%0d%0aX-Evil:1?q=%0D%0AX-Evil:2";
    let response =
        proxy.request(&format!("GET {target}"), &["Host: App.Test.:81", "X-In: {uri}é"], b"");
    let expected = format!(
        "http app.test App.Test.:81 {} {target} /p/%0d%0aX-Evil:1 %0D%0AX-Evil:2 {{uri}}é %0d%0aX-Evil:1 a",
        proxy.addresses[0].port()
    );
    for message in [origin.last(), response] {
        assert_eq!((message.header("x-all"), message.header("x-evil")), (Some(&*expected), None));
    }
    assert_eq!(origin.last().header("x-json"), Some(r#"{"a":{"b":"{c}"}}"#));
}

#[test]
fn the_key_is_taken_before_any_rule() {
    let names = ["a", "b", "c", "d"];
    let origins = names.map(Origin::named);
    let proxy =
        Ringway::start(&[KEY, "headers: {request: {set: {X-Key: same}}}", &listed(&origins)]);
    let expected: Vec<_> = keys(40).map(|key| order_of(&key, &names).remove(0)).collect();
    assert_eq!(proxy.owners(40), expected);
    assert_eq!(origins[0].last().header("x-key"), Some("same"));
}

#[test]
fn a_route_adds_to_its_pools_rules_and_a_pool_to_the_top_levels() {
    let origin = saying("a", &["Server: secret", "X-Order: upstream", "X-Own: upstream"]);
    let inner = format!(
        "pools: {{inner: {{{0}, headers: {{response: {{add: {{X-Order: pool}}, set: {{X-Own: pool}}}}}}}}, \
         bare: {{{0}, headers: off}}}}",
        listed([&origin])
    );
    let proxy = Ringway::start(&[
        "headers: {response: {remove: [Server], add: {X-Order: [top, top2]}}}",
        &inner,
        "routes:",
        "- {prefix: /route, pool: inner, headers: {response: {add: {X-Order: route}, remove: X-Own}}}",
        "- {prefix: /pool, pool: inner}",
        "- {prefix: /bare, pool: bare}",
    ]);
    for (path, order, own, server) in [
        ("/route", "upstream top top2 pool route", None, None),
        ("/pool", "upstream top top2 pool", Some("pool"), None),
        ("/bare", "upstream", Some("upstream"), Some("secret")),
    ] {
        let got = proxy.request(&format!("GET {path}"), &[], b"");
        assert_eq!(
            (&*got.all("x-order").join(" "), got.header("x-own"), got.header("server")),
            (order, own, server)
        );
    }
}

#[test]
fn ringways_own_responses_get_the_rules_too() {
    let dead = Origin::named("dead").stopped();
    let proxy = Ringway::start(&[
        "headers: {response: {set: {X-From: 'top {path}'}, remove: Proxy-Status}}",
        "health: off",
        "client: {max_body_bytes: 1}",
        &format!(
            "pools: {{p: {{{}, headers: {{response: {{set: {{X-From: pool}}}}}}}}}}",
            listed([&dead])
        ),
        "routes: [{prefix: /p, pool: p}, {prefix: /r, redirect: /}, {prefix: /f, respond: 403}]",
    ]);
    for (line, header, body, status, from) in [
        ("GET /p", "A: b", "", 502, "pool"),
        ("PUT /p", "A: b", "too long", 413, "pool"),
        ("GET /r", "A: b", "", 308, "top /r"),
        ("GET /f", "A: b", "", 403, "top /f"),
        ("GET /none", "A: b", "", 404, "top /none"),
        ("GET /p", "Host: a b", "", 400, "top /p"),
    ] {
        let got = proxy.request(line, &[header], body.as_bytes());
        assert_eq!(
            (got.status(), got.header("x-from"), got.header("proxy-status")),
            (status, Some(from), None)
        );
    }
}

#[test]
fn each_attempt_names_its_own_upstream_and_all_share_one_id() {
    let (first, second) = (Origin::saying(""), Origin::named("b"));
    let proxy = Ringway::start(&[
        KEY,
        "health: off",
        "host: upstream",
        "access_log: access.log",
        "headers:",
        "  request: {set: {X-Id: '{request_id}', Host: '{hostname}'}, add: {X-Via: 'to {upstream}'}}",
        "  response: {set: {X-Id: '{request_id}', X-By: '{upstream}'}}",
        &listed([&first, &second]),
    ]);
    let key = format!("X-Key: {}", key_for(&["raw"], &["raw", "b"]));
    let response = proxy.request("GET /one", &[&key, "X-Via: client", "Host: a.test:1"], b"");
    assert_eq!(first.last().all("x-via"), ["client", "to raw"]);
    assert_eq!(second.last().all("x-via"), ["client", "to b"]);
    assert_eq!(
        (second.last().header("host"), response.header("x-by")),
        (Some("a.test"), Some("b"))
    );

    let id = response.header("x-id").unwrap();
    assert!(id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()), "{id}");
    assert_eq!([first.last().header("x-id"), second.last().header("x-id")], [Some(id); 2]);
    assert_eq!(proxy.access_line("/one")["request_id"], id);
    assert_ne!(proxy.get("k").header("x-id"), Some(id));

    proxy.raw("GET / HTTP/1.0\r\n\r\n");
    assert_eq!(second.last().header("host"), Some(&*second.address.to_string()));
}

#[test]
fn no_rule_loses_a_pin_or_lets_a_shared_cache_keep_it() {
    let origin = saying("a", &["Set-Cookie: own=1"]);
    let proxy = Ringway::before(
        &origin,
        &[
            "key: none",
            "sticky_cookie: {path: /app}",
            "trusted_proxies: 127.0.0.1",
            "headers:",
            "  request: {remove: [Cookie, X-Forwarded-Proto]}",
            "  response: {remove: Set-Cookie, set: {Cache-Control: 'public, max-age=9'}}",
            "routes: {prefix: /app, strip_prefix: true, pool: default}",
        ],
    );
    let response = proxy.request("GET /app/x", &["Cookie: a=b", "X-Forwarded-Proto: https"], b"");
    let pin = response.header("set-cookie").unwrap();
    assert!(pin.starts_with("ringway") && pin.ends_with("; Secure"), "{pin}");
    assert_eq!(response.header("cache-control"), Some("private, max-age=9"));

    let cookie = format!("Cookie: {}", pin.split(';').next().unwrap());
    let again = proxy.request("GET /app/x", &[&cookie], b"");
    assert_eq!((again.header("set-cookie"), origin.last().header("cookie")), (None, None));
    assert_eq!(proxy.metric("routed_total", &[("by", "pin")]), 1.0);
}

#[test]
fn a_removed_header_does_not_come_back_as_a_trailer() {
    let origin = Origin::saying(
        "HTTP/1.1 200 OK\r\nTrailer: X-Secret, X-Sum\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nX-Secret: 1\r\nX-Sum: 2\r\n\r\n",
    );
    let proxy = Ringway::before(&origin, &["headers: {response: {remove: X-Secret}}"]);
    let trailers = proxy.request("GET /", &["TE: trailers"], b"").trailers;
    assert_eq!(trailers, [("x-sum".to_owned(), "2".to_owned())]);
}

#[test]
fn a_host_made_of_a_clients_text_must_be_a_host() {
    let origin = Origin::named("a");
    let proxy =
        Ringway::before(&origin, &["headers: {request: {set: {Host: '{header:T}.internal'}}}"]);
    assert_eq!(
        ["T: a", "T: evil.test/a"].map(|it| proxy.request("GET /", &[it], b"").status()),
        [200, 400]
    );
    assert_eq!(origin.last().header("host"), Some("a.internal"));
}
