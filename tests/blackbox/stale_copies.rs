//! Never reading a key where its last write was missed.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::json;
use tempfile::TempDir;

use crate::commands::run_with;
use crate::replicate::{path_for, paths};
use crate::support::*;

const ABC: [&str; 3] = ["a", "b", "c"];
const PROBES: &str = "health: {interval: 20ms, fall: 1, rise: 1}";

fn start(stores: &[Store], lines: &[&str]) -> Ringway {
    Ringway::start(&[&["key: path", "eject: off", &stores_listed(stores)], lines].concat())
}

pub fn ask(proxy: &Ringway, method: &str, path: &str, value: &str) -> Message {
    proxy.request(&format!("{method} {path}"), &[], value.as_bytes())
}

/// The value, or else the status.
pub fn read(proxy: &Ringway, path: &str) -> String {
    let response = ask(proxy, "GET", path, "");
    if response.status() == 200 { response.text() } else { response.status().to_string() }
}

/// Stores a, b and c, of which b gives 500 to writes while the switch is on.
fn with_failing_b() -> ([Store; 3], Arc<AtomicBool>) {
    let switch = Arc::new(AtomicBool::new(false));
    let is_on = switch.clone();
    let b = Store::with("b", move |it| (is_on.load(SeqCst) && it.method() != "GET").then_some(500));
    ([Store::named("a"), b, Store::named("c")], switch)
}

fn stop(store: &mut Store, proxy: &Ringway) {
    store.origin.stop();
    proxy.wait_healthy(&store.origin.name, false);
}

fn resume(store: &mut Store, proxy: &Ringway) {
    store.origin.start();
    proxy.wait_healthy(&store.origin.name, true);
}

#[test]
fn a_returning_owner_is_passed_over_until_the_key_is_rewritten() {
    for (method, expected) in [("PUT", "new"), ("DELETE", "404")] {
        let (mut stores, path) = (ABC.map(Store::named), path_for(&ABC, &ABC));
        let proxy = start(&stores, &["replicate:", "relay:", PROBES]);
        ask(&proxy, "PUT", &path, "old");
        stop(&mut stores[0], &proxy);
        assert!(ask(&proxy, method, &path, "new").status() < 300);
        resume(&mut stores[0], &proxy);
        assert_eq!(read(&proxy, &path), expected);
        assert_eq!(proxy.metric("rerouted_total", &[("reason", "stale")]), 1.0);
        assert_eq!(proxy.metric("upstream_stale_keys", &[("upstream", "a")]), 1.0);
        assert_eq!(
            proxy.admin_json("/api/stale?upstream=a")["upstreams"],
            json!([{"name": "a", "stale": false, "keys": [{"key": path, "path": path}]}])
        );

        ask(&proxy, "PUT", &path, "newer");
        assert_eq!(proxy.metric("upstream_stale_keys", &[]), 0.0);
        assert_eq!(stores[0].value(&path).unwrap(), b"newer");
    }
}

#[test]
fn with_every_fresh_copy_away_a_read_fails_and_does_not_go_back_in_time() {
    let (mut stores, path) = (ABC.map(Store::named), path_for(&ABC, &ABC));
    let proxy = start(&stores, &["replicate: on", "relay: on", PROBES]);
    stop(&mut stores[0], &proxy);
    ask(&proxy, "PUT", &path, "on the stand-in");
    resume(&mut stores[0], &proxy);
    ask(&proxy, "PUT", &path, "new");
    stores[..2].iter_mut().for_each(|store| stop(store, &proxy));
    assert_eq!(read(&proxy, &path), "503");
}

#[test]
fn a_delete_that_a_holder_failed_has_one_copy_and_stays_deleted() {
    for (min_copies, status) in [(1, 200), (2, 503)] {
        let ((stores, b_fails), path) = (with_failing_b(), path_for(&ABC, &ABC));
        let proxy =
            start(&stores, &[&format!("replicate: {{min_copies: {min_copies}}}"), "relay: on"]);
        ask(&proxy, "PUT", &path, "old");
        b_fails.store(true, SeqCst);
        let response = ask(&proxy, "DELETE", &path, "");
        assert_eq!((response.status(), response.header("x-ringway-copies")), (status, Some("1")));
        assert!(stores[1].value(&path).is_some());
        assert_eq!(read(&proxy, &path), "404");
    }
}

