//! Copying writes down the key's order.

use std::sync::{Arc, Mutex};

use crate::support::*;

pub const FIVE: [&str; 5] = ["a", "b", "c", "d", "e"];

pub fn paths(count: usize) -> impl Iterator<Item = String> {
    keys(count).map(|key| format!("/{key}"))
}

/// A path whose order among `names` begins with `start`.
pub fn path_for(start: &[&str], names: &[&str]) -> String {
    paths(10_000).find(|path| order_of(path, names)[..start.len()] == *start).unwrap()
}

fn start(stores: &[Store], lines: &[&str]) -> Ringway {
    Ringway::start(&[&["key: path", &stores_listed(stores)], lines].concat())
}

fn put(proxy: &Ringway, path: &str, value: &[u8]) -> Message {
    proxy.request(&format!("PUT {path}"), &[], value)
}

fn holders<'a>(stores: &'a [Store], path: &str) -> Vec<&'a str> {
    let holding = stores.iter().filter(|store| store.value(path).is_some());
    holding.map(|store| store.origin.name.as_str()).collect()
}

#[test]
fn with_three_copies_every_write_is_readable_after_any_two_are_killed() {
    let mut stores = FIVE.map(Store::named);
    let writer = start(&stores, &["replicate: {copies: 3}"]);
    for path in paths(60) {
        let response = put(&writer, &path, path.as_bytes());
        assert_eq!((response.status(), response.header("x-ringway-copies")), (201, Some("3")));
        let mut expected = order_of(&path, &FIVE)[..3].to_vec();
        expected.sort();
        assert_eq!(holders(&stores, &path), expected);
    }
    for pair in (0..5).flat_map(|first| (0..first).map(move |second| [first, second])) {
        let proxy = start(&stores, &["replicate: {copies: 3}"]);
        pair.iter().for_each(|&index| stores[index].origin.stop());
        for path in paths(60) {
            assert_eq!(
                proxy.request(&format!("GET {path}"), &[], b"").text(),
                path,
                "without {pair:?}"
            );
        }
        pair.iter().for_each(|&index| stores[index].origin.start());
    }
}

#[test]
fn with_two_copies_no_acknowledged_write_is_lost_to_a_kill_while_writing() {
    for victim in 0..5 {
        let mut stores = FIVE.map(Store::named);
        let proxy = start(&stores, &["replicate: {copies: 2}"]);
        let acknowledged = Arc::new(Mutex::new(Vec::new()));
        let written = acknowledged.clone();
        let load = Load::start(proxy.addresses[0], move |conn, client, key| {
            let path = format!("/{client}/{key}");
            let response = conn.request(&format!("PUT {path}"), &[], path.as_bytes()).unwrap();
            assert!(response.status() < 300, "{}", response.text());
            written.lock().unwrap().push(path);
        });
        load.advance(100);
        stores[victim].origin.stop();
        load.finish();
        let mut conn = proxy.connect();
        for path in acknowledged.lock().unwrap().iter() {
            assert_eq!(conn.request(&format!("GET {path}"), &[], b"").unwrap().text(), *path);
        }
    }
}

#[test]
fn a_write_that_the_owner_refuses_is_left_nowhere() {
    let stores = [Store::with("a", |_| Some(412)), Store::named("b")];
    let proxy = start(&stores, &["replicate: on"]);
    let response = put(&proxy, &path_for(&["a"], &["a", "b"]), b"x");
    assert_eq!((response.status(), response.header("x-ringway-copies")), (412, None));
    assert!(stores[1].origin.heads().is_empty());
}

#[test]
fn copies_are_marked_unforgeably_and_carry_no_preconditions() {
    let stores = ["a", "b"].map(Store::named);
    let proxy = start(&stores, &["replicate: on", "trusted_proxies: 127.0.0.1"]);
    let headers = [
        "If-Match: \"1\"",
        "If-None-Match: *",
        "X-Ringway-Copy: 1",
        "X_Ringway_Copy: 1",
        "X-Other: 1",
    ];
    proxy.request(&format!("PUT {}", path_for(&["a"], &["a", "b"])), &headers, b"x");
    let present = |store: &Store| {
        headers.map(|line| store.origin.last().header(line.split(':').next().unwrap()).is_some())
    };
    assert_eq!(present(&stores[0]), [true, true, false, false, true]);
    assert_eq!(present(&stores[1]), [false, false, true, false, true]);
}

