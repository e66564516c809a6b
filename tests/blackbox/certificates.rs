//! Certificates and PEM files as people have them.

use std::time::{Duration, SystemTime};

use rcgen::date_time_ymd;
use rustls::version::{TLS12, TLS13};

use crate::commands::run_with;
use crate::support::modern::*;
use crate::support::*;

const LISTEN: &str = "listen: {address: '127.0.0.1:0', tls: {cert: cert, key: key}}";

/// The exit code and messages of `check`, for a listener with these files.
fn check(cert: &str, key: &str) -> (i32, String) {
    let config = format!("{LISTEN}\nupstreams: [127.0.0.1:1]");
    let files =
        [("config.yaml", config.as_bytes()), ("cert", cert.as_bytes()), ("key", key.as_bytes())];
    let (code, _, messages) = run_with(&files, &["check"]);
    (code, messages)
}

fn last_failure(proxy: &Ringway) -> String {
    proxy.admin_json("/api/pools")["pools"][0]["upstreams"][0]["last_failure"].to_string()
}

fn ways_of_saving(pem: &str) -> Vec<Vec<u8>> {
    let texts = [
        format!("\u{feff}{pem}"),
        pem.replace('\n', "\r\n"),
        pem.replace('\n', "\r"),
        pem.replace("-\n-", "--").trim_end().to_owned(),
        pem.replace("-----BEGIN", "Bag Attributes: é\nsubject=CN = x -----BEGIN") + "the end",
        pem.replace('\n', " \n\t  "),
        pem.replace('\n', " "),
        pem.replace(' ', "\u{a0}"),
        format!("From -----BEGIN CERTIFICATE----- to -----END CERTIFICATE-----\n{pem}"),
        format!("{pem:?}"),
    ];
    let utf16 =
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let (first, rest) = pem.split_at(pem.rfind("-----BEGIN").unwrap());
    let appended = [first.as_bytes().to_vec(), utf16(rest)].concat();
    texts.into_iter().map(String::into_bytes).chain([utf16(pem), appended]).collect()
}

#[test]
fn every_way_of_saving_pem_works_in_every_setting() {
    run(async {
        let pki = Pki::new();
        let upstream = mirror(Protocol::Http1, Some(pki.mutual_server("127.0.0.1"))).await;
        let pool =
            format!("upstreams: ['https://{upstream}']\ntls: {{ca: ca, cert: cert, key: key}}");
        let [leaf, key] = pki.issue_pem("app.test", |_| {});
        let [chains, keys, bundles] =
            [leaf + &pki.pem(), key, pki.pem() + &Pki::new().pem()].map(|pem| ways_of_saving(&pem));
        for (way, ((chain, key), bundle)) in chains.iter().zip(&keys).zip(&bundles).enumerate() {
            let proxy =
                Ringway::among(&[("cert", chain), ("key", key), ("ca", bundle)], &[LISTEN, &pool]);
            let stream = tls_connect(proxy.addresses[0], "app.test", pki.client()).await.unwrap();
            assert_eq!(stream.get_ref().1.peer_certificates().unwrap().len(), 2, "{way}");
            assert_eq!(
                post(Box::new(stream), Protocol::Http1, noise(9)).await.status(),
                200,
                "{way}"
            );
            assert_eq!(
                proxy.admin("GET /metrics").text().matches("/ca\",subject=").count(),
                2,
                "{way}"
            );
            assert!(!proxy.read("stderr").contains("WARN"), "{way}");
        }
    });
}

#[test]
fn no_block_is_dropped_in_silence() {
    let pki = Pki::new();
    let ([leaf, key], root) = (pki.issue_pem("app.test", |_| {}), pki.pem());
    let both = format!("{key}{leaf}{root}");
    assert_eq!(check(&both, &both), (0, String::new()));
    let line = leaf.lines().count() + 1;
    for (second, code, message) in [
        (root[..200].to_owned(), 1, format!("on line {line} is cut short")),
        (root[..16].to_owned(), 1, "is cut short".into()),
        (root[..200].to_owned() + "\n" + &root, 0, "has no END line".into()),
        (root.replace("-----", "----"), 0, "one that is mistyped".into()),
        ("0\u{1}\u{6}\u{3}U".into(), 0, "looks like DER".into()),
        (root.replace("-----BEGIN CERTIFICATE-----", ""), 0, "has no BEGIN line".into()),
        (root.replacen("MII", "M!I", 1), 1, format!("on line {line} is not valid base64")),
        (root.replacen("MII", "AAA", 1), 0, "certificate 2 in the file is not valid".into()),
        (root.replace("CERTIFICATE", "X509 CRL"), 0, "the X509 CRL block".into()),
    ] {
        let outcome = check(&format!("{leaf}{second}"), &key);
        assert!(outcome.0 == code && outcome.1.contains(&message), "{outcome:?}");
    }
    let (code, message) = check(&leaf, &key.replace("PRIVATE", "ENCRYPTED PRIVATE"));
    assert!(code == 1 && message.contains("is encrypted; decrypt it with"), "{message}");
}

