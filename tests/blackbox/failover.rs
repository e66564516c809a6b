//! Retries and passive ejection.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::support::*;

const NAMES: [&str; 4] = ["a", "b", "c", "d"];

/// Reads each request whole, and then resets the connection.
fn resetting(name: &str) -> Origin {
    Origin::new(name, |head, conn| {
        conn.body(head)?;
        conn.reset_on_close();
        Err(ErrorKind::Other.into())
    })
}

/// An unprobed proxy before `bad` and an echo, and the header of a key that `bad` owns.
fn bad_then_echo(bad: &Origin, lines: &[&str]) -> (Ringway, Origin, String) {
    let echo = Origin::echo();
    let proxy = Ringway::start(&[&[KEY, "health: off", &listed([bad, &echo])], lines].concat());
    (proxy, echo, format!("X-Key: {}", key_for(&[&bad.name], &[&bad.name, "echo"])))
}

#[test]
fn a_retry_goes_down_the_keys_order_as_far_as_retries_allows() {
    let origins = NAMES
        .map(|name| if name < "c" { Origin::named(name).stopped() } else { Origin::named(name) });
    let proxy = Ringway::start(&[KEY, "health: off", "eject: off", &listed(&origins)]);
    for (key, served_by) in keys(50).zip(proxy.owners(50)) {
        assert_eq!(
            Some(&served_by),
            order_of(&key, &NAMES).iter().find(|name| name.as_str() >= "c")
        );
    }
    proxy.reload(&[KEY, "health: off", "eject: off", "retries: 1", &listed(&origins)]);
    assert_eq!(proxy.get(&key_for(&["a", "b"], &NAMES)).status(), 502);
}

#[test]
fn a_post_whose_upstream_refuses_reaches_the_next_whole() {
    let (proxy, _echo, key) = bad_then_echo(&Origin::named("a").stopped(), &[]);
    assert!(proxy.request("POST /", &[&key], &noise(5 << 20)).body == noise(5 << 20));
    assert_eq!(proxy.metric("rerouted_total", &[("reason", "retry")]), 1.0);
}

#[test]
fn after_a_reset_only_an_idempotent_request_with_a_small_body_is_retried() {
    let bad = resetting("a");
    let (proxy, echo, key) = bad_then_echo(&bad, &[]);
    assert!(proxy.request("PUT /", &[&key], &noise(64 << 10)).body == noise(64 << 10));
    assert_eq!(proxy.request("PUT /", &[&key], &noise((64 << 10) + 1)).status(), 502);
    assert_eq!(proxy.request("POST /", &[&key], b"once").status(), 502);
    assert_eq!(proxy.request("PATCH /", &[&key], b"").status(), 502);
    assert_eq!(echo.heads().len(), 1);
}

#[test]
fn an_upstream_that_accepts_and_hangs_is_passed_over_and_ejected() {
    let bad = Origin::hanging("a");
    let (proxy, _echo, key) =
        bad_then_echo(&bad, &["timeouts: {response: 1s}", "eject: {after: 2, for: 1h}"]);
    assert_eq!(proxy.request("POST /", &[&key], b"once").status(), 504);
    assert_eq!(proxy.request("GET /", &[&key], b"").status(), 200);
    proxy.wait_healthy("a", false);
    assert_eq!(proxy.request("POST /", &[&key], b"once").status(), 200);
    assert_eq!(bad.heads().len(), 2);
}

/// As a port forwarder does while the container behind it is down.
#[test]
fn an_upstream_that_accepts_and_closes_is_passed_over_and_ejected() {
    let (bad, good) = (TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap(), Origin::named("b"));
    let address = bad.local_addr().unwrap();
    std::thread::spawn(move || bad.incoming().take(100).for_each(drop));
    let upstreams = format!("upstreams: [{{name: a, address: {address}}}, {}]", good.entry(""));
    let proxy = Ringway::start(&[KEY, "health: off", "eject: {after: 3, for: 1h}", &upstreams]);
    let key = key_for(&["a"], &["a", "b"]);
    for _ in 0..3 {
        assert_eq!(proxy.get(&key).text(), "b");
    }
    proxy.wait_healthy("a", false);
    assert_eq!(proxy.metric("upstream_failures_total", &[("reason", "closed")]), 3.0);
}

#[test]
fn a_response_that_has_begun_is_not_retried() {
    let bad = Origin::saying("HTTP/1.1 200 OK\r\nCont");
    let (proxy, _echo, key) = bad_then_echo(&bad, &[]);
    assert_eq!(proxy.request("GET /", &[&key], b"").status(), 502);
}