#[test]
fn a_failed_copy_goes_further_down_and_a_shortfall_is_reported() {
    let names = ["a", "b", "c"];
    let stores = [Store::named("a"), Store::with("b", |_| Some(507)), Store::named("c")];
    let path = path_for(&names, &names);
    for (setting, status, shortfalls) in
        [("copies: 2", 201, 0.0), ("copies: 3", 200, 1.0), ("copies: 3, min_copies: 3", 503, 1.0)]
    {
        let proxy = start(&stores, &[&format!("replicate: {{{setting}}}")]);
        let response = put(&proxy, &path, b"x");
        assert_eq!((response.status(), response.header("x-ringway-copies")), (status, Some("2")));
        assert_eq!(holders(&stores, &path), ["a", "c"]);
        assert_eq!(proxy.metric("replica_writes_total", &[("result", "failure")]), 1.0);
        assert_eq!(proxy.metric("replica_shortfalls_total", &[]), shortfalls);
        assert_eq!(proxy.logged("a write fell short").len() as f64, shortfalls);
    }
}

#[test]
fn the_client_is_served_when_a_copy_times_out() {
    let (store, silent) = (Store::named("a"), Origin::hanging("b"));
    let proxy = Ringway::start(&[
        "key: path",
        "replicate: on",
        "timeouts: {response: 1s}",
        &listed([&store.origin, &silent]),
    ]);
    assert_eq!(
        put(&proxy, &path_for(&["a"], &["a", "b"]), b"x").header("x-ringway-copies"),
        Some("1")
    );
}

#[test]
fn copies_finish_though_the_client_leaves_and_the_proxy_is_stopping() {
    let latch = Latch::default();
    let held = latch.clone();
    let slow = Store::with("a", move |_| {
        held.wait();
        None
    });
    let stores = [slow, Store::named("b")];
    let mut proxy = start(&stores, &["replicate: on"]);
    let (mut conn, path) = (proxy.connect(), path_for(&["a"], &["a", "b"]));
    conn.send_request(&format!("PUT {path}"), &[], b"x").unwrap();
    wait_for("the owner to get it", || !stores[0].origin.heads().is_empty());
    conn.reset_on_close();
    drop(conn);
    proxy.wait_metric("requests_total", &[("code", "499")], 1.0);
    proxy.signal(rustix::process::Signal::TERM);
    latch.open();
    proxy.wait_exit();
    assert_eq!(holders(&stores, &path), ["a", "b"]);
}

#[test]
fn a_large_body_is_copied_whole_and_one_past_the_limit_is_stored_nowhere() {
    let stores = ["a", "b"].map(Store::named);
    let proxy = start(&stores, &["replicate: {max_body_bytes: 3MiB}"]);
    let chunked = |path: &str, body: &[u8]| {
        let mut conn = proxy.connect();
        conn.send_request(&format!("PUT {path}"), &["Transfer-Encoding: chunked"], b"").unwrap();
        body.chunks(50_000).for_each(|chunk| conn.send_chunk(chunk).unwrap());
        conn.send("0\r\n\r\n").unwrap();
        conn.response().unwrap().status()
    };
    for length in [0, 128 << 10, 3 << 20] {
        assert!(
            put(&proxy, "/sized", &noise(length)).status() < 300
                && chunked("/chunked", &noise(length)) < 300
        );
        for (store, path) in
            stores.iter().flat_map(|store| [(store, "/sized"), (store, "/chunked")])
        {
            assert!(store.value(path) == Some(noise(length)), "{length} bytes at {path}");
        }
    }
    let requests = stores[0].origin.heads().len();
    assert_eq!(put(&proxy, "/over", &noise((3 << 20) + 1)).status(), 413);
    assert_eq!(chunked("/over", &noise((3 << 20) + 1)), 413);
    assert_eq!(stores[0].origin.heads().len(), requests);
}

#[test]
fn writes_to_one_key_reach_every_copy_in_the_same_order() {
    let stores = ["a", "b", "c"].map(Store::named);
    let proxy = start(&stores, &["replicate: {copies: 3}"]);
    Load::start(proxy.addresses[0], |conn, client, key| {
        conn.request("PUT /same", &[&format!("X-Write: {client} {key}")], b"x").unwrap();
    })
    .finish();
    let order = |store: &Store| {
        store.origin.heads().iter().map(|head| head.all("x-write").concat()).collect::<Vec<_>>()
    };
    assert!(order(&stores[0]) == order(&stores[1]) && order(&stores[1]) == order(&stores[2]));
}

#[test]
fn a_delete_that_the_owner_responses_with_404_still_reaches_the_copies() {
    let stores = ["a", "b"].map(Store::named);
    let (proxy, path) = (start(&stores, &["replicate: on"]), path_for(&["a"], &["a", "b"]));
    stores[1].set(&path, b"old");
    for status in [200, 404] {
        let response = proxy.request(&format!("DELETE {path}"), &[], b"");
        assert_eq!((response.status(), response.header("x-ringway-copies")), (status, Some("2")));
        assert!(holders(&stores, &path).is_empty());
    }
}

