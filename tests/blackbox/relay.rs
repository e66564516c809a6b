//! Asking further upstreams after a miss.

use crate::replicate::{FIVE, path_for, paths};
use crate::support::*;

const RELAY: &str = "key: path\nrelay: {hops: 2}";

fn ask(proxy: &Ringway, method: &str, path: &str) -> Message {
    proxy.request(
        &format!("{method} {path}"),
        &[],
        if method == "PUT" { path.as_bytes() } else { b"" },
    )
}

#[test]
fn when_two_join_at_once_no_key_misses_and_deleted_keys_stay_deleted() {
    let stores = FIVE.map(Store::named);
    let proxy = Ringway::start(&[RELAY, &stores_listed(&stores[..3])]);
    paths(200).for_each(|path| assert_eq!(ask(&proxy, "PUT", &path).status(), 201));
    proxy.reload(&[RELAY, &stores_listed(&stores)]);

    let relayed = || proxy.metric("rerouted_total", &[("reason", "relay")]);
    paths(200).for_each(|path| assert_eq!(ask(&proxy, "GET", &path).text(), path));
    let moved = paths(200).filter(|path| order_of(path, &FIVE)[0].as_str() >= "d").count();
    assert_eq!(relayed(), moved as f64);
    for path in paths(100) {
        assert_eq!(ask(&proxy, "HEAD", &path).status(), 200);
        assert_eq!(ask(&proxy, "DELETE", &path).status(), 200);
        assert_eq!(ask(&proxy, "GET", &path).status(), 404);
    }

    // Once the data has been copied the count stands still, whatever else is missing.
    paths(200).skip(100).for_each(|path| _ = ask(&proxy, "PUT", &path));
    let before = relayed();
    assert_eq!(paths(300).filter(|path| ask(&proxy, "GET", path).status() == 200).count(), 100);
    assert_eq!(relayed(), before);
}

#[test]
fn a_draining_upstream_is_still_asked_and_told_of_deletes() {
    let stores = ["a", "b", "c", "d"].map(Store::named);
    let proxy = Ringway::start(&[RELAY, &stores_listed(&stores)]);
    paths(100).for_each(|path| _ = ask(&proxy, "PUT", &path));
    let entries = stores
        .each_ref()
        .map(|store| store.origin.entry(&format!("drain: {}", store.origin.name == "a")));
    proxy.reload(&["key: path\nrelay: {hops: 1}", &format!("upstreams: [{}]", entries.join(", "))]);
    for path in paths(100) {
        assert_eq!(ask(&proxy, "GET", &path).text(), path);
        assert_eq!(ask(&proxy, "DELETE", &path).status(), 200);
        assert_eq!(stores[0].value(&path), None);
    }
}

#[test]
fn with_no_hit_within_the_hops_the_owners_response_stands() {
    let names = ["a", "b", "c", "d"];
    let stores = [
        Store::with("a", |_| Some(410)),
        Store::with("b", |_| Some(500)),
        Store::named("c"),
        Store::named("d"),
    ];
    let path = path_for(&names, &names);
    stores[3].set(&path, b"far");
    for (hops, status) in [(2, 410), (3, 200)] {
        let relay = format!("relay: {{status: [404, 410], hops: {hops}}}");
        let proxy = Ringway::start(&["key: path", &relay, &stores_listed(&stores)]);
        assert_eq!(ask(&proxy, "GET", &path).status(), status);
        assert_eq!(ask(&proxy, "POST", &path).status(), 410);
    }
}

#[test]
fn a_delete_reaches_copies_that_newcomers_have_displaced() {
    let stores = FIVE.map(Store::named);
    let proxy = Ringway::start(&[RELAY, "replicate: {copies: 3}", &stores_listed(&stores[..3])]);
    paths(50).for_each(|path| _ = ask(&proxy, "PUT", &path));
    proxy.reload(&[RELAY, "replicate: {copies: 3}", &stores_listed(&stores)]);
    for path in paths(50) {
        assert_eq!(ask(&proxy, "DELETE", &path).header("x-ringway-copies"), Some("3"));
        assert!(stores.iter().all(|store| store.value(&path).is_none()));
    }
}
