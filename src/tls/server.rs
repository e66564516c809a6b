//! A listener's TLS, with its certificate chosen by SNI.

use std::collections::HashMap;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::certificate::{Certificate, patterns_for};
use super::provider::{ALPN_HTTP1, ALPN_HTTP2, PROVIDER};

pub(crate) fn server_config(
    identities: Vec<Arc<CertifiedKey>>,
) -> Result<Arc<ServerConfig>, rustls::Error> {
    let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(BySni::new(identities)));
    config.alpn_protocols = [ALPN_HTTP2, ALPN_HTTP1, b"http/1.0"].map(<[u8]>::to_vec).into();
    config.ticketer = rustls::crypto::aws_lc_rs::Ticketer::new()?;
    Ok(Arc::new(config))
}

#[derive(Debug)]
struct BySni {
    all: Vec<Arc<CertifiedKey>>,
    /// By each name in the certificates' SANs, and then by the CNs of those that have none.
    named: [HashMap<String, Vec<Arc<CertifiedKey>>>; 2],
}

impl BySni {
    fn new(all: Vec<Arc<CertifiedKey>>) -> Self {
        let [mut by_san, mut by_cn]: [HashMap<_, Vec<_>>; 2] = Default::default();
        for identity in &all {
            let Some(leaf) = identity.cert.first().and_then(|der| Certificate::parse(der)) else {
                continue;
            };
            for name in leaf.dns_names() {
                by_san.entry(name).or_default().push(identity.clone());
            }
            if let Some(name) = leaf.fallback_name() {
                by_cn.entry(name).or_default().push(identity.clone());
            }
        }
        Self { all, named: [by_san, by_cn] }
    }
}

impl ResolvesServerCert for BySni {
    /// An exact name, else a wildcard, else the first listed; of those, one the client can verify.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().unwrap_or_default();
        let matching = self
            .named
            .iter()
            .flat_map(|named| patterns_for(name).filter_map(|name| named.get(&name)));
        let mut candidates = matching.flatten().chain(&self.all);
        candidates.find(|each| each.key.choose_scheme(hello.signature_schemes()).is_some()).cloned()
    }
}