#[test]
fn check_warns_of_dates_and_order() {
    let pki = Pki::new();
    let soon = SystemTime::now() + Duration::from_secs(3 * 24 * 3600);
    let [long_ago, far_off] = [2001, 3001].map(|year| date_time_ymd(year, 1, 1));
    for (not_before, not_after, warning) in [
        (long_ago, date_time_ymd(2002, 2, 3), "\"app.test\" expired at 2002-02-03"),
        (long_ago, soon.into(), "\"app.test\" expires soon"),
        (far_off, date_time_ymd(9999, 12, 31), "is not valid until 3001"),
    ] {
        let [cert, key] =
            pki.issue_pem("app.test", |it| (it.not_before, it.not_after) = (not_before, not_after));
        let (code, messages) = check(&cert, &key);
        assert!(code == 0 && messages.contains(warning), "{messages}");
    }
    let [[leaf, key], [other, _]] =
        ["app.test", "other.test"].map(|name| pki.issue_pem(name, |_| {}));
    let (code, messages) = check(&format!("{leaf}{other}{}", pki.pem()), &key);
    assert!(
        code == 0 && messages.contains("out of order: \"app.test\" is followed by \"other.test\"")
    );
    let (code, messages) = check(&(pki.pem() + &leaf), &key);
    assert!(code == 1 && messages.contains("but number 2; put that one first"), "{messages}");
}

#[test]
fn each_expiry_is_exported_and_follows_a_renewal() {
    let pki = Pki::new();
    let issue = |year| pki.issue_pem("app.test", |it| it.not_after = date_time_ymd(year, 1, 1));
    let ([cert, key], lines) = (issue(2100), [LISTEN, "upstreams: [127.0.0.1:1]"]);
    let proxy = Ringway::among(&[("cert", cert.as_bytes()), ("key", key.as_bytes())], &lines);
    let expiry =
        || proxy.metric("certificate_expiry_timestamp_seconds", &[("subject", "app.test")]);
    assert_eq!(expiry(), 4_102_444_800.0);
    for (name, text) in ["cert", "key"].into_iter().zip(issue(2101)) {
        std::fs::write(proxy.path(name), text).unwrap();
    }
    proxy.reload(&lines);
    assert_eq!(expiry(), 4_133_980_800.0);
}

#[test]
fn an_upstream_with_x509_v1_passes_unverified_or_listed_as_itself() {
    run(async {
        let listed = |name| format!("ca: '{}', server_name: {name}", version_1().0);
        for version in [&TLS12, &TLS13] {
            let holder = mirror(Protocol::Http1, Some(version_1_server(version, true))).await;
            let thief = mirror(Protocol::Http1, Some(version_1_server(version, false))).await;
            for (address, settings, failure) in [
                (holder, "verify: false".to_owned(), "null"),
                (holder, listed("app.test"), "null"),
                (holder, listed("127.0.0.1"), "null"),
                (holder, listed("other.test"), "set `tls.server_name`"),
                (thief, listed("app.test"), "a signature is wrong"),
                (holder, "ca: ca, server_name: app.test".to_owned(), "X.509 v1; reissue it"),
            ] {
                let pool =
                    format!("upstreams: ['https://{address}']\nhealth: off\ntls: {{{settings}}}");
                let proxy = Ringway::among(&[("ca", Pki::new().pem().as_bytes())], &[&pool]);
                assert_eq!(proxy.get("k").status() == 200, failure == "null", "{settings}");
                assert!(last_failure(&proxy).contains(failure), "{}", last_failure(&proxy));
            }
        }
    });
}

#[test]
fn a_refusal_gives_its_cause_and_its_cure() {
    run(async {
        let pki = Pki::new();
        let expired = pki.issue_pem("up.test", |it| it.not_after = date_time_ymd(2002, 1, 1));
        let no_san = pki.issue_pem("up.test", |it| it.subject_alt_names.clear());
        let unnamed = pki.issue_pem("up.test", |it| {
            it.subject_alt_names.clear();
            it.distinguished_name.push(rcgen::DnType::CommonName, "My Server");
        });
        let other = pki.issue_pem("other.test", |_| {});
        for (server, ca, cure) in [
            (Some(Pki::server_of(&expired)), pki.pem(), "renew it"),
            (Some(Pki::server_of(&expired)), expired[0].clone(), "renew it"),
            (Some(Pki::server_of(&no_san)), pki.pem(), "no subjectAltName; reissue it"),
            (Some(Pki::server_of(&no_san)), no_san[0].clone(), "null"),
            (Some(Pki::server_of(&unnamed)), unnamed[0].clone(), "null"),
            (Some(Pki::server_of(&other)), pki.pem(), "set `tls.server_name`"),
            (Some(Pki::server_of(&other)), expired[0].clone(), "put that authority in `tls.ca`"),
            (Some(pki.mutual_server("up.test")), pki.pem(), "wants a client certificate"),
            (None, pki.pem(), "write http://"),
        ] {
            let address = mirror(Protocol::Http1, server).await;
            let pool =
                format!("upstreams: ['https://{address}']\ntls: {{ca: ca, server_name: up.test}}");
            let proxy = Ringway::among(&[("ca", ca.as_bytes())], &[&pool, "health: off"]);
            assert_eq!(proxy.get("k").status() == 200, cure == "null");
            assert!(last_failure(&proxy).contains(cure), "{cure}: {}", last_failure(&proxy));
        }
    });
}

