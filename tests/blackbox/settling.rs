//! Changing a stateful pool's members in two steps.

use crate::replicate::path_for;
use crate::stale_copies::{ask, read};
use crate::support::*;

const ABC: [&str; 3] = ["a", "b", "c"];

fn lines(stores: &[Store], settle: &str) -> String {
    format!("key: path\nrelay: on\nreplicate: {{settle: {settle}}}\n{}", stores_listed(stores))
}

fn is_settling(proxy: &Ringway) -> bool {
    proxy.admin_json("/api/pools")["pools"][0]["settling"] == true
}

#[test]
fn a_replica_in_the_first_step_leaves_nothing_old_for_one_that_is_ahead() {
    let (stores, path) = (ABC.map(Store::named), path_for(&["c", "a", "b"], &ABC));
    let behind = Ringway::start(&[&lines(&stores[..2], "1h")]);
    behind.reload(&[&lines(&stores, "1h")]);
    let ahead = Ringway::start(&[&lines(&stores, "1h")]);
    assert!(is_settling(&behind) && !is_settling(&ahead));

    ask(&ahead, "PUT", &path, "first");
    assert!(stores[2].value(&path).is_some());
    behind.request(&format!("PUT {path}"), &["Content-Type: text/plain"], b"second");
    let eviction = stores[2].origin.last();
    assert_eq!((eviction.method(), eviction.header("content-type")), ("DELETE", None));
    assert_eq!([&behind, &ahead].map(|proxy| read(proxy, &path)), ["second"; 2]);
}

#[test]
fn a_removed_upstream_gets_its_writes_until_the_change_has_settled() {
    let (stores, path) = (ABC.map(Store::named), path_for(&["c", "a", "b"], &ABC));
    let proxy = Ringway::start(&[&lines(&stores, "1h")]);
    proxy.reload(&[&lines(&stores[..2], "1h")]);
    ask(&proxy, "PUT", &path, "during");
    assert_eq!(stores[2].value(&path).unwrap(), b"during");

    let proxy = Ringway::start(&[&lines(&stores, "20ms")]);
    proxy.reload(&[&lines(&stores[..2], "20ms")]);
    proxy.wait_states(&["a up", "b up"]);
    assert!(!is_settling(&proxy));
    ask(&proxy, "PUT", &path, "after");
    assert_eq!(
        stores.map(|store| store.value(&path).unwrap()),
        [&b"after"[..], b"after", b"during"]
    );
}