#[test]
fn an_applications_own_5xx_is_neither_retried_nor_held_against_it() {
    let bad = Origin::new("a", |_, conn| conn.respond(503, &[], "busy"));
    let (proxy, _echo, key) = bad_then_echo(&bad, &["eject: {after: 1}"]);
    for _ in 0..20 {
        assert_eq!(proxy.request("GET /", &[&key], b"").text(), "busy");
    }
}

#[test]
fn an_upstream_that_flaps_is_ejected_for_longer_each_time() {
    let broken = Arc::new(AtomicBool::new(true));
    let state = broken.clone();
    let bad = Origin::new("a", move |_, conn| {
        if state.load(Relaxed) { Err(ErrorKind::Other.into()) } else { conn.respond(200, &[], "a") }
    });
    let (proxy, _echo, key) = bad_then_echo(&bad, &["eject: {after: 2, for: 100ms}"]);
    let get = || {
        let response = proxy.request("GET /", &[&key], b"");
        assert_eq!(response.status(), 200);
        response.text()
    };
    for round in 1..=3 {
        broken.store(true, Relaxed);
        wait_for("an ejection", || {
            get() != "a" && proxy.logged("upstream is ejected").len() >= round
        });
        broken.store(false, Relaxed);
        wait_for("its return", || get() == "a");
    }
    let lines = proxy.logged("upstream is ejected");
    assert_eq!(lines[..3].iter().map(|line| &line["seconds"]).collect::<Vec<_>>(), [0.1, 0.2, 0.4]);
}

#[test]
fn the_last_upstream_is_never_ejected() {
    let origins = ["a", "b"].map(|name| Origin::named(name).stopped());
    let proxy = Ringway::start(&["health: off", "eject: {after: 1, for: 1h}", &listed(&origins)]);
    wait_for("an ejection", || {
        proxy.get("k").status() == 502 && proxy.metric("upstream_healthy", &[]) < 2.0
    });
    assert!((0..50).all(|_| proxy.get("k").status() == 502));
    assert_eq!(proxy.metric("upstream_healthy", &[]), 1.0);
}

#[test]
fn a_budget_keeps_retries_from_multiplying_the_load() {
    let origins = ["a", "b", "c"].map(resetting);
    let proxy = Ringway::start(&[KEY, "health: off", "eject: off", &listed(&origins)]);
    proxy.owners(1000);
    let delivered: usize = origins.iter().map(|origin| origin.heads().len()).sum();
    // A fifth, the reserve of 100, and 10 for each second that this takes. Unlimited, it is 3,000.
    assert!((1250..2000).contains(&delivered), "{delivered}");
}

#[test]
fn with_default_settings_a_kill_and_a_rolling_restart_fail_no_get() {
    let mut origins = NAMES.map(Origin::named);
    let proxy = Ringway::start(&[KEY, &listed(&origins)]);
    let load = Load::on(proxy.addresses[0]);
    for origin in &mut origins {
        load.advance(300);
        origin.stop();
        load.advance(1000);
        origin.start();
    }
    origins[0].stop();
    load.advance(1000);
    load.finish();
}

#[test]
fn no_post_is_delivered_twice_while_upstreams_restart() {
    let mut origins = NAMES.map(Origin::named);
    let proxy = Ringway::start(&[KEY, &listed(&origins)]);
    let load = Load::posting(proxy.addresses[0]);
    for index in (0..4).cycle().take(12) {
        load.advance(100);
        origins[index].stop();
        load.advance(20);
        origins[index].start();
    }
    load.finish();
    let targets: Vec<String> =
        origins.iter().flat_map(Origin::heads).map(|head| head.target().to_owned()).collect();
    assert_eq!(targets.iter().collect::<HashSet<_>>().len(), targets.len());
}

#[test]
fn an_upstream_that_gives_up_on_a_stalled_upload_is_not_ejected() {
    let impatient = |name| {
        Origin::new(name, |head, conn| {
            conn.stream().set_read_timeout(Some(std::time::Duration::from_secs(1)))?;
            conn.body(head).map(drop)
        })
    };
    let origins = ["a", "b"].map(impatient);
    let proxy = Ringway::start(&["eject: {after: 1}", &listed(&origins)]);
    assert_eq!(
        proxy.raw("PUT / HTTP/1.1\r\nHost: h\r\nContent-Length: 9\r\n\r\nhalf").status(),
        502
    );
    assert_eq!(proxy.metric("ring_changes_total", &[]), 0.0);
}
