//! Pools, routes and trusted proxies.

use crate::support::*;

fn pool(origin: &Origin) -> String {
    format!("  {}: {{{}}}", origin.name, listed([origin]))
}

#[test]
fn the_first_matching_route_wins_and_cannot_be_dodged() {
    let [main, api, site] = ["main", "api", "site"].map(Origin::named);
    let routes = "routes: [{prefix: /api/, pool: api}, {host: '*.Example.com', pool: site}, {host: '[::1]', pool: site}]";
    let proxy = Ringway::start(&[&listed([&main]), "pools:", &pool(&api), &pool(&site), routes]);
    for (host, target, expected) in [
        ("a.example.com", "/api", "api"),
        ("x", "/api/v1?q", "api"),
        ("x", "//api", "api"),
        ("x", "/%61pi/", "api"),
        ("x", "/a/%2e%2E/./api", "api"),
        ("x", "/../api", "api"),
        ("x", "/api/..", "main"),
        ("x", "/apix", "main"),
        ("x", "/API", "main"),
        ("x", "/api%2Fv1", "main"),
        ("A.b.EXAMPLE.com.:8080", "/", "site"),
        ("x", "http://a.example.com/", "site"),
        ("[::1]:80", "/", "site"),
        ("example.com", "/", "main"),
        ("notexample.com", "/", "main"),
    ] {
        let response = proxy.request(&format!("GET {target}"), &[&format!("Host: {host}")], b"");
        assert_eq!(response.text(), expected, "{host} {target}");
    }
    assert_eq!(api.last().target(), "/../api");
}

#[test]
fn pools_inherit_the_top_level_and_no_match_is_a_404() {
    let [a, b] = ["a", "b"].map(Origin::named);
    let quiet = format!("  b: {{expose_upstream: false, {}}}", listed([&b]));
    let routes = "routes: [{prefix: /a, pool: a}, {prefix: /b, pool: b}]";
    let proxy = Ringway::start(&["expose_upstream: true", "pools:", &pool(&a), &quiet, routes]);
    assert_eq!(proxy.request("GET /a", &[], b"").header("x-ringway-upstream"), Some("a"));
    assert_eq!(proxy.request("GET /b", &[], b"").header("x-ringway-upstream"), None);
    assert_eq!(proxy.request("GET /c", &[], b"").refusal(), (404, "destination_not_found"));
    assert_eq!(proxy.metric("requests_total", &[("pool", "b")]), 1.0);
}

#[test]
fn a_trusted_proxys_chain_is_extended_and_gives_the_client() {
    let names = ["a", "b", "c", "d"];
    let origins = names.map(Origin::named);
    let proxy = Ringway::start(&["trusted_proxies: [127.0.0.1, 10.0.0.0/8]", &listed(&origins)]);
    for i in 1..20 {
        for (chain, client) in [
            (format!("203.0.113.9, 192.0.2.{i}:4711, 10.1.1.1"), format!("192.0.2.{i}")),
            (format!("[2001:DB8::{i}]:80"), format!("2001:db8::{i}")),
            (format!("192.0.2.1, unknown, 10.0.0.{i}"), format!("10.0.0.{i}")),
        ] {
            let header = format!("X-Forwarded-For: {chain}");
            let name = proxy.request("GET /", &[&header, "X-Forwarded-Proto: https"], b"").text();
            assert_eq!(name, order_of(&client, &names)[0], "{chain}");
            let seen = origins.iter().find(|origin| origin.name == name).unwrap().last();
            assert_eq!(seen.header("x-forwarded-for").unwrap(), format!("{chain}, 127.0.0.1"));
            assert_eq!(seen.header("x-forwarded-proto"), Some("https"));
        }
    }
}

#[test]
fn connect_and_foreign_targets_reach_only_a_configured_upstream() {
    let (origin, outsider) = (Origin::named("a"), Origin::named("outsider"));
    let proxy = Ringway::before(&origin, &[]);
    assert_eq!(proxy.request(&format!("CONNECT {}", outsider.address), &[], b"").status(), 501);
    assert_eq!(proxy.request(&format!("GET {}", outsider.address), &[], b"").status(), 400);
    for (rest, target) in [("/x?y", "/x?y"), ("", "/"), ("?y", "/?y")] {
        assert_eq!(
            proxy.request(&format!("GET http://{}{rest}", outsider.address), &[], b"").text(),
            "a"
        );
        assert_eq!(origin.last().target(), target);
    }
    assert_eq!(outsider.open_connections() + outsider.heads().len(), 0);
}