#[test]
fn a_partial_write_mends_nothing() {
    let ((stores, b_fails), path) = (with_failing_b(), path_for(&ABC, &ABC));
    let proxy = start(&stores, &["replicate: {methods: [PUT, PATCH]}"]);
    b_fails.store(true, SeqCst);
    ask(&proxy, "PUT", &path, "new");
    b_fails.store(false, SeqCst);
    assert_eq!(ask(&proxy, "PATCH", &path, "more").status(), 200);
    assert_eq!(stores[1].origin.last().method(), "PUT");
    assert_eq!(proxy.metric("upstream_stale_keys", &[("upstream", "b")]), 1.0);
}

#[test]
fn a_write_that_depends_on_the_value_goes_to_no_stand_in_that_lacks_it() {
    for header in ["Content-Range: bytes 3-4/5", "If-None-Match: *"] {
        let (mut stores, path) = (ABC.map(Store::named), path_for(&ABC, &ABC));
        let proxy = start(&stores, &["relay: on", PROBES]);
        ask(&proxy, "PUT", &path, "old");
        stop(&mut stores[0], &proxy);
        assert_eq!(proxy.request(&format!("PUT {path}"), &[header], b"er").status(), 503);
        resume(&mut stores[0], &proxy);
        assert_eq!(read(&proxy, &path), "old");
    }
    let ((stores, b_fails), path) = (with_failing_b(), path_for(&ABC, &ABC));
    let proxy = start(&stores, &["replicate: on"]);
    b_fails.store(true, SeqCst);
    let response = proxy.request(&format!("PUT {path}"), &["Content-Range: bytes 3-4/5"], b"er");
    assert_eq!((response.header("x-ringway-copies"), stores[2].value(&path)), (Some("1"), None));
}

#[test]
fn a_displaced_holder_judges_a_deletes_preconditions() {
    let judge = Store::with("b", |it| it.header("if-match").map(|_| 412));
    let (stores, path) = ([Store::named("a"), judge], path_for(&["a"], &["a", "b"]));
    let proxy = start(&stores[1..], &["relay: on"]);
    ask(&proxy, "PUT", &path, "kept");
    proxy.reload(&["key: path", "relay: on", &stores_listed(&stores)]);
    assert_eq!(proxy.request(&format!("DELETE {path}"), &["If-Match: \"x\""], b"").status(), 412);
    assert_eq!(read(&proxy, &path), "kept");
}

#[test]
fn the_only_fresh_copy_is_waited_for_though_it_is_draining() {
    let (mut stores, path) = (["a", "b"].map(Store::named), path_for(&["a"], &["a", "b"]));
    let proxy = start(&stores[1..], &["relay: on"]);
    ask(&proxy, "PUT", &path, "old");
    proxy.reload(&["key: path", "relay: on", &stores_listed(&stores)]);
    ask(&proxy, "PUT", &path, "new");
    let (a, b) = (stores[0].origin.entry("drain: true"), stores[1].origin.entry("drain: false"));
    proxy.reload(&["key: path", "relay: on", &format!("upstreams: [{a}, {b}]")]);
    stores[0].origin.stop();
    assert_eq!(read(&proxy, &path), "503");
}

#[test]
fn a_record_is_of_a_key_and_a_path_however_that_is_escaped() {
    let (stores, b_fails) = with_failing_b();
    let lines = ["key: header:X-Key", "replicate: {copies: 3}", &stores_listed(&stores)];
    let (proxy, key) = (Ringway::start(&lines), key_for(&["a"], &ABC));
    b_fails.store(true, SeqCst);
    for path in ["/k%2f", "/%6b%2F?query", "/k/", "/%"] {
        proxy.request(&format!("PUT {path}"), &[&format!("X-Key: {key}")], b"x");
    }
    assert_eq!(
        proxy.admin_json("/api/stale?upstream=b")["upstreams"][0]["keys"],
        json!(["/%", "/k%2F", "/k/"].map(|path| json!({"key": key, "path": path})))
    );
}

