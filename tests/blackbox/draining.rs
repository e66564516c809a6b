//! What a draining upstream keeps, and when it is called quiet.

use std::time::{Duration, SystemTime};

use serde_json::Value;

use crate::support::*;

const IN_USE: &str = "draining upstream may still have sessions";
const QUIET: &str = "draining upstream is quiet";

fn issuing(name: &'static str) -> Origin {
    Origin::new(name, move |_, conn| conn.respond(200, &["Mcp-Session-Id: id"], name))
}

/// Gives `b` a client under `setting`, drains it, and shows that the client stays.
fn drained(setting: &str) -> (Ringway, [Origin; 2]) {
    let (origins, key) = (["a", "b"].map(issuing), key_for(&["b"], &["a", "b"]));
    let proxy = Ringway::start(&[KEY, setting, &listed(&origins)]);
    let first = proxy.get(&key);
    proxy.reload(&[KEY, setting, &listed_draining(&origins, "b")]);

    let cookie = first.header("set-cookie").unwrap_or("x=y").split(';').next().unwrap();
    let id = first.header("mcp-session-id").unwrap();
    let headers =
        [format!("X-Key: {key}"), format!("Cookie: {cookie}"), format!("Mcp-Session-Id: {id}")];
    let again = proxy.request("GET /", &headers.each_ref().map(String::as_str), b"");
    assert_eq!((again.text().as_str(), again.header("set-cookie")), ("b", None));
    assert_eq!(proxy.metric("upstream_ring_share", &[("upstream", "b")]), 0.0);
    assert_eq!(proxy.metric("upstream_draining", &[("upstream", "b")]), 1.0);
    (proxy, origins)
}

fn status(proxy: &Ringway) -> Value {
    proxy.admin_json("/api/pools")["pools"][0]["upstreams"][1].clone()
}

fn time(text: &Value) -> SystemTime {
    humantime::parse_rfc3339(text.as_str().unwrap()).unwrap()
}

#[test]
fn it_is_not_quiet_while_a_session_could_come_back() {
    let cases = [
        ("sticky_cookie: {ttl: 2h}", "pinned", 7200),
        ("sticky_cookie: {ttl: session}", "pinned", 1800),
        ("session: mcp", "tagged", 1800),
        ("hold_keys: on", "held", 600),
    ];
    for ((proxy, _origins), (setting, kind, seconds)) in cases.map(|case| (drained(case.0), case)) {
        wait_for("the log line", || !proxy.logged(IN_USE).is_empty());
        let (line, status) = (proxy.logged(IN_USE).remove(0), status(&proxy));
        let (sessions, drain) = (&status["sessions"], &status["drain"]);
        let waits = time(&drain["quiet_at"]).duration_since(time(&drain["since"])).unwrap();
        assert!(
            (seconds..seconds + PATIENCE.as_secs()).contains(&waits.as_secs()),
            "{setting}: {waits:?}"
        );
        assert_eq!(drain["pins_expire"] == drain["quiet_at"], seconds == 7200);
        assert_eq!((&sessions[kind]["requests"], &drain["quiet"]), (&1.into(), &false.into()));
        assert_eq!(sessions["held_keys"], u8::from(kind == "held"));
        assert_eq!(time(&line[format!("last_{kind}")]), time(&sessions[kind]["last_used"]));
        assert_eq!(
            (&line["pins_expire"], &line["held_keys"]),
            (&drain["pins_expire"], &sessions["held_keys"])
        );
        assert_eq!((proxy.logged(QUIET).len(), proxy.metric("upstream_quiet", &[])), (0, 0.0));
    }
}

#[test]
fn it_is_quiet_once_none_could() {
    let settings =
        ["sticky_cookie: {ttl: 6s}", "session: mcp\ndrain_quiet: 6s", "hold_keys: {idle: 6s}"];
    for (proxy, origins) in settings.map(drained) {
        proxy.wait_metric("upstream_quiet", &[("upstream", "b")], 1.0);
        wait_for("the log line", || !proxy.logged(QUIET).is_empty());
        let waited = time(&proxy.logged(QUIET)[0]["timestamp"])
            .duration_since(time(&status(&proxy)["drain"]["since"]));
        assert!(waited.unwrap() >= Duration::from_secs(6));

        proxy.reload(&[&listed(&origins)]);
        assert_eq!(status(&proxy)["drain"], Value::Null);
    }
}

#[test]
fn a_pin_from_before_a_shorter_ttl_is_waited_for() {
    let (proxy, origins) = drained("sticky_cookie: {ttl: 2h}");
    proxy.reload(&[KEY, "sticky_cookie: {ttl: 1s}", &listed_draining(&origins, "b")]);
    assert!(
        time(&status(&proxy)["drain"]["quiet_at"]) > SystemTime::now() + Duration::from_secs(7000)
    );
}

#[test]
fn with_no_sessions_it_is_quiet_once_its_requests_end() {
    let origins = ["a", "b"].map(Origin::named);
    let proxy = Ringway::start(&[KEY, &listed_draining(&origins, "b")]);
    assert_eq!(proxy.owners(50), ["a"; 50]);
    wait_for("the log line", || proxy.logged(QUIET).iter().any(|line| line["upstream"] == "b"));
    assert!(proxy.logged(IN_USE).is_empty());
}
