//! Resolving names. The interop suite compares the system's files with `getent`.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use hickory_server::proto::op::ResponseCode;

use crate::commands::run_with;
use crate::support::*;

const HERE: [IpAddr; 1] = [IpAddr::V4(Ipv4Addr::LOCALHOST)];
const SERVICE: &str = "upstreams: [{srv: _http._tcp.pool.example}]";

fn dns_errors(proxy: &Ringway) -> String {
    proxy.admin_json("/api/pools")["pools"][0]["dns_errors"].to_string()
}

#[test]
fn names_may_have_underscores_anywhere() {
    let (dns, origin) = (Dns::start(), Origin::named("a"));
    let port = origin.address.port();
    for label in ["shop_web", "tasks.stack_web", "node_1_"] {
        dns.set_addresses(label, HERE);
    }
    dns.set_service("_http._tcp.my_stack", &[("node_1_", port)]);
    let upstreams = format!(
        "upstreams: ['shop_web.pool.example:{port}', {{dns: 'tasks.stack_web.pool.example:{port}'}}, \
         {{srv: _http._tcp.my_stack.pool.example}}]"
    );
    let proxy = Ringway::start(&[&dns.setting(), &upstreams]);
    proxy.wait_states(&["shop_web up", &format!("{} up", origin.address), "node_1_ up"]);
}

#[test]
fn the_first_server_decides_unless_it_fails() {
    let (one, two) = (Dns::start(), Dns::start());
    one.set_addresses("web", ["127.0.0.1".parse().unwrap()]);
    two.set_addresses("web", ["127.0.0.2".parse().unwrap()]);
    let (first, second) = (DnsFront::before(&one), DnsFront::before(&two));
    let config = format!(
        "resolver: [{}, {}]\nupstreams: [{{dns: 'web.pool.example:1'}}]",
        first.address, second.address
    );
    let owner = || run_with(&[("config.yaml", config.as_bytes())], &["lookup", "k"]).1;

    first.habits().delay = Duration::from_millis(100);
    assert_eq!((owner(), second.count("")), ("k\t127.0.0.1:1\n".into(), 0));
    for error in [ResponseCode::ServFail, ResponseCode::Refused] {
        first.habits().error = Some(error);
        assert_eq!(owner(), "k\t127.0.0.2:1\n", "{error}");
    }
    first.habits().error = Some(ResponseCode::NXDomain);
    assert_eq!(owner(), "");
    first.habits().ignores = Some("");
    assert_eq!(owner(), "k\t127.0.0.2:1\n");
}

#[test]
fn a_sample_over_udp_moves_no_key_even_while_tcp_fails() {
    let dns = Dns::start();
    dns.set_addresses("node", HERE);
    dns.set_addresses("web", (1..=8).map(|last| [127, 0, 0, last].into()));
    dns.set_service("_http._tcp", &(11..=18).map(|port| ("node", port)).collect::<Vec<_>>());
    let front = DnsFront::before(&dns);
    front.habits().udp_sample = Some(3);
    let upstreams = "upstreams: [{srv: _http._tcp.pool.example}, {dns: 'web.pool.example:1'}]";
    let proxy = Ringway::start(&[&front.setting(), "health: off", upstreams]);
    proxy.wait_metric("upstream_healthy", &[], 16.0);
    let changes = proxy.metric("ring_changes_total", &[]);
    wait_for("more lookups", || front.count("SRV") > 3);
    front.habits().closes_tcp = true;
    wait_for("both to fail", || dns_errors(&proxy).matches("over TCP").count() == 2);
    assert_eq!(proxy.metric("ring_changes_total", &[]), changes);
}

#[test]
fn udp_is_used_again_after_tcp_has_once_stood_in_for_it() {
    let dns = Dns::start();
    dns.set_addresses("a", HERE);
    let front = DnsFront::before(&dns);
    front.habits().ignores_udp = true;
    let proxy = Ringway::start(&[
        &front.setting(),
        "health: off",
        "upstreams: [{dns: 'a.pool.example:1'}]",
    ]);
    proxy.wait_metric("upstream_healthy", &[], 1.0);
    front.habits().ignores_udp = false;
    front.habits().closes_tcp = true;
    dns.set_addresses("a", [[127, 0, 0, 2].into()]);
    proxy.wait_metric("upstream_healthy", &[("upstream", "127.0.0.2:1")], 1.0);
    assert!(!proxy.read("stderr").contains("over TCP"));
}

#[test]
fn a_name_that_comes_to_lead_to_ringway_itself_is_warned_of() {
    let dns = Dns::start();
    dns.set_addresses("a", [[127, 0, 0, 2].into()]);
    let proxy = Ringway::start(&["upstreams: [127.0.0.1:1]"]);
    let upstreams = format!("upstreams: [a.pool.example:{}]", proxy.addresses[0].port());
    let listen = format!("listen: {}", proxy.addresses[0]);
    proxy.reload(&[&dns.setting(), &listen, "health: off", &upstreams]);
    let is_warned = || proxy.read("stderr").contains("own listener");
    assert!(!is_warned());
    dns.set_addresses("a", HERE);
    wait_for("the warning", is_warned);
}

