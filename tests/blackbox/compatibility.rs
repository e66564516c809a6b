//! What version 1, commit 63c2064, promised. The files in `tests/data/v1` were recorded from that
//! commit and never change.

use std::collections::BTreeSet;
use std::fs;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

const CONFIG: &str = include_str!("../data/v1/config.yaml");

/// Holds `config.yaml` and the files that it names.
fn released_folder() -> TempDir {
    let folder = TempDir::new().unwrap();
    Pki::new().write(folder.path(), "own", "app.test");
    fs::write(folder.path().join("secret"), include_str!("../data/v1/secret")).unwrap();
    fs::write(folder.path().join("config.yaml"), CONFIG).unwrap();
    folder
}

#[track_caller]
fn output(folder: &TempDir, arguments: &[&str]) -> String {
    let output = command().current_dir(folder).args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn assert_keeps(recorded: &str, found: &BTreeSet<String>) {
    assert!(recorded.lines().count() > 10);
    let lost: Vec<&str> = recorded.lines().filter(|line| !found.contains(*line)).collect();
    assert!(lost.is_empty(), "no longer there: {lost:#?}");
}

#[test]
fn the_config_loads_and_its_keys_stay_where_they_were() {
    let (folder, keys) = (released_folder(), keys(200).collect::<Vec<_>>());
    // `lookup` waits for every name in the file, so they get a server that has them.
    let dns = Dns::start();
    dns.set_addresses("cache", [[127, 0, 0, 1].into()]);
    dns.set_service("_http._tcp.cache", &[("cache", 1)]);
    fs::write(
        folder.path().join("config.yaml"),
        CONFIG.replace("resolver: [127.0.0.1:1]", &dns.setting()),
    )
    .unwrap();
    let mut found = BTreeSet::new();
    for pool in ["default", "nginx", "haproxy", "envoy", "caddy", "ketama"] {
        let mut arguments = vec!["lookup", "--json", "--pool", pool];
        arguments.extend(keys.iter().map(String::as_str));
        let lines = output(&folder, &arguments);
        let order = |line| serde_json::from_str::<Value>(line).unwrap()["order"].to_string();
        let orders: Vec<String> = lines.lines().map(order).collect();
        for (batch, orders) in orders.chunks(100).enumerate() {
            let digest = xxhash_rust::xxh3::xxh3_64(orders.concat().as_bytes());
            found.insert(format!("{pool} {batch} {} {digest:016x}", orders[0]));
        }
    }
    assert_keeps(include_str!("../data/v1/placement.txt"), &found);
}

fn settings(schema: &Value, path: &str, found: &mut BTreeSet<String>) {
    for (name, inner) in schema["properties"].as_object().into_iter().flatten() {
        found.insert(format!("{path}{name}"));
        settings(inner, &format!("{path}{name}."), found);
    }
    for inner in schema["anyOf"].as_array().into_iter().flatten().chain(schema.get("items")) {
        settings(inner, path, found);
    }
}

#[test]
fn the_schema_has_every_setting_and_the_config_uses_it() {
    let schema = serde_json::from_str(&output(&released_folder(), &["schema"])).unwrap();
    let (recorded, mut found) = (include_str!("../data/v1/settings.txt"), BTreeSet::new());
    settings(&schema, "", &mut found);
    assert_keeps(recorded, &found);
    for name in recorded.lines().filter_map(|path| path.rsplit('.').next()) {
        assert!(CONFIG.contains(&format!("{name}: ")) || CONFIG.contains(&format!("\n{name}:")));
    }
}

#[test]
fn commands_keep_their_flags() {
    let (folder, mut found) = (released_folder(), BTreeSet::new());
    for name in ["run", "check", "lookup", "plan", "demo", "completions", "schema"] {
        let help = output(&folder, &[name, "-h"]);
        for line in help.lines().map(str::trim).filter(|line| line.starts_with('-')) {
            let flags = line.split([',', ' ']).filter(|word| !word.is_empty());
            let flags = flags.take_while(|word| word.starts_with('-'));
            found.extend(flags.map(|flag| format!("{name} {flag}")));
        }
    }
    assert_keeps(include_str!("../data/v1/flags.txt"), &found);
}

/// Each path in `value` with its type. A null stands for a field that is there.
fn fields(value: &Value, path: &str, found: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Null => "",
        Value::Bool(_) => " boolean",
        Value::Number(_) => " number",
        Value::String(_) => " string",
        Value::Array(items) => {
            return items.iter().for_each(|item| fields(item, &format!("{path}[]"), found));
        }
        Value::Object(map) => {
            return map.iter().for_each(|(name, it)| fields(it, &format!("{path}.{name}"), found));
        }
    };
    found.insert(format!("{path}{kind}"));
}