#[test]
fn a_listener_serves_x509_v1_and_finds_it_by_its_cn() {
    let ((cert, key), origin) = (version_1(), Origin::named("a"));
    let first = Pki::new().issue_pem("first.test", |_| {}).concat();
    let both = format!("[{{cert: first, key: first}}, {{cert: '{cert}', key: '{key}'}}]");
    let listen = format!("listen: {{address: '127.0.0.1:0', tls: {both}}}");
    let server = Ringway::among(&[("first", first.as_bytes())], &[&listen, &listed([&origin])]);
    // rustls's own client cannot take v1, and ringway's accepts only this very certificate.
    let upstreams = format!("upstreams: ['https://{}']", server.addresses[0]);
    let client =
        Ringway::start(&[&upstreams, &format!("tls: {{ca: '{cert}', server_name: App.test}}")]);
    assert_eq!(client.get("k").text(), "a");
}

#[test]
fn every_kind_of_probe_sees_a_refused_client_certificate() {
    run(async {
        let pki = Pki::new();
        let [good, bad] =
            [&pki, &Pki::new()].map(|pki| pki.issue_pem("proxy.test", |_| {}).concat());
        for (protocol, path) in
            [(Protocol::Http1, ""), (Protocol::Http1, "path: /"), (Protocol::Http2, "")]
        {
            let address = mirror(protocol, Some(pki.mutual_server("127.0.0.1"))).await;
            let pool = format!(
                "upstreams: [{{name: a, address: 'https://{address}'}}]\nprotocol: {protocol:?}\n\
                 tls: {{ca: ca, cert: own, key: own}}\nhealth: {{interval: 50ms, timeout: 5s, {path}}}"
            );
            let proxy =
                Ringway::among(&[("ca", pki.pem().as_bytes()), ("own", bad.as_bytes())], &[&pool]);
            proxy.wait_healthy("a", false);
            wait_for("the cause", || last_failure(&proxy).contains("client certificate"));
            std::fs::write(proxy.path("own"), &good).unwrap();
            proxy.wait_healthy("a", true);
        }
    });
}

#[test]
fn renewed_files_keep_health() {
    run(async {
        let pki = Pki::new();
        let address = mirror(Protocol::Http1, Some(pki.server("127.0.0.1"))).await;
        let upstreams = format!("upstreams: [{{name: a, address: 'https://{address}'}}]");
        let health =
            |rise| format!("health: {{interval: 50ms, timeout: 5s, fall: 1000, rise: {rise}}}");
        let proxy = Ringway::among(
            &[("ca", Pki::new().pem().as_bytes())],
            &[&upstreams, "tls: {ca: ca}", &health(1000)],
        );
        proxy.wait_healthy("a", false);
        let reload_with = |pki: &Pki, rise| {
            std::fs::write(proxy.path("ca"), pki.pem()).unwrap();
            proxy.reload(&[&upstreams, "tls: {ca: ca}", &health(rise)]);
            proxy.states()
        };
        assert_eq!(reload_with(&pki, 1000), ["a down"]);
        reload_with(&pki, 1);
        proxy.wait_healthy("a", true);
        reload_with(&Pki::new(), 1);
        for _ in 0..2 {
            let before = last_failure(&proxy);
            wait_for("a probe to fail", || last_failure(&proxy) != before);
        }
        assert_eq!(proxy.logged("upstream is down").len(), 1);
    });
}

#[test]
fn a_reload_reads_the_systems_authorities_again() {
    run(async {
        let (pki, folder) = (Pki::new(), tempfile::TempDir::new().unwrap());
        let address = mirror(Protocol::Http1, Some(pki.server("127.0.0.1"))).await;
        let (system, config) =
            (folder.path().join("system.pem"), folder.path().join("config.yaml"));
        let lines = [&format!("upstreams: ['https://{address}']"), "health: off"];
        std::fs::write(&system, Pki::new().pem()).unwrap();
        std::fs::write(&config, Ringway::yaml(&lines)).unwrap();
        let proxy =
            Ringway::spawn(folder, command().env("SSL_CERT_FILE", &system).arg("run").arg(config));
        assert_eq!(proxy.get("k").refusal(), (502, "tls_certificate_error"));
        std::fs::write(system, pki.pem()).unwrap();
        proxy.reload(&lines);
        assert_eq!(proxy.get("k").status(), 200);
    });
}
