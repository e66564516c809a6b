//! One hot key cannot flatten its upstream.

use crate::support::*;

const NAMES: [&str; 4] = ["a", "b", "c", "d"];

/// How many of `count` concurrent requests for one key each upstream in its order gets.
fn spread(setting: &str, count: usize) -> (Vec<usize>, Ringway) {
    let origins = NAMES.map(Origin::hanging);
    let proxy = Ringway::start(&[KEY, setting, &listed(&origins)]);
    let mut held: Vec<Conn> = (0..count).map(|_| proxy.connect()).collect();
    held.iter_mut().for_each(|conn| conn.send_request("GET /", &["X-Key: hot"], b"").unwrap());
    proxy.wait_metric("upstream_in_flight", &[], count as f64);
    let in_flight =
        |name: &String| proxy.metric("upstream_in_flight", &[("upstream", name)]) as usize;
    (order_of("hot", &NAMES).iter().map(in_flight).collect(), proxy)
}

#[test]
fn forty_requests_for_one_key_put_at_most_13_on_any() {
    let (loads, _) = spread("bounded_load: {factor: 1.25}", 40);
    assert!(loads.iter().all(|&load| load <= 13) && loads[0] >= 12 && loads[3] <= 4, "{loads:?}");
}

#[test]
fn below_the_floor_or_when_off_nothing_moves() {
    assert_eq!(spread("bounded_load: on", 4).0, [4, 0, 0, 0]);
    assert_eq!(spread("bounded_load: off", 40).0, [40, 0, 0, 0]);
}

#[test]
fn a_spill_goes_to_the_next_in_order_and_is_counted() {
    let (owner, others) = (Origin::hanging("a"), ["b", "c", "d"].map(Origin::named));
    let proxy =
        Ringway::start(&[KEY, "bounded_load: {floor: 1}", &listed(others.iter().chain([&owner]))]);
    let key = key_for(&["a", "c"], &NAMES);
    let mut held = proxy.connect();
    held.send_request("GET /", &[&format!("X-Key: {key}")], b"").unwrap();
    proxy.wait_metric("upstream_in_flight", &[], 1.0);
    assert_eq!(proxy.get(&key).text(), "c");
    assert_eq!(proxy.metric("rerouted_total", &[("reason", "overload")]), 1.0);
}
