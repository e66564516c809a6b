//! The sticky cookie.

use tempfile::TempDir;

use crate::support::*;

const COOKIE: &str = "sticky_cookie: {secret_file: secret}";

fn signing_with(secret: &str, lines: &[&str]) -> Ringway {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("secret"), secret).unwrap();
    Ringway::start_in(folder, &[&[KEY, COOKIE], lines].concat())
}

/// The `Cookie` line that a browser would send after this response.
fn cookie_from(response: &Message) -> String {
    format!(
        "Cookie: other=1; {}",
        response.header("set-cookie").unwrap().split(';').next().unwrap()
    )
}

/// A request whose key belongs to `b` if `b` is on the ring.
fn visit(proxy: &Ringway, cookie: &str) -> Message {
    proxy.request("GET /", &[&format!("X-Key: {}", key_for(&["b"], &["a", "b"])), cookie], b"")
}

#[test]
fn a_pin_holds_through_scale_out_and_on_other_replicas() {
    let origins = ["a", "b"].map(Origin::named);
    let proxy = signing_with("0123456789abcdef", &[&listed(&origins[..1])]);
    let first = visit(&proxy, "Cookie: x=y");
    assert!(
        first
            .header("set-cookie")
            .unwrap()
            .ends_with("; Path=/; Max-Age=3600; HttpOnly; SameSite=Lax")
    );

    proxy.reload(&[KEY, COOKIE, &listed(&origins)]);
    let replica = signing_with("0123456789abcdef\n", &[&listed(origins.iter().rev())]);
    for proxy in [&proxy, &replica] {
        let response = visit(proxy, &cookie_from(&first));
        assert_eq!(
            (
                response.text().as_str(),
                response.header("set-cookie"),
                response.header("cache-control")
            ),
            ("a", None, None)
        );
        assert_eq!(visit(proxy, "Cookie: x=y").text(), "b");
    }
}

#[test]
fn a_bad_or_stale_cookie_falls_back_to_the_ring_and_is_replaced() {
    let mut origins = ["a", "b"].map(Origin::named);
    let issue =
        |secret| cookie_from(&visit(&signing_with(secret, &[&listed(&origins[..1])]), "X: 1"));
    let (genuine, forged) = (issue("0123456789abcdef"), issue("another secret!!"));
    let proxy = signing_with("0123456789abcdef", &["health: off", &listed(&origins)]);
    let assert_repinned = |cookie: &str| {
        let response = visit(&proxy, cookie);
        assert_eq!(response.text(), "b", "{cookie}");
        assert_eq!(visit(&proxy, &cookie_from(&response)).header("set-cookie"), None);
    };
    assert_repinned("Cookie: ringway=%00junk");
    assert_repinned(&forged);
    origins[0].stop();
    assert_repinned(&genuine);
    proxy.reload(&[KEY, COOKIE, &listed(&origins[1..])]);
    assert_repinned(&genuine);
}

#[test]
fn an_active_clients_pin_is_renewed() {
    let origin = Origin::named("a");
    let proxy = Ringway::before(&origin, &["sticky_cookie: {ttl: 10m}"]);
    let cookie = cookie_from(&proxy.get("k"));
    // Ten minutes left is less than half of the new lifetime.
    let longer = Ringway::before(&origin, &["sticky_cookie: {ttl: 1h}"]);
    assert!(visit(&longer, &cookie).header("set-cookie").unwrap().contains("Max-Age=3600"));
}

#[test]
fn the_applications_cookies_stay_and_shared_caches_cannot_store_the_pin() {
    let headers = [
        "Set-Cookie: app=1",
        "Cache-Control: public, s-maxage=60, private=\"a, b\", max-age=5",
        "CDN-Cache-Control: max-age=9",
    ];
    let origin = Origin::new("a", move |_, conn| conn.respond(200, &headers, ""));
    let proxy = Ringway::before(&origin, &["sticky_cookie: on", "trusted_proxies: 127.0.0.1"]);
    let response = proxy.request("GET /", &["X-Forwarded-Proto: https"], b"");
    let cookies = response.all("set-cookie");
    assert!(
        cookies[0] == "app=1"
            && cookies[1].starts_with("ringway=")
            && cookies[1].ends_with("; Secure")
    );
    assert_eq!(
        (response.header("cache-control"), response.header("cdn-cache-control")),
        (Some("private, max-age=5"), None)
    );

    let clashing = Ringway::before(&origin, &["sticky_cookie: {name: app}"]);
    assert_eq!(clashing.get("k").all("set-cookie"), ["app=1"]);
}

