//! `max_in_flight` and its queue.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use crate::support::*;

const AB: [&str; 2] = ["a", "b"];

/// Holds a request for /hold until the latch opens.
fn holding(name: &'static str, latch: &Latch) -> Origin {
    let latch = latch.clone();
    Origin::new(name, move |head, conn| {
        if conn.body(head)?.target() == "/hold" {
            latch.wait();
        }
        conn.respond(200, &[], name)
    })
}

/// Sends a request for a key of `a`, and waits until the gauge shows it.
fn send(proxy: &Ringway, target: &str, gauge: &str, count: usize) -> Conn {
    let (mut conn, key) = (proxy.connect(), format!("X-Key: {}", key_for(&["a"], &AB)));
    conn.send_request(&format!("GET {target}"), &[&key], b"").unwrap();
    proxy.wait_metric(gauge, &[], count as f64);
    conn
}

fn exits(proxy: &Ringway, result: &str) -> f64 {
    proxy.metric("queue_requests_total", &[("result", result)])
}

#[test]
fn the_excess_waits_in_order_for_its_own_upstream_and_then_is_refused() {
    let latch = Latch::default();
    let origins = AB.map(|name| holding(name, &latch));
    let limits = ["max_in_flight: 1", "queue: {size: 4, timeout: 1m}", "access_log: access.log"];
    let proxy = Ringway::start(&[&limits[..], &[KEY, &listed(&origins)]].concat());
    let mut conns = vec![send(&proxy, "/hold", "upstream_in_flight", 1)];
    conns.extend((1..=4).map(|n| send(&proxy, &format!("/{n}"), "upstream_queued", n)));
    assert_eq!(proxy.get(&key_for(&["a"], &AB)).refusal(), (503, "connection_limit_reached"));
    assert_eq!(proxy.get(&key_for(&["b"], &AB)).text(), "b");
    assert_eq!(proxy.admin_json("/api/pools")["pools"][0]["upstreams"][0]["queued"], 4);

    latch.open();
    assert!(conns.iter_mut().all(|conn| conn.response().unwrap().text() == "a"));
    let order: Vec<_> = origins[0].heads().iter().map(|head| head.target().to_owned()).collect();
    assert_eq!(order, ["/hold", "/1", "/2", "/3", "/4"]);
    assert_eq!((exits(&proxy, "admitted"), exits(&proxy, "full")), (4.0, 1.0));
    assert!(proxy.metric("queue_wait_seconds_total", &[]) > 0.0);
    assert!(
        proxy.access_line("/1")["queued_ms"].is_f64()
            && proxy.access_line("/hold")["queued_ms"].is_null()
    );
}

#[test]
fn an_upstreams_own_limits_replace_the_pools_and_a_wait_ends() {
    let origins = AB.map(Origin::hanging);
    let own = origins[0].entry("max_in_flight: 1, queue: {timeout: 50ms}");
    let upstreams = format!("upstreams: [{own}, {}]", origins[1].entry("max_in_flight: off"));
    let proxy = Ringway::start(&[KEY, "max_in_flight: 9", "queue: off", &upstreams]);
    let _held = send(&proxy, "/", "upstream_in_flight", 1);
    assert_eq!(proxy.get(&key_for(&["a"], &AB)).refusal(), (503, "connection_limit_reached"));
    assert_eq!((exits(&proxy, "timeout"), proxy.metric("upstream_max_in_flight", &[])), (1.0, 1.0));
    assert_eq!((proxy.metric("upstream_failures_total", &[]), origins[0].count()), (0.0, 1));
}

#[test]
fn a_client_that_leaves_gives_up_its_place() {
    let latch = Latch::default();
    let origin = holding("a", &latch);
    let proxy = Ringway::before(&origin, &["max_in_flight: 1", "queue: {timeout: 1m}"]);
    let _held = send(&proxy, "/hold", "upstream_in_flight", 1);
    let (closed, mut posting) = (send(&proxy, "/gone", "upstream_queued", 1), proxy.connect());
    posting.send_request("POST /gone", &[], &noise(30_000)).unwrap();
    let mut staying = send(&proxy, "/stays", "upstream_queued", 3);
    drop((closed, posting));
    proxy.wait_metric("upstream_queued", &[], 1.0);
    latch.open();
    assert_eq!(staying.response().unwrap().status(), 200);
    assert_eq!((origin.count(), exits(&proxy, "left")), (2, 2.0));
}