#[test]
fn a_server_with_no_tcp_is_believed_over_udp() {
    let (dns, origin) = (Dns::start(), Origin::named("a"));
    dns.set_addresses("a", HERE);
    dns.set_service("_http._tcp", &[("a", origin.address.port())]);
    let front = DnsFront::before(&dns);
    front.habits().closes_tcp = true;
    Ringway::start(&[&front.setting(), SERVICE]).wait_states(&["a up"]);
}

#[test]
fn a_silent_or_missing_target_holds_back_no_other() {
    let (dns, origin) = (Dns::start(), Origin::named("a"));
    let port = origin.address.port();
    dns.set_addresses("a", HERE);
    dns.set_addresses("z", HERE);
    let mut targets: Vec<String> = (0..40).map(|number| format!("silent{number}")).collect();
    targets.extend(["z", "missing"].map(String::from));
    let set = |targets: &[String]| {
        let targets: Vec<_> = targets.iter().map(|target| (target.as_str(), port)).collect();
        dns.set_service("_http._tcp", &targets);
    };
    set(&targets);
    let front = DnsFront::before(&dns);
    front.habits().ignores = Some("silent");
    let proxy = Ringway::start(&[&front.setting(), SERVICE]);
    wait_for("the good target", || proxy.states().contains(&"z up".into()));
    assert!(dns_errors(&proxy).contains("has not replied yet"), "it waited for the others to fail");
    assert!(!proxy.logged("a name does not resolve").is_empty());
    targets.push("a".into());
    set(&targets);
    wait_for("the new target", || proxy.states().contains(&"a up".into()));
}

#[test]
fn a_name_that_does_not_resolve_says_why_everywhere() {
    let dns = Dns::start();
    dns.set_addresses("host", HERE);
    let front = DnsFront::before(&dns);
    let upstreams = "upstreams: ['typo.pool.example:1', {srv: host.pool.example}]";
    let proxy = Ringway::start(&[&front.setting(), upstreams]);
    let no_name = format!("{} says that there is no such name", front.address);
    wait_for("the reasons", || dns_errors(&proxy).contains("no records of that type"));
    wait_for("the reasons", || dns_errors(&proxy).contains(&no_name));
    let upstream = &proxy.admin_json("/api/pools")["pools"][0]["upstreams"][0];
    assert_eq!(upstream["last_failure"]["reason"], format!("DNS: {no_name}"));
    let lines = proxy.logged("DNS lookup failed");
    assert!(
        lines.iter().any(|line| line["name"] == "typo.pool.example" && line["error"] == no_name)
    );
    let (code, _, warnings) =
        run_with(&[], &["check", proxy.path("config.yaml").to_str().unwrap()]);
    assert!(
        code == 0
            && warnings
                .contains(&format!("typo.pool.example does not resolve from here: {no_name}"))
    );

    front.habits().error = Some(ResponseCode::Refused);
    wait_for("the new reason", || dns_errors(&proxy).matches("Refused").count() == 2);
    wait_for("its lines", || proxy.logged("DNS lookup failed").len() >= 4);
}

#[test]
fn a_reload_looks_every_name_up_again() {
    let mut dns = Dns::start();
    dns.ttl = 3600;
    dns.set_addresses("web", HERE);
    let lines = [&dns.setting(), "health: off", "upstreams: [{dns: 'web.pool.example:1'}]"];
    let proxy = Ringway::start(&lines);
    proxy.wait_states(&["127.0.0.1:1 up"]);
    dns.set_addresses("web", ["127.0.0.2".parse().unwrap()]);
    proxy.reload(&lines);
    proxy.wait_states(&["127.0.0.2:1 up"]);
}

#[test]
fn a_first_server_with_no_tcp_is_asked_again_after_a_failure() {
    let (one, two) = (Dns::start(), Dns::start());
    one.set_addresses("web", HERE);
    two.set_addresses("web", (2..6).map(|last| [127, 0, 0, last].into()));
    let (first, second) = (DnsFront::before(&one), DnsFront::before(&two));
    (first.habits().error, second.habits().udp_sample) = (Some(ResponseCode::ServFail), Some(3));
    first.habits().closes_tcp = true;
    let resolver = format!("resolver: [{}, {}]", first.address, second.address);
    let proxy =
        Ringway::start(&[&resolver, "health: off", "upstreams: [{dns: 'web.pool.example:1'}]"]);
    proxy.wait_metric("upstream_weight", &[], 4.0);
    first.habits().error = None;
    proxy.wait_states(&["127.0.0.1:1 up"]);
}

#[test]
fn an_address_that_has_gone_is_missed_though_aaaa_always_fails() {
    let dns = Dns::start();
    dns.set_addresses("web", HERE);
    let front = DnsFront::before(&dns);
    front.habits().fails_aaaa = true;
    let proxy = Ringway::start(&[
        &front.setting(),
        "health: off",
        "upstreams: [{dns: 'web.pool.example:1'}]",
    ]);
    proxy.wait_states(&["127.0.0.1:1 up"]);
    // The name stays, with a record of another type.
    dns.set_service("web", &[("other", 1)]);
    wait_for("it to be missed", || !proxy.logged("upstream is not in DNS").is_empty());
}
