//! Discovered upstreams that fail, leave DNS or are replaced.

use std::time::Instant;

use hickory_server::proto::op::ResponseCode;

use crate::support::*;

const SERVICE: &str = "upstreams: [{srv: _http._tcp.pool.example}]";

/// Makes each origin a target, under its own name.
fn publish<'a>(dns: &Dns, origins: impl IntoIterator<Item = &'a Origin>) {
    let target = |origin: &'a Origin| {
        dns.set_addresses(&origin.name, [origin.address.ip()]);
        (origin.name.as_str(), origin.address.port())
    };
    dns.set_service("_http._tcp", &origins.into_iter().map(target).collect::<Vec<_>>());
}

#[test]
fn a_failing_probe_or_request_has_dns_asked_again_at_a_bounded_rate() {
    for settings in [FAST_PROBES, "health: off\neject: off"] {
        let (mut dns, mut old, new) = (Dns::start(), Origin::named("old"), Origin::named("new"));
        dns.ttl = 3600;
        publish(&dns, [&old]);
        let (front, began) = (DnsFront::before(&dns), Instant::now());
        let proxy = Ringway::start(&[&front.setting(), settings, SERVICE]);
        wait_for("the old one", || proxy.get("k").text() == "old");
        old.stop();
        wait_for("lookups", || proxy.get("k").status() != 200 && front.count("SRV") > 3);
        publish(&dns, [&new]);
        wait_for("the new one", || proxy.get("k").text() == "new");
        // A slow query is sent up to three times.
        assert!(front.count("SRV") as u64 <= 3 * (began.elapsed().as_secs() + 2));
    }
}

#[test]
fn one_that_is_gone_from_dns_serves_until_it_fails_and_then_no_stranger_does() {
    for (kind, health) in [("srv", FAST_PROBES), ("dns", "health: off"), ("address", FAST_PROBES)] {
        let (dns, mut origin) = (Dns::start(), Origin::named("a"));
        publish(&dns, [&origin]);
        let name = match kind {
            "srv" => "_http._tcp.pool.example".to_owned(),
            _ => format!("a.pool.example:{}", origin.address.port()),
        };
        let lines = [&dns.setting(), health, &format!("upstreams: [{{{kind}: '{name}'}}]")];
        let proxy = Ringway::start(&lines);
        wait_for("it to serve", || proxy.get("k").status() == 200);
        dns.set_addresses("a", []);
        publish(&dns, []);
        wait_for("it to be missed", || !proxy.logged("upstream is not in DNS").is_empty());
        assert_eq!(proxy.get("k").text(), "a");

        origin.stop();
        wait_for("it to be dropped", || proxy.get("k").status() == 503);
        origin.start();
        proxy.reload(&lines);
        assert_eq!(proxy.get("k").status(), 503, "{kind}");
        assert!(proxy.states().iter().all(|state| state == "a unresolved"), "{kind}");
        publish(&dns, [&origin]);
        wait_for("it to be back", || proxy.get("k").status() == 200);
    }
}

#[test]
fn one_that_restarts_while_dns_is_failing_is_kept() {
    let (dns, mut origin) = (Dns::start(), Origin::named("a"));
    publish(&dns, [&origin]);
    let front = DnsFront::before(&dns);
    let proxy = Ringway::start(&[&front.setting(), FAST_PROBES, SERVICE]);
    proxy.wait_states(&["a up"]);
    front.habits().error = Some(ResponseCode::ServFail);
    wait_for("both lookups to fail", || proxy.logged("DNS lookup failed").len() >= 2);
    origin.stop();
    proxy.wait_states(&["a down"]);
    origin.start();
    proxy.wait_states(&["a up"]);
}

#[test]
fn a_reload_to_a_new_name_keeps_the_old_upstreams_until_it_resolves() {
    for kind in ["srv", "address"] {
        let (dns, old, new) = (Dns::start(), Origin::named("old"), Origin::named("new"));
        let proxy = Ringway::start(&[&dns.setting(), &listed([&old])]);
        let name = match kind {
            "srv" => "_http._tcp.pool.example".to_owned(),
            _ => format!("new.pool.example:{}", new.address.port()),
        };
        for name in [name.replace("pool", "typo.pool"), name.clone(), name] {
            proxy.reload(&[
                &dns.setting(),
                &format!("upstreams: [{{{kind}: '{name}'}}, 'never.pool.example:1']"),
            ]);
            assert_eq!(proxy.get("k").text(), "old");
        }
        publish(&dns, [&new]);
        wait_for("the new one", || {
            let response = proxy.get("k");
            assert_eq!(response.status(), 200);
            response.text() == "new"
        });
        wait_for("the old one to go", || !proxy.states().contains(&"old up".into()));
    }
}

