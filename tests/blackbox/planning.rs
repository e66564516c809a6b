//! `lookup` and `plan`.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::commands::run_with;
use crate::support::*;

const ABC: &str =
    "upstreams: [{name: a, address: h:1}, {name: b, address: h:2}, {name: c, address: h:3}]";

fn plan(old: &str, new: &str, keys: &[u8], options: &[&str]) -> (String, String) {
    let files = [("old", old.as_bytes()), ("new", new.as_bytes()), ("keys", keys)];
    let (code, out, error) = run_with(&files, &[&["plan", "old", "new"], options].concat());
    assert_eq!(code, 0, "{error}");
    (out, error)
}

fn plan_json(old: &str, new: &str) -> (Value, String) {
    let (out, warnings) = plan(old, new, b"", &["--json"]);
    (serde_json::from_str::<Value>(&out).unwrap()["pools"][0].take(), warnings)
}

#[test]
fn each_scheme_gives_the_placements_recorded_from_its_peer() {
    let cases: Vec<Value> = serde_json::from_str(include_str!("../data/peers.json")).unwrap();
    for scheme in ["nginx", "haproxy", "envoy", "caddy", "ketama"] {
        assert!(
            cases.iter().any(|case| case["config"].as_str().unwrap().contains(scheme)),
            "{scheme}"
        );
    }
    for case in cases {
        let owners: BTreeMap<String, String> =
            serde_json::from_value(case["owners"].clone()).unwrap();
        let arguments: Vec<&str> =
            ["lookup", "--"].into_iter().chain(owners.keys().map(String::as_str)).collect();
        let (_, out, error) =
            run_with(&[("config.yaml", case["config"].as_str().unwrap().as_bytes())], &arguments);
        let expected: String =
            owners.iter().map(|(key, owner)| format!("{key}\t{owner}\n")).collect();
        assert_eq!(out, expected, "{} {error}", case["peer"]);
    }
}

#[test]
fn lookup_agrees_with_the_proxy_under_every_scheme_and_contacts_no_upstream() {
    for scheme in ["ringway", "nginx", "nginx_ip_hash", "haproxy", "envoy", "caddy", "ketama"] {
        let mut origins = ["a", "b", "c"].map(Origin::named);
        let lines = [
            KEY,
            "health: off",
            "eject: off",
            &format!("ring: {{scheme: {scheme}}}"),
            &listed(&origins),
        ];
        let all: Vec<String> = keys(30).collect();
        let arguments: Vec<&str> =
            ["lookup", "--json"].into_iter().chain(all.iter().map(String::as_str)).collect();
        let (_, out, _) =
            run_with(&[("config.yaml", Ringway::yaml(&lines).as_bytes())], &arguments);
        assert!(origins.iter().all(|origin| origin.heads().is_empty()));

        origins[0].stop();
        let responses = out.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let expected: Vec<Value> = responses
            .map(|response| response["order"][usize::from(response["upstream"] == "a")].clone())
            .collect();
        assert_eq!(expected, Ringway::start(&lines).owners(30), "{scheme}");
    }
}

#[test]
fn lookup_keeps_its_columns_and_asks_which_pool() {
    let config = [("config.yaml", &b"pools: {x: {upstreams: [a:1]}, y: {upstreams: [b:1]}}"[..])];
    assert_eq!(run_with(&config, &["lookup", "--pool", "y", "k\t1"]).1, "k\\t1\tb:1\n");
    let (code, _, error) = run_with(&config, &["lookup", "k"]);
    assert!(
        code == 1 && error.contains("--pool: say which pool; expected one of: x, y"),
        "{error}"
    );
}

#[test]
fn the_total_is_within_0_3_points_of_what_200_000_keys_do() {
    let file: String = keys(200_000).map(|key| key + "\n").collect();
    let grown = ABC.replace(']', ", h:4]");
    for new in [
        grown.clone(),
        format!("{ABC}\nring: {{scheme: nginx}}"),
        format!("{grown}\nring: {{vnodes: 100}}"),
    ] {
        let really = plan(ABC, &new, file.as_bytes(), &["--keys", "keys"]).0.lines().count() as f64
            / 200_000.0;
        let (pool, _) = plan_json(ABC, &new);
        let flows: f64 = pool["flows"]
            .as_array()
            .unwrap()
            .iter()
            .map(|flow| flow["share"].as_f64().unwrap())
            .sum();
        assert!(
            (pool["moved"].as_f64().unwrap() - really).abs() < 0.003
                && (flows - really).abs() < 0.003,
            "{new}"
        );
    }
}

#[test]
fn a_join_moves_the_minimum_and_a_needless_change_is_warned_of() {
    let (joined, warnings) = plan_json(ABC, &ABC.replace(']', ", h:4]"));
    assert!((joined["minimum"].as_f64().unwrap() - 0.25).abs() < 0.005 && warnings.is_empty());
    assert!(joined["flows"].as_array().unwrap().iter().all(|flow| flow["to"] == "h:4"));

    for (new, cause) in [
        (ABC.replace('}', ", weight: 2}"), "Only their ratios matter"),
        (ABC.replace("name: a", "name: z"), "a is renamed z"),
    ] {
        let (pool, warnings) = plan_json(ABC, &new);
        assert!(
            pool["minimum"].as_f64().unwrap() < 1e-9 && warnings.contains(cause),
            "{pool} {warnings}"
        );
    }
    let haproxy = |list| format!("ring: {{scheme: haproxy}}\nupstreams: [{list}]");
    assert!(
        plan_json(&haproxy("h:1, h:2, h:3, h:4"), &haproxy("h:2, h:3, h:4"))
            .1
            .contains("are renumbered")
    );
    assert!(plan(ABC, ABC, b"", &[]).0.contains("No key moves."));
}

#[test]
fn a_keys_file_may_have_crlf_and_a_byte_order_mark() {
    let utf16: Vec<u8> = "\u{feff}é1\r\nk2\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in ["é1\nk2".as_bytes(), "\u{feff}é1\r\n\r\nk2\r\n".as_bytes(), &utf16] {
        let listed = plan("upstreams: [a:1]", "upstreams: [b:1]", file, &["--keys", "keys"]);
        assert_eq!(listed, ("é1\ta:1\tb:1\nk2\ta:1\tb:1\n".into(), "2 of 2 keys move\n".into()));
    }
}

#[test]
fn plan_says_that_any_key_may_move_when_keys_are_found_differently() {
    for (old, new) in [
        ("key: path", "key: uri"),
        ("sticky_cookie: on", "sticky_cookie: {name: other}"),
        ("", "trusted_proxies: 10.0.0.0/8"),
        ("key: json:/id", "key: json:/id\nkey_body_bytes: 1k"),
    ] {
        let [old, new] = [old, new].map(|line| format!("{ABC}\n{line}\nring: {{probes: 1}}"));
        let (out, _) = plan(&old, &new, b"", &[]);
        assert!(out.contains("Any key may move") && !out.contains("No key moves"), "{out}");
        let (pool, _) = plan_json(&old, &new);
        assert_eq!([&pool["key_changes"], &pool["moved_is_exact"]], [true, false]);
        assert!(plan(&old, &new, b"k", &["--keys", "keys"]).1.contains("any key may move"));
    }
    let routed =
        |prefix| format!("{ABC}\npools: {{p: {{{ABC}}}}}\nroutes: {{prefix: {prefix}, pool: p}}");
    let warnings = |new| plan(&routed("/a"), &routed(new), b"", &["--keys", "keys"]).1;
    assert!(warnings("/b").contains("`routes` changes") && !warnings("/a").contains("warning"));
}
