//! Listeners behind a TCP balancer.

use crate::support::*;

const LISTEN: &str = "listen: {address: '127.0.0.1:0', proxy_protocol: true}";
const TRUSTED: &str = "trusted_proxies: 127.0.0.1";
const REQUEST: &[u8] = b"GET / HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 203.0.113.9\r\n\r\n";
const V1: &[u8] = b"PROXY TCP4 192.0.2.7 192.0.2.1 4711 443\r\n";

fn version_2(command: u8, family: u8, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u16).to_be_bytes();
    [&b"\r\n\r\n\0\r\nQUIT\n"[..], &[0x20 | command, family], &length, payload].concat()
}

fn ipv4_with_extension(length: u16) -> Vec<u8> {
    let ends = [192, 0, 2, 8, 192, 0, 2, 1, 0, 1, 0, 2, 0xea];
    version_2(1, 0x11, &[&ends[..], &length.to_be_bytes(), &vec![b'\n'; length.into()]].concat())
}

#[test]
fn the_header_names_the_client_however_it_arrives() {
    let origin = Origin::named("a");
    let proxy = Ringway::before(&origin, &[LISTEN, TRUSTED]);
    let ipv6 = "2001:db8::7".parse::<std::net::Ipv6Addr>().unwrap().octets();
    let from_balancer = "203.0.113.9, 127.0.0.1";
    for (header, chain) in [
        (V1.to_vec(), "192.0.2.7"),
        (b"PROXY TCP6 ::ffff:192.0.2.9 ::1 1 2\r\n".to_vec(), "192.0.2.9"),
        (b"PROXY UNKNOWN\r\n".to_vec(), from_balancer),
        (b"PROXY UNKNOWN a b c d e f\r\n".to_vec(), from_balancer),
        (ipv4_with_extension(4000), "192.0.2.8"),
        (version_2(1, 0x21, &[&ipv6[..], &[0; 20]].concat()), "2001:db8::7"),
        (version_2(0, 0, &[]), from_balancer),
        (version_2(0, 0x11, &[]), from_balancer),
        (version_2(0, 0x11, &[9; 12]), from_balancer),
    ] {
        let bytes = [&header, REQUEST].concat();
        for piece in [bytes.len(), 1] {
            let mut conn = proxy.connect();
            bytes.chunks(piece).for_each(|it| conn.send(it).unwrap());
            assert_eq!(conn.response().unwrap().status(), 200);
            assert_eq!(origin.last().header("x-forwarded-for"), Some(chain));
        }
    }
}

#[test]
fn the_default_key_is_the_client_behind_the_balancer() {
    let names = ["a", "b", "c", "d"];
    let origins = names.map(Origin::named);
    let proxy = Ringway::start(&[LISTEN, TRUSTED, &listed(&origins)]);
    for client in (1..30).map(|host| format!("192.0.2.{host}")) {
        let header = format!("PROXY TCP4 {client} 192.0.2.1 1 2\r\n");
        assert_eq!(
            proxy.raw([header.as_bytes(), REQUEST].concat()).text(),
            order_of(&client, &names)[0]
        );
    }
}

#[test]
fn a_connection_without_a_good_header_is_closed_and_counted() {
    let origin = Origin::named("a");
    let proxy = Ringway::before(&origin, &[LISTEN, TRUSTED, "client: {header_timeout: 1s}"]);
    let refuse = |bytes: &[u8], reason| {
        let before = proxy.metric("proxy_protocol_errors_total", &[("reason", reason)]);
        let mut conn = proxy.connect();
        conn.send(bytes).unwrap();
        assert!(conn.head().is_err());
        proxy.wait_metric("proxy_protocol_errors_total", &[("reason", reason)], before + 1.0);
    };
    drop(proxy.connect());
    refuse(REQUEST, "missing");
    assert!(proxy.logged("a PROXY")[0]["error"].as_str().unwrap().contains("is the balancer set"));
    for header in [
        &b"PROXY TCP4 192.0.2.7 192.0.2.1 1 2\n"[..],
        b"PROXY TCP4 ::1 ::1 1 2\r\n",
        b"PROXY TCP4 192.0.2.7 192.0.2.1 1 65536\r\n",
        &[&b"PROXY UNKNOWN"[..], &[b' '; 100]].concat(),
        &version_2(2, 0x11, &[0; 12]),
        &version_2(1, 0x21, &[0; 12]),
        &ipv4_with_extension(5000)[..16],
    ] {
        refuse(&[header, REQUEST].concat(), "invalid");
    }
    refuse(&V1[..20], "timeout");
    proxy.reload(&[LISTEN, "workers: 1", "trusted_proxies: 10.0.0.0/8", &listed([&origin])]);
    refuse(&[V1, REQUEST].concat(), "untrusted");
    assert_eq!((origin.count(), proxy.metric("proxy_protocol_errors_total", &[])), (0, 10.0));
}

#[test]
fn a_header_that_is_not_expected_is_named_in_the_log() {
    let proxy = Ringway::before(&Origin::named("a"), &[]);
    assert_eq!(proxy.raw([V1, REQUEST].concat()).status(), 400);
    assert_eq!(proxy.logged("a PROXY header came to a listener without").len(), 1);
}

#[test]
fn a_silent_connection_does_not_hold_up_a_stop() {
    let settings = [LISTEN, TRUSTED, "client: {header_timeout: 1h}", "shutdown_timeout: 1h"];
    let mut proxy = Ringway::before(&Origin::named("a"), &settings);
    let _silent = proxy.connect();
    proxy.wait_metric("connections_open", &[], 1.0);
    proxy.signal(rustix::process::Signal::TERM);
    assert!(proxy.wait_exit().success());
}