#[test]
fn a_reload_that_adds_no_name_removes_at_once_beside_one_that_does_not_resolve() {
    let (dns, origins) = (Dns::start(), ["a", "b"].map(Origin::named));
    let with = |origins: &[Origin]| listed(origins).replace('[', "['typo.pool.example:1', ");
    let proxy = Ringway::start(&[&dns.setting(), &with(&origins)]);
    proxy.reload(&[&dns.setting(), &with(&origins[..1])]);
    assert_eq!(proxy.states(), ["typo unresolved", "a up"]);
}

#[test]
fn one_that_leaves_dns_keeps_its_sessions_until_it_returns_fails_or_has_drained() {
    let (dns, mut origins) = (Dns::start(), ["a", "b"].map(Origin::named));
    publish(&dns, &origins);
    let draining =
        |time| format!("upstreams: [{{srv: _http._tcp.pool.example, drain_for: {time}}}]");
    let settings = format!("{}\n{KEY}\n{FAST_PROBES}\nsticky_cookie: on", dns.setting());
    let proxy = Ringway::start(&[&settings, &draining("1h")]);
    proxy.wait_states(&["a up", "b up"]);
    let first =
        keys(100).map(|key| proxy.get(&key)).find(|response| response.text() == "b").unwrap();
    let pin = format!("Cookie: {}", first.header("set-cookie").unwrap().split(';').next().unwrap());

    publish(&dns, &origins[..1]);
    dns.set_addresses("b", []);
    proxy.wait_states(&["a up", "b draining"]);
    assert!(proxy.owners(50).iter().all(|owner| owner == "a"));
    assert_eq!(proxy.request("GET /", &[&pin], b"").text(), "b");

    publish(&dns, &origins);
    proxy.wait_states(&["a up", "b up"]);
    publish(&dns, &origins[..1]);
    proxy.wait_states(&["a up", "b draining"]);
    origins[1].stop();
    proxy.wait_states(&["a up"]);

    origins[1].start();
    publish(&dns, &origins);
    proxy.reload(&[&settings, &draining("100ms")]);
    proxy.wait_states(&["a up", "b up"]);
    publish(&dns, &origins[..1]);
    proxy.wait_states(&["a up"]);
}

#[test]
fn priority_and_weight_count_only_when_asked_for() {
    let (dns, mut origins) = (Dns::start(), ["a", "b", "c"].map(Origin::named));
    publish(&dns, &origins);
    let [a, b, c] = origins.each_ref().map(|origin| origin.address.port());
    dns.set_ranked_service(
        "_http._tcp",
        &[(1, 60_000, "a", a), (1, 20_000, "b", b), (5, 0, "c", c)],
    );
    let plain = Ringway::start(&[&dns.setting(), SERVICE]);
    plain.wait_states(&["a up", "b up", "c up"]);
    assert_eq!(plain.metric("upstream_weight", &[]), 3.0);

    let ranked = "upstreams: [{srv: _http._tcp.pool.example, priority: true}]";
    let proxy = Ringway::start(&[&dns.setting(), KEY, "health: off", ranked]);
    proxy.wait_states(&["a up", "b up", "c standby"]);
    let share =
        proxy.metric("upstream_ring_share", &[("upstream", &format!("a.pool.example:{a}"))]);
    assert!((share - 0.75).abs() < 0.05, "{share}");
    let config = proxy.path("config.yaml");
    let (_, table, _) = crate::commands::run_with(&[], &["check", config.to_str().unwrap()]);
    let fingerprint = &proxy.admin_json("/api/pools")["pools"][0]["fingerprint"];
    assert!(table.contains("standby") && table.contains(fingerprint.as_str().unwrap()), "{table}");

    let whole = Ringway::start(&[&dns.setting(), "ring: {scheme: nginx}", ranked]);
    whole.wait_metric("upstream_weight", &[], 5.0);
    dns.set_ranked_service("_huge._tcp", &[(1, 65_535, "a", a), (1, 0, "b", b)]);
    whole.reload(&[&dns.setting(), "ring: {scheme: nginx}", &ranked.replace("_http", "_huge")]);
    whole.wait_metric("upstream_weight", &[], 101.0);

    let twice = [(1, 1, "a", a), (1, 4, "a", a), (1, 10, "b", b), (2, 90, "a", a), (2, 1, "c", c)];
    dns.set_ranked_service("_twice._tcp", &twice);
    let merged = Ringway::start(&[&dns.setting(), &ranked.replace("_http", "_twice")]);
    merged.wait_metric("upstream_weight", &[], 2.5);

    origins[..2].iter_mut().for_each(Origin::stop);
    assert_eq!(proxy.get("k").text(), "c", "by a retry, before any is known to be down");
    proxy.reload(&[&dns.setting(), KEY, FAST_PROBES, ranked]);
    proxy.wait_states(&["a down", "b down", "c up"]);
    origins[1].start();
    proxy.wait_states(&["a down", "b up", "c standby"]);
    assert!(proxy.owners(20).iter().all(|owner| owner == "b"));
}