/// The released config at work, after a request that every upstream refuses and a change of ring.
fn exercised() -> Ringway {
    let folder = released_folder();
    let path = folder.path().join("config.yaml");
    let proxy = Ringway::spawn(folder, command().arg("run").arg("-c").arg(&path));
    assert_eq!(proxy.get("k").refusal(), (502, "connection_refused"));
    fs::write(path, CONFIG.replace("weight: 0.5", "weight: 1")).unwrap();
    assert_eq!(proxy.admin("POST /api/reload").status(), 200);
    proxy
}

#[test]
fn json_keeps_its_fields() {
    let (proxy, mut found) = (exercised(), BTreeSet::new());
    wait_for("the access log", || proxy.read("access.log").ends_with('\n'));
    fs::write(proxy.path("old"), "upstreams: [a:1]").unwrap();
    fs::write(proxy.path("new"), "upstreams: [b:1]").unwrap();
    fs::write(proxy.path("keys"), "k").unwrap();
    for (source, text) in [
        ("/api/pools", proxy.admin("GET /api/pools").text()),
        ("/api/lookup", proxy.admin("GET /api/lookup?key=k&pool=nginx").text()),
        ("access_log", proxy.read("access.log")),
        ("serving", proxy.logged("serving")[0].to_string()),
        ("lookup", output(&proxy.folder, &["lookup", "-c", "old", "--json", "k"])),
        ("plan", output(&proxy.folder, &["plan", "old", "new", "--json"])),
        ("plan --keys", output(&proxy.folder, &["plan", "old", "new", "--json", "--keys", "keys"])),
    ] {
        fields(&serde_json::from_str(&text).unwrap(), source, &mut found);
    }
    assert_keeps(include_str!("../data/v1/json.txt"), &found);
    for (route, status) in [("/", 200), ("/healthz", 200), ("/readyz", 503)] {
        assert_eq!(proxy.admin(&format!("GET {route}")).status(), status, "{route}");
    }
}