#[test]
fn with_bounded_load_or_no_key_a_request_goes_where_there_is_room_first() {
    for setting in [[KEY, "bounded_load: {floor: 100}"], ["key: none", ""]] {
        let origins = AB.map(Origin::hanging);
        let upstreams = format!(
            "upstreams: [{}, {}]",
            origins[0].entry("max_in_flight: 1, weight: 9"),
            origins[1].entry("max_in_flight: 5")
        );
        let proxy = Ringway::start(&[setting[0], setting[1], &upstreams]);
        let _held: Vec<_> = (1..=6).map(|n| send(&proxy, "/", "upstream_in_flight", n)).collect();
        let _waiting = send(&proxy, "/", "upstream_queued", 1);
        assert_eq!(proxy.metric("upstream_in_flight", &[("upstream", "a")]), 1.0);
    }
}

#[test]
fn a_reload_counts_what_is_open_and_lets_the_queue_in() {
    let latch = Latch::default();
    let origin = holding("a", &latch);
    let proxy = Ringway::start(&[&listed([&origin])]);
    let _held = send(&proxy, "/hold", "upstream_in_flight", 1);
    proxy.reload(&["max_in_flight: 1", "queue: {timeout: 1m}", &listed([&origin])]);
    let mut waiting = send(&proxy, "/", "upstream_queued", 1);
    proxy.reload(&[&listed([&origin])]);
    assert_eq!(waiting.response().unwrap().status(), 200);
    latch.open();
}

#[test]
fn those_that_wait_for_an_upstream_that_goes_down_go_to_the_next() {
    let (hung, latch) = (Arc::new(AtomicUsize::new(0)), Latch::default());
    let (is_hung, held) = (hung.clone(), latch.clone());
    let sick = Origin::new("a", move |head, conn| {
        if head.target() == "/hold" {
            held.wait();
        }
        conn.respond(if is_hung.load(SeqCst) > 0 { 500 } else { 200 }, &[], "a")
    });
    let other = Origin::named("b");
    let proxy = Ringway::start(&[
        KEY,
        "max_in_flight: 1",
        "queue: {timeout: 1m}",
        "retries: 0",
        "health: {path: /, interval: 50ms, timeout: 5s}",
        &listed([&sick, &other]),
    ]);
    let _held = send(&proxy, "/hold", "upstream_in_flight", 1);
    let mut waiting = send(&proxy, "/", "upstream_queued", 1);
    hung.store(1, SeqCst);
    assert_eq!(waiting.response().unwrap().text(), "b");
    assert_eq!(exits(&proxy, "moved"), 1.0);
    latch.open();
}

#[test]
fn those_that_wait_follow_a_reload_with_their_bodies_and_pins() {
    for name in ["a", "b"] {
        let (old, new) = (Origin::hanging("a"), Origin::echo());
        let settings =
            ["key: none", "sticky_cookie: on", "max_in_flight: 1", "queue: {timeout: 1m}"];
        let proxy = Ringway::before(&old, &settings);
        let _held = send(&proxy, "/", "upstream_in_flight", 1);
        let mut waiting = proxy.connect();
        waiting.send_request("POST /", &[], b"whole").unwrap();
        proxy.wait_metric("upstream_queued", &[], 1.0);
        let upstreams =
            format!("upstreams: {{name: {name}, address: '{}', max_in_flight: 2}}", new.address);
        proxy.reload(&[&settings[..], &["workers: 1", "health: off", &upstreams]].concat());
        let response = waiting.response().unwrap();
        assert_eq!((&*response.text(), old.count()), ("whole", 1));
        let pin = format!(
            "Cookie: {}",
            response.header("set-cookie").unwrap().split(';').next().unwrap()
        );
        assert_eq!(proxy.request("GET /", &[&pin], b"").header("set-cookie"), None);
    }
}

#[test]
fn no_worker_passes_the_cap_with_copies_and_relays_and_none_waits_for_ever() {
    let origins = AB.map(|name| {
        let open = AtomicUsize::new(0);
        Origin::new(name, move |head, conn| {
            let is_alone = open.fetch_add(1, SeqCst) == 0;
            let request = conn.body(head)?;
            std::thread::yield_now();
            let is_alone = open.fetch_sub(1, SeqCst) == 1 && is_alone;
            conn.respond(
                if !is_alone {
                    500
                } else if request.method() == "GET" {
                    404
                } else {
                    200
                },
                &[],
                "",
            )
        })
    });
    let proxy = Ringway::start(&[
        KEY,
        "workers: 4",
        "max_in_flight: 1",
        "replicate: {min_copies: 2}",
        "relay: on",
        &listed(&origins),
    ]);
    let load = Load::start(proxy.addresses[0], |conn, client, key| {
        let key = format!("X-Key: {client}{key}");
        assert_eq!(conn.request("PUT /", &[&key], b"x").unwrap().status(), 200);
        assert_eq!(conn.request("GET /", &[&key], b"").unwrap().status(), 404);
    });
    load.advance(300);
    load.finish();
    assert!(exits(&proxy, "admitted") > 0.0);
    proxy.wait_metric("upstream_in_flight", &[], 0.0);
}
