//! Upstreams from DNS.

use std::net::IpAddr;

use crate::support::*;

/// Origins on one port and the addresses 127.0.0.2 and up, named by their last number.
fn fleet<const N: usize>() -> ([Origin; N], [IpAddr; N], Origin) {
    // A port that is held on the first loopback address is free on the others.
    let holder = Origin::named("holder").stopped();
    let ips: [IpAddr; N] = std::array::from_fn(|i| [127, 0, 0, 2 + i as u8].into());
    let origin =
        |i: usize| Origin::named_at(&(i + 2).to_string(), (ips[i], holder.address.port()).into());
    (std::array::from_fn(origin), ips, holder)
}

fn fingerprint(proxy: &Ringway) -> String {
    let scrape = proxy.admin("GET /metrics").text();
    scrape.lines().find(|line| line.starts_with("ringway_ring_info")).unwrap().to_owned()
}

#[test]
fn dns_gives_an_upstream_for_each_address_and_follows_changes() {
    let (dns, (origins, ips, _holder)) = (Dns::start(), fleet::<3>());
    dns.set_addresses("web", [ips[1], ips[0]]);
    let upstreams =
        format!("upstreams: [{{dns: 'web.pool.example:{}'}}]", origins[0].address.port());
    let proxy = Ringway::start(&[KEY, &dns.setting(), &upstreams]);
    let before = proxy.owners(100);
    assert!(before.contains(&"2".into()) && before.contains(&"3".into()));

    dns.set_addresses("web", ips);
    proxy.wait_healthy(&origins[2].address.to_string(), true);
    assert!(before.iter().zip(proxy.owners(100)).all(|(was, is)| *was == is || is == "4"));
    assert_eq!(proxy.metric("ring_changes_total", &[("cause", "dns")]), 1.0);

    dns.set_addresses("web", [ips[2]]);
    wait_for("the others to go", || proxy.metric("upstream_weight", &[]) == 1.0);
}

#[test]
fn an_empty_answer_or_a_dead_server_keeps_the_last_good_set() {
    let origin = Origin::named("a");
    for server_dies in [false, true] {
        let dns = Dns::start();
        dns.set_addresses("web", [origin.address.ip()]);
        let upstreams =
            format!("upstreams: [{{dns: 'web.pool.example:{}'}}]", origin.address.port());
        let proxy = Ringway::start(&[&dns.setting(), &upstreams]);
        dns.set_addresses("web", []);
        let _dns = (!server_dies).then_some(dns);
        wait_for("a lookup to fail", || !proxy.logged("DNS lookup failed").is_empty());
        assert_eq!(proxy.get("k").text(), "a");
    }
}

#[test]
fn an_srv_target_keeps_its_keys_when_its_address_changes() {
    let (dns, (origins, ips, _holder)) = (Dns::start(), fleet::<3>());
    let port = origins[0].address.port();
    dns.set_addresses("one", [ips[0]]);
    dns.set_addresses("two", [ips[1]]);
    dns.set_service("_http._tcp", &[("two", port), ("one", port)]);
    let proxy =
        Ringway::start(&[KEY, &dns.setting(), "upstreams: [{srv: _http._tcp.pool.example}]"]);
    let names = ["one", "two"].map(|target| format!("{target}.pool.example:{port}"));
    let key = key_for(&[&names[1]], &[&names[0], &names[1]]);
    assert_eq!(proxy.get(&key).text(), "3");

    dns.set_addresses("two", [ips[2]]);
    wait_for("the new address to serve", || proxy.get(&key).text() == "4");
    assert_eq!(proxy.metric("ring_changes_total", &[]), 0.0);
}

#[test]
fn a_host_name_is_resolved_late_and_again() {
    let (dns, (origins, ips, _holder)) = (Dns::start(), fleet::<2>());
    let upstreams = format!("upstreams: ['web.pool.example:{}']", origins[0].address.port());
    let proxy = Ringway::start(&[&dns.setting(), &upstreams]);
    assert_eq!(proxy.get("k").refusal(), (503, "destination_unavailable"));
    for (origin, ip) in origins.iter().zip(ips) {
        dns.set_addresses("web", [ip]);
        wait_for("the address to serve", || proxy.get("k").text() == origin.name);
    }
}

#[test]
fn an_answer_too_large_for_udp_arrives_whole_in_any_order() {
    // 16 bytes a record, against at most 4,096 in a datagram.
    let mut ips: Vec<IpAddr> =
        (0..600u16).map(|i| [127, 1, (i / 200) as u8, (i % 200) as u8 + 1].into()).collect();
    ips.push("::1".parse().unwrap());
    let fingerprints = [1, 2].map(|seed| {
        fastrand::Rng::with_seed(seed).shuffle(&mut ips);
        let dns = Dns::start();
        dns.set_addresses("web", ips.clone());
        let proxy = Ringway::start(&[
            &dns.setting(),
            "health: off",
            "upstreams: [{dns: 'web.pool.example:1'}]",
        ]);
        proxy.wait_metric("upstream_weight", &[], 601.0);
        assert_eq!(proxy.metric("upstream_weight", &[("upstream", "[::1]:1")]), 1.0);
        fingerprint(&proxy)
    });
    assert_eq!(fingerprints[0], fingerprints[1]);
}

#[test]
fn replicas_with_members_in_another_order_agree() {
    let origins = ["a", "b", "c", "d"].map(Origin::named);
    let (one, other) = (
        Ringway::start(&[KEY, &listed(&origins)]),
        Ringway::start(&[KEY, &listed(origins.iter().rev())]),
    );
    assert_eq!(one.owners(1000), other.owners(1000));
    assert_eq!(fingerprint(&one), fingerprint(&other));
    other.reload(&[KEY, &listed(&origins[1..])]);
    assert_ne!(fingerprint(&one), fingerprint(&other));
}

#[test]
fn the_old_address_serves_while_a_new_name_is_being_looked_up() {
    let (origin, silent) = (Origin::named("a"), std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
    let proxy = Ringway::start(&[&listed([&origin])]);
    let resolver = format!("resolver: [{}]", silent.local_addr().unwrap());
    proxy.reload(&[&resolver, "upstreams: [{name: a, address: 'web.pool.example:1'}]"]);
    assert_eq!(proxy.get("k").text(), "a");
}