#[test]
fn metrics_keep_their_names_types_and_labels() {
    let (scrape, mut found) = (exercised().admin("GET /metrics").text(), BTreeSet::new());
    let label = regex::Regex::new(r#"(\w+)="([^"]*)""#).unwrap();
    for line in scrape.lines().filter(|line| !line.starts_with("# HELP")) {
        if let Some(typed) = line.strip_prefix("# TYPE ") {
            found.insert(typed.to_owned());
            continue;
        }
        let labels = label.captures_iter(line).map(|label| match &label[1] {
            name @ ("reason" | "cause" | "result" | "le") => format!("{name}={}", &label[2]),
            name => name.to_owned(),
        });
        let name = line.split(['{', ' ']).next().unwrap();
        found.insert(format!("{name}{{{}}}", labels.collect::<Vec<_>>().join(",")));
    }
    assert_keeps(include_str!("../data/v1/metrics.txt"), &found);
}

/// Issued with the clock at 2100. Each pins `b` in the pool `default`, and `a` in `other`.
#[test]
fn issued_cookies_still_pin() {
    let origins = ["a", "b"].map(Origin::named);
    for (setting, cookie) in [
        ("on", "AdkpiiAc64fSUrXTAAD0hmUROXmDb-0KNJENYOYo.ATeo7hWoC3LC-yirAAD0hmURyG7OSU_WclYYLLPw"),
        (
            "{secret_file: secret}",
            "Adkpim89Z-lsiVjlAAD0hmURiEEwuBIH1w2pHO-c.ATeo7pKp1xh9oRfEAAD0hmURgZKabeoiK7dqj3Mb",
        ),
    ] {
        let proxy = Ringway::start_in(
            released_folder(),
            &[
                KEY,
                &format!("sticky_cookie: {setting}"),
                &listed(&origins),
                &format!("pools: {{other: {{{}}}}}", listed(&origins)),
                "routes: [{prefix: /other, pool: other}]",
            ],
        );
        for (line, pinned, owner) in [("GET /", "b", "a"), ("GET /other", "a", "b")] {
            let key = format!("X-Key: {}", key_for(&[owner], &["a", "b"]));
            let response = proxy.request(line, &[&key, &format!("Cookie: ringway={cookie}")], b"");
            assert_eq!((response.text().as_str(), response.header("set-cookie")), (pinned, None));
        }
    }
}

#[test]
fn the_library_takes_the_same_calls() {
    use std::error::Error;
    use std::fmt::Debug;
    use std::iter::FusedIterator;
    use std::net::SocketAddr;

    use ringway::ring::{Node, Order, Ring, RingError, Scheme};
    use ringway::{Config, ConfigError, Proxy, StartError};

    fn is_value<T: Clone + Debug + Send + Sync>() {}
    fn is_error<T: Error + Send + Sync>() {}
    fn is_shared<T: Debug + Send + Sync>() {}
    fn names<'a>(order: impl FusedIterator<Item = &'a Node> + Debug) -> Vec<&'a str> {
        order.map(Node::name).collect()
    }
    is_value::<(Config, ConfigError, Node, Ring, RingError, Scheme)>();
    let _ = (is_error::<ConfigError>, is_error::<RingError>, is_error::<StartError>);
    is_shared::<Proxy>();

    let nodes = [Node::new("a", 1.0).with_id(3), Node::new(String::from("b"), 1.0).with_id(4)];
    assert_eq!((nodes[0].name(), nodes[0].weight(), nodes[0].id()), ("a", 1.0, Some(3)));
    let ring = Ring::new(nodes.clone()).unwrap();
    let order: Order<'_> = ring.order(b"k");
    assert_eq!(names(order)[0], ring.owner("k").unwrap().name());
    assert_eq!((ring.nodes(), ring.shares().len()), (&nodes[..], 2));
    assert_eq!(ring.scheme(), Scheme::Ringway { vnodes: 256, probes: 32 });
    assert_eq!(ring.fingerprint(), 0x03e1_4d79_f11c_0ba1);
    let envoy = Scheme::Envoy { min_size: 8, max_size: 64 };
    for scheme in [Scheme::default(), Scheme::Nginx, Scheme::Haproxy, envoy, Scheme::Caddy] {
        assert_eq!(Ring::with_scheme(scheme, nodes.clone()).unwrap().scheme(), scheme);
    }
    let refused = |scheme, nodes: &[Node]| Ring::with_scheme(scheme, nodes.to_vec()).unwrap_err();
    let (a, twin) = (nodes[0].clone(), Node::new("c", 1.0).with_id(3));
    assert_eq!(
        refused(Scheme::Ketama, &[a.clone(), a.clone()]),
        RingError::DuplicateName("a".into())
    );
    assert_eq!(refused(Scheme::Haproxy, &[a, twin]), RingError::DuplicateId(3));
    let weighing = |weight| refused(Scheme::default(), &[Node::new("a", weight)]);
    assert!(matches!(weighing(-1.0), RingError::Weight { name: _, weight: _, expected: _, .. }));
    assert!(matches!(weighing(1e9), RingError::TooManyPoints(_)));
    assert!(matches!(
        refused(Scheme::Ringway { vnodes: 0, probes: 1 }, &nodes),
        RingError::Setting(_)
    ));

    assert!(Config::load(released_folder().path().join("config.yaml")).is_ok());
    let config = |listen: &str| {
        Config::from_yaml(&format!("{{listen: '{listen}', admin: off, upstreams: [127.0.0.1:1]}}"))
    };
    let proxy = Proxy::start(config("127.0.0.1:0").unwrap()).unwrap();
    let (taken, admin): (SocketAddr, Option<SocketAddr>) =
        (proxy.addresses()[0], proxy.admin_address());
    assert_eq!(admin, None);
    match Proxy::start(config(&taken.to_string()).unwrap()) {
        Err(StartError::Bind { setting: "listen", address: _, source: _, .. }) => {}
        Err(StartError::System(error)) => panic!("{error}"),
        other => panic!("{other:?}"),
    }
    proxy.shutdown();
}