#[test]
fn slow_start_after_every_probe_has_failed_hides_no_key_and_loses_no_write() {
    let mut stores = ABC.map(Store::named);
    let proxy = start(&stores, &["replicate: on", "slow_start: 1h", PROBES]);
    paths(60).for_each(|path| _ = ask(&proxy, "PUT", &path, "old"));
    stores.iter_mut().for_each(|store| stop(store, &proxy));
    stores.iter_mut().for_each(|store| resume(store, &proxy));
    for path in paths(60) {
        assert_eq!(read(&proxy, &path), "old");
        ask(&proxy, "PUT", &path, "new");
    }
    proxy.reload(&["key: path", "replicate: on", &stores_listed(&stores)]);
    assert!(paths(60).all(|path| read(&proxy, &path) == "new"));
}

#[test]
fn past_the_bound_an_upstream_is_unused_until_it_is_cleared() {
    let (stores, b_fails) = with_failing_b();
    let proxy = start(&stores, &["replicate: {copies: 3}", "max_stale_keys: 2"]);
    b_fails.store(true, SeqCst);
    paths(30).for_each(|path| _ = ask(&proxy, "PUT", &path, "x"));
    b_fails.store(false, SeqCst);
    assert_eq!(proxy.states(), ["a up", "b stale", "c up"]);
    assert_eq!(proxy.metric("upstream_stale", &[("upstream", "b")]), 1.0);
    let asked = stores[1].origin.count();
    for path in paths(30) {
        assert_eq!(ask(&proxy, "PUT", &path, "y").header("x-ringway-copies"), Some("2"));
        assert_eq!(read(&proxy, &path), "y");
    }
    assert_eq!(stores[1].origin.count(), asked);

    for (query, status) in
        [("", 400), ("upstream=z", 404), ("pool=z&upstream=b", 404), ("upstream=b", 200)]
    {
        assert_eq!(proxy.admin(&format!("DELETE /api/stale?{query}")).status(), status);
    }
    assert_eq!(proxy.states(), ["a up", "b up", "c up"]);
    assert!(paths(30).all(|path| read(&proxy, &path) == "y"));
    assert!(stores[1].origin.count() > asked);
}

#[test]
fn only_with_state_dir_does_the_record_outlive_a_kill() {
    let folder = TempDir::new().unwrap();
    let kept = format!("state_dir: {:?}", folder.path().join("new/folder"));
    for (setting, expected) in [(&*kept, "new"), ("state_dir: off", "old")] {
        let (mut stores, path) = (ABC.map(Store::named), path_for(&ABC, &ABC));
        let proxy = start(&stores, &["replicate: on", setting, PROBES]);
        ask(&proxy, "PUT", &path, "old");
        stop(&mut stores[0], &proxy);
        ask(&proxy, "PUT", &path, "new");
        let warnings =
            proxy.logged("a copy is stale, and without state_dir a restart forgets that");
        assert_eq!(warnings.is_empty(), setting == kept);
        drop(proxy);
        stores[0].origin.start();
        assert_eq!(read(&start(&stores, &["replicate: on", setting]), &path), expected);
    }
}

#[test]
fn a_state_dir_that_is_in_use_damaged_or_no_folder_is_refused_by_name() {
    let (folder, stores) = (TempDir::new().unwrap(), ABC.map(Store::named));
    let setting = format!("state_dir: {:?}", folder.path());
    let assert_refused = |command, setting: &str, why| {
        let config = Ringway::yaml(&["replicate: on", setting, &stores_listed(&stores)]);
        let (status, _, errors) = run_with(&[("c.yaml", config.as_bytes())], &[command, "c.yaml"]);
        assert!(status == 1 && errors.contains("state_dir") && errors.contains(why), "{errors}");
    };
    let running = start(&stores, &["replicate: on", &setting]);
    assert_refused("run", &setting, "another ringway is using it");
    drop(running);
    let file = folder.path().join("default.stale");
    fs::write(&file, fs::read_to_string(&file).unwrap().replace("\"a\"", "\"z\"")).unwrap();
    for command in ["check", "run"] {
        assert_refused(command, &setting, "is damaged");
        assert_refused(command, "state_dir: c.yaml/state", "ot a directory");
    }
}