#[test]
fn a_secret_is_changed_without_unpinning_anyone() {
    let origins = ["a", "b"].map(Origin::named);
    let proxy =
        Ringway::with_secrets(&[KEY, "sticky_cookie: {secret_file: old}", &listed(&origins[..1])]);
    let old = cookie_from(&visit(&proxy, "X: 1"));
    let signing = |files| {
        proxy.reload(&[KEY, &format!("sticky_cookie: {{secret_file: {files}}}"), &listed(&origins)])
    };

    signing("[old, new]");
    assert_eq!(visit(&proxy, &old).header("set-cookie"), None);
    signing("[new, old]");
    let new = cookie_from(&visit(&proxy, &old));
    signing("new");
    assert_eq!([visit(&proxy, &new).text(), visit(&proxy, &old).text()], ["a", "b"]);
    assert_eq!(proxy.metric("lost_sessions_total", &[("by", "pin"), ("reason", "signature")]), 1.0);
    assert_eq!(proxy.metric("routed_total", &[("by", "pin")]), 3.0);
}

#[test]
fn a_cookie_can_have_a_domain_and_a_path_and_last_for_the_session() {
    let origin = Origin::named("a");
    let proxy =
        Ringway::before(&origin, &["sticky_cookie: {ttl: session, domain: .app.test, path: /x}"]);
    let first = proxy.get("k");
    let attributes = first.header("set-cookie").unwrap().split_once("; ").unwrap().1;
    assert_eq!(attributes, "Domain=app.test; Path=/x; HttpOnly; SameSite=Lax");
    assert_eq!(visit(&proxy, &cookie_from(&first)).header("set-cookie"), None);

    let timed = Ringway::before(&origin, &["sticky_cookie: on"]);
    let renewed = visit(&timed, &cookie_from(&first));
    assert!(renewed.header("set-cookie").unwrap().contains("Max-Age=3600"));
    assert!(
        !visit(&proxy, &cookie_from(&renewed)).header("set-cookie").unwrap().contains("Max-Age")
    );
}

#[test]
fn a_request_outside_the_cookies_path_does_not_replace_the_pin() {
    let origin = Origin::new("a", |head, conn| match head.target() {
        "/login" => conn.respond(200, &["Set-Cookie: app=2"], ""),
        _ => conn.respond(200, &[], ""),
    });
    let proxy = Ringway::before(&origin, &["sticky_cookie: {path: /app}"]);
    for (path, header, is_pinned) in [
        ("/app", "Cookie: app=1", true),
        ("/app/x", "Cookie: app=1", true),
        ("/login", "Cookie: app=1", true),
        ("/apple", "Cookie: app=1", false),
        ("/favicon.ico", "Referer: http://app.test/app", false),
    ] {
        let response = proxy.request(&format!("GET {path}"), &[header], b"");
        assert_eq!(
            response.all("set-cookie").iter().any(|line| line.starts_with("ringway=")),
            is_pinned,
            "{path}"
        );
    }
}

#[test]
fn one_failed_request_does_not_move_a_pin() {
    let a = Origin::new("a", |head, conn| match head.header("x-key") {
        Some("fail") => Err(std::io::ErrorKind::Other.into()),
        _ => conn.respond(200, &[], "a"),
    });
    let b = Origin::named("b");
    let proxy = signing_with("0123456789abcdef", &[&listed([&a, &b])]);
    let cookie = cookie_from(&proxy.get(&key_for(&["a"], &["a", "b"])));
    let response = proxy.request("GET /", &["X-Key: fail", &cookie], b"");
    assert_eq!((response.text().as_str(), response.header("set-cookie")), ("b", None));
}
