//! TLS, from clients and to upstreams.

use rustls::pki_types::CertificateDer;
use tempfile::TempDir;
use tokio::net::TcpStream;

use crate::commands::run_with;
use crate::support::modern::*;
use crate::support::*;

async fn served_certificate(proxy: &Ringway, pki: &Pki, name: &str) -> CertificateDer<'static> {
    let stream = tls_connect(proxy.addresses[0], name, pki.client()).await.unwrap();
    stream.get_ref().1.peer_certificates().unwrap()[0].clone()
}

#[test]
fn every_pairing_of_client_and_upstream_protocol_works() {
    run(async {
        let pki = Pki::new();
        let kinds = [Protocol::Http1, Protocol::Http2]
            .map(|protocol| [(protocol, "http"), (protocol, "https")])
            .concat();
        for &(upstream_protocol, upstream_scheme) in &kinds {
            let address = mirror(
                upstream_protocol,
                (upstream_scheme == "https").then(|| pki.server("127.0.0.1")),
            )
            .await;
            let folder = TempDir::new().unwrap();
            pki.write(folder.path(), "own", "app.test");
            let proxy = Ringway::start_in(
                folder,
                &[
                    "listen: ['[::1]:0', {address: '127.0.0.1:0', tls: {cert: own.pem, key: own.key}}]",
                    &format!(
                        "upstreams: ['{upstream_scheme}://{address}']\nprotocol: {upstream_protocol:?}"
                    ),
                    "tls: {ca: ca.pem}\nhealth: {path: /}",
                ],
            );
            for &(protocol, scheme) in &kinds {
                let mut config = pki.client();
                config.alpn_protocols = protocol.alpn();
                let (io, client): (Box<dyn Io>, _) = match scheme {
                    "http" => {
                        (Box::new(TcpStream::connect(proxy.addresses[0]).await.unwrap()), "::1")
                    }
                    _ => (
                        Box::new(
                            tls_connect(proxy.addresses[1], "app.test", config).await.unwrap(),
                        ),
                        "127.0.0.1",
                    ),
                };
                let response = post(io, protocol, noise(3 << 20)).await;
                assert!(
                    *response.body() == noise(3 << 20),
                    "{protocol:?} {scheme} to {upstream_protocol:?} {upstream_scheme}"
                );
                assert_eq!(response.headers()["x-forwarded-proto"], scheme);
                assert_eq!(response.headers()["x-forwarded-for"], client);
                let is_http2 = response.headers()["x-line"].as_bytes().starts_with(b"HTTP/2");
                assert_eq!(is_http2, upstream_protocol == Protocol::Http2);
            }
            assert!(proxy.logged("upstream is down").is_empty());
        }
    });
}

#[test]
fn certificates_are_chosen_by_sni_and_renewed_without_a_restart() {
    run(async {
        let (pki, folder, origin) = (Pki::new(), TempDir::new().unwrap(), Origin::echo());
        let [first, wild, exact] =
            [("first", "127.0.0.1"), ("wild", "*.app.test"), ("exact", "a.app.test")]
                .map(|(stem, name)| pki.write(folder.path(), stem, name));
        let pairs =
            ["first", "wild", "exact"].map(|stem| format!("{{cert: {stem}.pem, key: {stem}.key}}"));
        let listen = format!("listen: [{{address: '127.0.0.1:0', tls: [{}]}}]", pairs.join(", "));
        let proxy = Ringway::start_in(folder, &[&listen, &listed([&origin])]);
        for (name, expected) in
            [("127.0.0.1", &first), ("b.app.test", &wild), ("A.app.test", &exact)]
        {
            assert_eq!(served_certificate(&proxy, &pki, name).await, *expected, "{name}");
        }

        let renewed = pki.write(proxy.folder.path(), "exact", "a.app.test");
        proxy.wait_metric("config_reloads_total", &[("result", "success")], 1.0);
        assert_eq!(served_certificate(&proxy, &pki, "a.app.test").await, renewed);
    });
}

#[test]
fn a_key_that_does_not_match_its_certificate_is_a_config_error() {
    let (pki, folder) = (Pki::new(), TempDir::new().unwrap());
    let [cert, key] = [("a", "a.pem"), ("b", "b.key")].map(|(stem, file)| {
        pki.write(folder.path(), stem, "app.test");
        std::fs::read(folder.path().join(file)).unwrap()
    });
    let yaml = b"upstreams: [a:1]\nlisten: [{address: ':8443', tls: [{cert: c, key: k}]}]";
    let (code, _, error) =
        run_with(&[("config.yaml", yaml), ("c", &cert), ("k", &key)], &["check"]);
    assert!(
        code == 1
            && error.starts_with("config.yaml:2: listen[0].tls[0].key: the key does not match"),
        "{error}"
    );
}

#[test]
fn upstreams_are_verified() {
    run(async {
        let pki = Pki::new();
        let named = mirror(Protocol::Http1, Some(pki.server("up.test"))).await;
        let stranger = mirror(Protocol::Http1, Some(Pki::new().server("up.test"))).await;
        let self_signed = mirror(Protocol::Http1, Some(pki.self_signed_server())).await;
        let other_self_signed =
            mirror(Protocol::Http1, Some(Pki::new().self_signed_server())).await;
        let mutual = mirror(Protocol::Http1, Some(pki.mutual_server("up.test"))).await;
        for (address, settings, status) in [
            (named, "server_name: up.test", 200),
            (named, "", 502),
            (stranger, "server_name: up.test", 502),
            (stranger, "verify: false", 200),
            (self_signed, "server_name: ca.test", 200),
            (self_signed, "server_name: up.test", 502),
            (other_self_signed, "server_name: ca.test", 502),
            (mutual, "server_name: up.test", 502),
            (mutual, "server_name: up.test, cert: own.pem, key: own.key", 200),
        ] {
            let folder = TempDir::new().unwrap();
            pki.write(folder.path(), "own", "proxy.test");
            let pool = format!(
                "upstreams: ['https://{address}']\nhealth: off\ntls: {{ca: ca.pem, {settings}}}"
            );
            let response = Ringway::start_in(folder, &[&pool]).get("k");
            assert_eq!(response.status(), status, "{settings}");
            if status == 502 && address != mutual {
                assert_eq!(response.refusal().1, "tls_certificate_error");
            }
        }
    });
}

#[test]
fn the_systems_authorities_are_the_default_and_probes_use_tls() {
    run(async {
        let (pki, folder) = (Pki::new(), TempDir::new().unwrap());
        pki.write(folder.path(), "unused", "unused.test");
        let trusted = mirror(Protocol::Http1, Some(pki.server("127.0.0.1"))).await;
        let stranger = mirror(Protocol::Http1, Some(Pki::new().server("127.0.0.1"))).await;
        let mut run = command();
        run.env("SSL_CERT_FILE", folder.path().join("ca.pem"));
        run.args(["run", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]);
        run.args([trusted, stranger].map(|address| format!("--to=https://{address}")));
        let proxy = Ringway::spawn(folder, &mut run);
        proxy.wait_healthy(&stranger.to_string(), false);
        assert_eq!(proxy.get("k").status(), 200);
    });
}
