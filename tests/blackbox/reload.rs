//! Changing the config of a running proxy.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::*;

fn wait_served_by(proxy: &Ringway, name: &str) {
    wait_for(&format!("{name} to serve"), || proxy.get("k").text() == name);
}

#[test]
fn a_write_in_place_and_a_rename_are_both_noticed() {
    let [a, b, c] = ["a", "b", "c"].map(Origin::named);
    let proxy = Ringway::start(&[&listed([&a])]);
    fs::write(proxy.path("new"), Ringway::yaml(&[&listed([&b])])).unwrap();
    fs::rename(proxy.path("new"), proxy.path("config.yaml")).unwrap();
    wait_served_by(&proxy, "b");
    proxy.write_config(&[&listed([&c])]);
    wait_served_by(&proxy, "c");
}

#[test]
fn a_kubernetes_symlink_swap_is_noticed() {
    let origins = ["a", "b", "c"].map(Origin::named);
    let folder = TempDir::new().unwrap();
    let root = folder.path().to_owned();
    let publish = |origin: &Origin| {
        fs::create_dir(root.join(&origin.name)).unwrap();
        fs::write(root.join(&origin.name).join("config.yaml"), Ringway::yaml(&[&listed([origin])]))
            .unwrap();
        symlink(&origin.name, root.join("..data_tmp")).unwrap();
        fs::rename(root.join("..data_tmp"), root.join("..data")).unwrap();
    };
    publish(&origins[0]);
    symlink("..data/config.yaml", root.join("config.yaml")).unwrap();
    let proxy = Ringway::spawn(folder, command().arg("run").current_dir(&root));
    for origin in &origins[1..] {
        publish(origin);
        wait_served_by(&proxy, &origin.name);
    }
}

#[test]
fn hup_reloads() {
    let origin = Origin::named("a");
    let proxy = Ringway::start(&[&listed([&origin])]);
    proxy.signal(Signal::HUP);
    wait_for("the reload", || {
        proxy.logged("config reloaded").iter().any(|line| line["trigger"] == "signal")
    });
    assert_eq!(proxy.metric("ring_changes_total", &[]), 0.0);
}

#[test]
fn a_file_still_being_written_is_not_applied() {
    let [a, b] = ["a", "b"].map(Origin::named);
    let health = "health: {interval: 100ms, path: /}";
    let proxy = Ringway::start(&[health, &listed([&a])]);
    wait_for("the proxy to settle", || a.heads().len() > 3);

    // The first half is a valid config, and would take every key off `a`.
    let mut file = File::create(proxy.path("config.yaml")).unwrap();
    write!(file, "{}", Ringway::yaml(&[health, &format!("upstreams:\n- {}", b.entry(""))]))
        .unwrap();
    // Probes are the proxy's own clock: twenty take far longer than a closed file has to rest.
    let probes = a.heads().len();
    wait_for("two seconds of probes", || a.heads().len() > probes + 20 || !b.heads().is_empty());
    writeln!(file, "- {}", a.entry("")).unwrap();
    drop(file);

    wait_for("the ring to change", || !proxy.logged("ring changed").is_empty());
    assert_eq!(proxy.logged("ring changed")[0]["upstreams"], "b joined");
}

#[test]
fn an_invalid_empty_or_missing_file_leaves_the_running_config() {
    let origin = Origin::named("a");
    let proxy = Ringway::start(&[&listed([&origin])]);
    let path = proxy.path("config.yaml");
    for (contents, cause) in
        [(Some("upstreams: [nope]"), "has no port"), (Some(""), "empty"), (None, "cannot read")]
    {
        contents.map_or_else(|| fs::remove_file(&path), |text| fs::write(&path, text)).unwrap();
        wait_for(cause, || {
            proxy
                .logged("reload failed")
                .iter()
                .any(|line| line["error"].to_string().contains(cause))
        });
        assert_eq!(proxy.metric("config_last_reload_successful", &[]), 0.0);
        let response = proxy.admin("POST /api/reload");
        assert!(response.status() == 400 && response.text().contains(cause), "{}", response.text());
        assert_eq!(proxy.get("k").text(), "a");
    }
    assert_eq!(proxy.metric("config_reloads_total", &[("result", "failure")]), 6.0);
    proxy.write_config(&[&listed([&origin])]);
    proxy.wait_metric("config_last_reload_successful", &[], 1.0);
}

#[test]
fn health_and_counters_carry_over() {
    let (a, down) = (Origin::named("a"), Origin::named("down").stopped());
    let health = "health: {interval: 1h}";
    let proxy = Ringway::start(&[health, &listed([&a, &down])]);
    proxy.wait_healthy("down", false);
    proxy.owners(5);
    proxy.reload(&[
        health,
        &format!("upstreams: [{}, {}]", down.entry("weight: 5"), a.entry("weight: 2")),
    ]);
    assert_eq!(proxy.metric("requests_total", &[("upstream", "a")]), 5.0);
    assert_eq!(proxy.metric("upstream_healthy", &[("upstream", "down")]), 0.0);
    assert_eq!(proxy.logged("upstream is down").len(), 1);
}

#[test]
fn a_removed_upstream_finishes_its_requests_and_its_series_go() {
    let latch = Latch::default();
    let held = latch.clone();
    let old = Origin::new("old", move |_, conn| {
        held.wait();
        conn.respond(200, &[], "old")
    });
    let new = Origin::named("new");
    let proxy = Ringway::start(&[&listed([&old])]);
    let mut conn = proxy.connect();
    conn.send_request("GET /", &[], b"").unwrap();
    wait_for("the request to arrive", || !old.heads().is_empty());

    proxy.reload(&[&listed([&new])]);
    latch.open();
    assert_eq!(conn.response().unwrap().text(), "old");
    assert_eq!(conn.get("k").text(), "new");
    assert!(!proxy.admin("GET /metrics").text().contains("\"old\""));
    wait_for("its idle connection to close", || old.open_connections() == 0);
}

#[test]
fn a_setting_that_needs_a_restart_says_so_and_the_rest_applies() {
    let [a, b] = ["a", "b"].map(Origin::named);
    let proxy = Ringway::start(&[&listed([&a])]);
    proxy.reload(&["workers: 7", &listed([&b])]);
    let lines = proxy.logged("this setting needs a restart");
    assert_eq!(lines.iter().map(|line| &line["setting"]).collect::<Vec<_>>(), ["workers"]);
    assert_eq!(proxy.get("k").text(), "b");
}

#[test]
fn forty_reloads_under_load_fail_no_request() {
    let origins = ["a", "b", "c", "d", "e"].map(Origin::named);
    let proxy = Ringway::start(&[KEY, &listed(&origins)]);
    let load = Load::on(proxy.addresses[0]);
    for round in 0..40 {
        let members = origins.iter().cycle().skip(round).take(1 + round % 4);
        proxy.reload(&[KEY, &listed(members)]);
        load.advance(50);
    }
    load.finish();
    assert!(proxy.metric("ring_changes_total", &[("cause", "reload")]) >= 40.0);
}

#[test]
fn replacing_upstreams_is_one_ring_change() {
    let origins = ["a", "b", "c", "x", "y"].map(Origin::named);
    let proxy = Ringway::start(&[&listed(&origins[..3])]);
    proxy.reload(&[&listed(&origins[2..])]);
    assert_eq!(proxy.logged("ring changed")[0]["upstreams"], "x joined, y joined, a left, b left");
}
