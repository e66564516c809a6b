//! Where keys are found, and that they stick.

use crate::support::*;

const NAMES: [&str; 4] = ["a", "b", "c", "d"];

/// Each request must go to the owner of its key. `{}` in the parts stands for a varying value.
#[track_caller]
fn assert_key(source: &str, target: &str, header: &str, key: &str) {
    let origins = NAMES.map(Origin::named);
    let proxy = Ringway::start(&[&format!("key: {source}"), &listed(&origins)]);
    for value in keys(20) {
        let fill = |text: &str| text.replace("{}", &value);
        let response = proxy.request(&format!("GET {}", fill(target)), &[&fill(header)], b"");
        assert_eq!(response.text(), order_of(&fill(key), &NAMES)[0], "{source} with {value}");
    }
    assert_eq!(proxy.metric("keyless_requests_total", &[]), 0.0);
}

#[test]
fn every_source_gives_the_bytes_as_sent() {
    assert_key("header:x-user", "/", "X-USER: A%20{}", "A%20{}");
    assert_key("cookie:id", "/", "Cookie: xid=1; id=\"{}\"; id=2", "\"{}\"");
    assert_key("query:id", "/?idx=1&id=%41+{}&b", "X: 1", "%41+{}");
    assert_key("path", "/A//{}?q", "X: 1", "/A//{}");
    assert_key("uri", "/a?{}", "X: 1", "/a?{}");
    assert_key("path_segment:2", "/users/{}/posts", "X: 1", "{}");
    assert_key("'path_regex:^/u/([^.]+)'", "/u/{}.json", "X: 1", "{}");
    assert_key("host", "/", "Host: {}.Test:81", "{}.Test:81");
    assert_key("client_ip", "/{}", "X-Forwarded-For: 192.0.2.1", "127.0.0.1");
    assert_key("'template:{host}|{uri}'", "/{}?q", "Host: h", "h|/{}?q");
}

#[test]
fn the_first_source_with_a_value_wins() {
    let list = "[{header: X-A}, cookie:id, path]";
    assert_key(list, "/p", "X-A: {}", "{}");
    assert_key(list, "/p", "Cookie: id={}", "{}");
    assert_key(list, "/{}", "X-A:", "/{}");
}

#[test]
fn keyless_requests_are_spread_by_weight() {
    let [a, b, off] = ["a", "b", "off"].map(Origin::named);
    let upstreams = format!(
        "upstreams: [{}, {}, {}]",
        a.entry(""),
        off.entry("weight: 0"),
        b.entry("weight: 3")
    );
    let proxy = Ringway::start(&[KEY, &upstreams]);
    let mut conn = proxy.connect();
    for _ in 0..2000 {
        conn.request("GET /", &[], b"").unwrap();
    }
    // 500 is expected, and these bounds are seven standard deviations out.
    assert!((365..635).contains(&a.heads().len()), "{}", a.heads().len());
    assert!(off.heads().is_empty());
    assert_eq!(proxy.metric("keyless_requests_total", &[]), 2000.0);
}

#[test]
fn keyless_requests_favour_the_less_busy() {
    let busy = Origin::new("busy", |head, conn| match head.header("x-key") {
        Some(_) => conn.exactly(1).map(drop),
        None => conn.respond(200, &[], "busy"),
    });
    let calm = Origin::named("calm");
    let proxy = Ringway::start(&[KEY, &listed([&busy, &calm])]);
    let mut held = proxy.connect();
    held.send_request(
        "GET /",
        &[&format!("X-Key: {}", key_for(&["busy"], &["busy", "calm"]))],
        b"",
    )
    .unwrap();
    proxy.wait_metric("upstream_in_flight", &[("upstream", "busy")], 1.0);
    let mut conn = proxy.connect();
    let to_calm = (0..1000).filter(|_| conn.request("GET /", &[], b"").unwrap().text() == "calm");
    assert!(to_calm.count() > 650);
}

#[test]
fn an_upstream_can_be_a_host_name_and_is_named_as_written() {
    let origin = Origin::named("a");
    let address = format!("localhost:{}", origin.address.port());
    let proxy =
        Ringway::start(&[&format!("upstreams: [http://{address}/]"), "expose_upstream: true"]);
    let response = proxy.get("k");
    assert_eq!(
        (response.text().as_str(), response.header("x-ringway-upstream")),
        ("a", Some(&*address))
    );
}
