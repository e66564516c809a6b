//! Probes, and what they do to the ring.

use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use crate::support::*;

/// Its `/health` waits for the latch, and responses with the given status.
fn probed(name: &'static str, latch: &Latch, status: &Arc<AtomicU16>) -> Origin {
    let (latch, status) = (latch.clone(), status.clone());
    Origin::new(name, move |head, conn| {
        if head.target() != "/health" {
            return conn.respond(200, &[], name);
        }
        latch.wait();
        conn.respond(status.load(Relaxed), &[], "")
    })
}

#[test]
fn only_a_failed_upstreams_keys_move_and_they_come_back() {
    let mut origins = ["a", "b", "c"].map(Origin::named);
    let proxy = Ringway::start(&[KEY, FAST_PROBES, &listed(&origins)]);
    let before = proxy.owners(200);
    let share = proxy.metric("upstream_ring_share", &[("upstream", "b")]);

    origins[1].stop();
    proxy.wait_healthy("b", false);
    for (was, is) in before.iter().zip(proxy.owners(200)) {
        assert!(if was == "b" { is == "a" || is == "c" } else { *was == is }, "{was} to {is}");
    }
    assert_eq!(proxy.metric("upstream_ring_share", &[("upstream", "b")]), 0.0);
    assert!((proxy.metric("ring_moved_ratio", &[]) - share).abs() < 1e-9);

    origins[1].start();
    proxy.wait_healthy("b", true);
    assert_eq!(proxy.owners(200), before);
    let changes = proxy.logged("ring changed");
    let said: Vec<_> = changes.iter().map(|line| [&line["cause"], &line["upstreams"]]).collect();
    assert_eq!(said, [["health", "b left"], ["health", "b joined"]]);
    assert!((changes[0]["moved"].as_f64().unwrap() - share).abs() < 1e-4);
}

#[test]
fn an_http_probe_checks_the_status_and_sends_the_host() {
    let (latch, status) = (Latch::default(), Arc::new(AtomicU16::new(418)));
    latch.open();
    let origin = probed("a", &latch, &status);
    let health = "health: {interval: 50ms, path: /health, status: [418], host: probe.test}";
    let proxy = Ringway::start(&[health, &listed([&origin])]);
    wait_for("several probes", || origin.heads().len() > 4);
    assert_eq!(origin.last().header("host"), Some("probe.test"));
    assert_eq!(proxy.admin("GET /readyz").status(), 200);

    status.store(200, Relaxed);
    proxy.wait_healthy("a", false);
    assert_eq!(proxy.get("k").refusal(), (503, "destination_unavailable"));
    assert_eq!(proxy.admin("GET /readyz").status(), 503);
    assert_eq!(proxy.admin("GET /healthz").status(), 200);
}

const ONE_PROBE: &str = "health: {interval: 1h, timeout: 1m, fall: 100, path: /health}";

#[test]
fn at_start_an_upstream_serves_until_its_first_probe_fails() {
    let latch = Latch::default();
    let origin = probed("a", &latch, &Arc::new(AtomicU16::new(500)));
    let proxy = Ringway::start(&[ONE_PROBE, &listed([&origin])]);
    assert_eq!(proxy.get("k").text(), "a");
    latch.open();
    proxy.wait_healthy("a", false);
}

#[test]
fn an_added_upstream_takes_keys_once_its_first_probe_passes() {
    let latch = Latch::default();
    let (a, b) = (Origin::named("a"), probed("b", &latch, &Arc::new(AtomicU16::new(200))));
    let proxy = Ringway::start(&[KEY, ONE_PROBE, &listed([&a])]);
    proxy.write_config(&[KEY, ONE_PROBE, &listed([&a, &b])]);
    proxy.wait_healthy("b", false);
    let key = key_for(&["b"], &["a", "b"]);
    assert_eq!(proxy.get(&key).text(), "a");
    latch.open();
    proxy.wait_healthy("b", true);
    assert_eq!(proxy.get(&key).text(), "b");
    assert_eq!(proxy.metric("ring_changes_total", &[("cause", "reload")]), 1.0);
}

#[test]
fn an_added_upstream_takes_keys_at_once_if_the_pool_would_be_empty() {
    let latch = Latch::default();
    let (a, b) = (Origin::named("a"), probed("b", &latch, &Arc::new(AtomicU16::new(200))));
    let proxy = Ringway::start(&[ONE_PROBE, &listed([&a])]);
    proxy.reload(&[ONE_PROBE, &listed([&b])]);
    assert_eq!(proxy.get("k").text(), "b");
    latch.open();
}
