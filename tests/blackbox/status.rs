//! `/api/pools`, `/api/lookup` and the status page's envelope.

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn pools_shows_state_failures_changes_and_a_config_error() {
    let (a, b, c) = (Origin::named("a"), Origin::named("b").stopped(), Origin::named("c"));
    let proxy = Ringway::start(&[&format!(
        "upstreams: [{}, {}, {}]",
        a.entry("weight: 2"),
        b.entry(""),
        c.entry("drain: true")
    )]);
    proxy.wait_healthy("b", false);
    proxy.owners(3);
    proxy.write_config(&["upstreams: [nope]"]);
    proxy.admin("POST /api/reload");

    let all = proxy.admin_json("/api/pools");
    let (pool, upstreams) = (&all["pools"][0], all["pools"][0]["upstreams"].as_array().unwrap());
    let brief = |each: &Value| {
        json!([
            each["name"],
            each["weight"],
            each["state"],
            each["share"].as_f64().unwrap().round(),
            each["requests"],
            each["in_flight"]
        ])
    };
    let expected = json!([
        ["a", 2.0, "up", 1.0, 3, 0],
        ["b", 1.0, "down", 0.0, 0, 0],
        ["c", 1.0, "draining", 0.0, 0, 0]
    ]);
    assert_eq!(json!(upstreams.iter().map(brief).collect::<Vec<_>>()), expected);
    assert_eq!(upstreams[0]["address"], a.address.to_string());
    assert!(upstreams[1]["last_failure"]["reason"].as_str().unwrap().contains("refused"));
    assert_eq!(pool["changes"][0]["upstreams"], "b left");
    assert_eq!(
        proxy.metric("ring_info", &[("fingerprint", pool["fingerprint"].as_str().unwrap())]),
        1.0
    );
    assert!(all["config_error"].as_str().unwrap().contains("has no port"));
}

#[test]
fn lookup_responses_from_the_live_ring() {
    let origins = [Origin::named("a"), Origin::named("b"), Origin::named("c").stopped()];
    let proxy = Ringway::start(&[&listed(&origins)]);
    proxy.wait_healthy("c", false);
    let order = order_of("é +&", &["a", "b"]);
    let expected = json!({"key": "é +&", "upstream": order[0], "order": order, "held": false});
    assert_eq!(proxy.admin_json("/api/lookup?pool=default&key=%C3%A9+%2B%26"), expected);
    assert_eq!(proxy.admin("GET /api/lookup").status(), 400);
    assert_eq!(proxy.admin("GET /api/lookup?key=k&pool=other").status(), 404);
}

#[test]
fn the_page_may_load_nothing_from_outside() {
    let response = Ringway::before(&Origin::echo(), &[]).admin("GET /");
    assert!(response.header("content-security-policy").unwrap().starts_with("default-src 'none'"));
    assert!(response.text().contains("api/pools") && !response.text().contains("<style></style>"));
}
