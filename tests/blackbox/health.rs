//! Probes, and what they do to the ring.

use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use crate::support::modern::*;
use crate::support::*;

/// Its `/health` waits for the latch, and responds with the given status.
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

#[test]
fn a_probe_takes_its_own_port_protocol_method_and_headers() {
    let (app, mut management) = (Origin::named("app"), Origin::named("management"));
    let health = format!(
        "health: {{interval: 50ms, timeout: 5s, port: {}, protocol: http1, tls: off, path: /h, \
         method: post, headers: {{Authorization: Bearer x, User-Agent: mine}}}}",
        management.address.port()
    );
    let upstreams = format!("upstreams: [{{name: a, address: 'https://{}'}}]", app.address);
    let proxy = Ringway::start(&[&upstreams, "protocol: http2\ntls: {verify: false}", &health]);
    wait_for("several probes", || management.count() > 4);
    let probe = management.last();
    assert_eq!(
        (probe.first_line.as_str(), proxy.states()),
        ("POST /h HTTP/1.1", vec!["a up".into()])
    );
    let fields = ["authorization", "user-agent", "content-length", "host"]
        .map(|name| probe.header(name).unwrap());
    assert_eq!(fields, ["Bearer x", "mine", "0", &management.address.to_string()]);
    management.stop();
    proxy.wait_healthy("a", false);
}

#[test]
fn the_grpc_health_check_decides() {
    run(async {
        let status = Arc::new(AtomicU16::new(1));
        let shared = status.clone();
        let origin = FrameOrigin::start(Habits::default(), move |request, mut respond| {
            let status = shared.load(Relaxed) as u8;
            async move {
                assert_eq!(request.uri().path(), "/grpc.health.v1.Health/Check");
                let is_known =
                    read_all(&mut request.into_body()).await.unwrap().0 == b"\0\0\0\0\x05\n\x03a.B";
                let code = http::HeaderValue::from(if is_known { 0 } else { 5 });
                let mut stream = respond.send_response(http::Response::new(()), false).unwrap();
                let _ = stream.send_data(vec![0, 0, 0, 0, 2, 8, status].into(), false);
                let _ = stream
                    .send_trailers([("grpc-status".parse().unwrap(), code)].into_iter().collect());
            }
        });
        let upstreams = format!("upstreams: [{{name: a, address: {}}}]", origin.await.address);
        let health = |service| format!("health: {{interval: 50ms, timeout: 5s, grpc: {service}}}");
        let proxy = Ringway::start(&[&upstreams, &health("true")]);
        let said = |count: usize| {
            wait_for("it to be down", || proxy.logged("upstream is down").len() == count);
            proxy.logged("upstream is down")[count - 1]["error"].to_string()
        };
        assert!(said(1).contains("does not know the service"));
        proxy.reload(&[&upstreams, &health("a.B")]);
        proxy.wait_healthy("a", true);
        status.store(2, Relaxed);
        assert!(said(2).contains("NOT_SERVING"));
    });
}

#[test]
fn a_pool_fails_open_only_while_every_upstream_is_down() {
    let (latch, statuses) = (Latch::default(), [200, 200].map(|it| Arc::new(AtomicU16::new(it))));
    latch.open();
    let origins = [probed("a", &latch, &statuses[0]), probed("b", &latch, &statuses[1])];
    let health = "health: {interval: 50ms, timeout: 5s, path: /health, fail_open: true}";
    let proxy =
        Ringway::start(&[KEY, health, "slow_start: 1h", "sticky_cookie: on", &listed(&origins)]);
    let before = proxy.owners(50);
    let first = proxy.get(&key_for(&["a"], &["a", "b"]));
    let pin = format!("Cookie: {}", first.header("set-cookie").unwrap().split(';').next().unwrap());

    statuses[0].store(500, Relaxed);
    proxy.wait_states(&["a down", "b up"]);
    assert!(proxy.owners(50).iter().all(|owner| owner == "b"));
    statuses[1].store(500, Relaxed);
    proxy.wait_states(&["a down", "b down"]);
    assert_eq!((proxy.owners(50), proxy.admin("GET /readyz").status()), (before, 200));
    let key_of_b = format!("X-Key: {}", key_for(&["b"], &["a", "b"]));
    assert_eq!(proxy.request("GET /", &[&pin, &key_of_b], b"").text(), "a");
    assert_eq!(proxy.logged("every upstream fails its probes").len(), 1);

    statuses[0].store(200, Relaxed);
    proxy.wait_states(&["a up", "b down"]);
    assert!(proxy.owners(50).iter().all(|owner| owner == "a"));
}