#[test]
fn under_load_a_write_never_spills_and_a_read_only_to_a_copy() {
    let names = ["a", "b", "c", "d"];
    let done = Latch::default();
    let stores = names.map(|name| {
        let done = done.clone();
        Store::with(name, move |request| {
            request.header("x-hold").inspect(|_| done.wait());
            None
        })
    });
    let proxy = start(&stores, &["replicate: on", "bounded_load: {floor: 1}"]);
    let path = path_for(&["a", "b"], &names);
    let hold = |in_flight: u32| {
        let mut conn = proxy.connect();
        conn.send_request(&format!("GET {path}"), &["X-Hold: 1"], b"").unwrap();
        proxy.wait_metric("upstream_in_flight", &[], in_flight.into());
        conn
    };
    let _first = hold(1);
    // The read spills to `b`, which has no copy yet.
    stores[0].set(&path, b"only on the owner");
    assert_eq!(proxy.request(&format!("GET {path}"), &[], b"").text(), "only on the owner");
    assert_eq!(stores[1].origin.heads().len(), 1);

    let _rest: Vec<Conn> = (2..=12).map(hold).collect();
    put(&proxy, &path, b"new");
    let owners_write = stores[0].origin.heads().into_iter().find(|head| head.method() == "PUT");
    assert_eq!(owners_write.unwrap().header("x-ringway-copy"), None);
    assert!(stores[2].origin.heads().is_empty() && stores[3].origin.heads().is_empty());
    done.open();
}

#[test]
fn a_warming_owner_gets_a_copy_of_what_it_will_own() {
    let stores = ["a", "b", "c"].map(Store::named);
    let settings = ["key: path", "replicate: on", "slow_start: 100d"];
    let proxy = Ringway::start(&[&settings[..], &[&stores_listed(&stores[..2])]].concat());
    proxy.reload(&[&settings[..], &[&stores_listed(&stores)]].concat());
    let path = path_for(&["c", "a"], &["a", "b", "c"]);
    put(&proxy, &path, b"x");
    assert_eq!(holders(&stores, &path), ["a", "c"]);
}

#[test]
fn a_write_with_no_key_is_refused() {
    let store = Store::named("a");
    assert_eq!(
        put(&Ringway::before(&store.origin, &[KEY, "replicate: on"]), "/x", b"x").status(),
        400
    );
}

#[test]
fn a_slow_write_goes_to_the_ring_as_it_is_when_its_body_ends() {
    let stores = ["a", "b", "c", "d"].map(Store::named);
    let proxy = start(&stores[..2], &["replicate: on"]);
    let mut conn = proxy.connect();
    let interim =
        conn.request("PUT /k", &["Content-Length: 1", "Expect: 100-continue"], b"").unwrap();
    assert_eq!(interim.status(), 100);
    proxy.reload(&["key: path", "replicate: on", &stores_listed(&stores[2..])]);
    conn.send("x").unwrap();
    assert_eq!(conn.response().unwrap().status(), 201);
    assert_eq!(holders(&stores, "/k"), ["c", "d"]);
}

#[test]
fn a_conditional_delete_is_judged_by_the_first_upstream_that_has_the_key() {
    let names = ["a", "b", "c"];
    let judge =
        Store::with("b", |request| (request.header("if-match") == Some("old")).then_some(412));
    let stores = [Store::named("a"), judge, Store::named("c")];
    let (proxy, path) = (start(&stores, &["replicate: on", "relay: on"]), path_for(&names, &names));
    stores[1..].iter().for_each(|store| store.set(&path, b"x"));
    for (tag, status, left) in [("old", 412, 2), ("new", 200, 0)] {
        assert_eq!(
            proxy.request(&format!("DELETE {path}"), &[&format!("If-Match: {tag}")], b"").status(),
            status
        );
        assert_eq!(holders(&stores, &path).len(), left);
    }
}

#[test]
fn an_owner_that_is_passed_over_is_reported() {
    let mut stores = ["a", "b", "c"].map(Store::named);
    stores[0].origin.stop();
    let (proxy, path) =
        (start(&stores, &["replicate: on", "health: off"]), path_for(&["a"], &["a", "b", "c"]));
    assert_eq!(put(&proxy, &path, b"x").header("x-ringway-copies"), Some("2"));
    assert_eq!(proxy.logged("a write passed over").len(), 1);
    proxy.request(&format!("DELETE {path}"), &[], b"");
    assert_eq!(proxy.metric("replica_writes_total", &[("result", "failure")]), 2.0);
    assert_eq!(proxy.metric("replica_shortfalls_total", &[]), 1.0);
}
