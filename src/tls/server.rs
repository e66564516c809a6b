//! A listener's TLS, with its certificate chosen by SNI.

use std::collections::HashMap;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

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
    /// By each DNS name in the certificates, wildcards as written.
    named: HashMap<String, Vec<Arc<CertifiedKey>>>,
}

impl BySni {
    fn new(all: Vec<Arc<CertifiedKey>>) -> Self {
        let mut named: HashMap<_, Vec<_>> = HashMap::new();
        for identity in &all {
            let leaf =
                identity.cert.first().and_then(|der| webpki::EndEntityCert::try_from(der).ok());
            for name in leaf.iter().flat_map(|leaf| leaf.valid_dns_names()) {
                named.entry(name.to_ascii_lowercase()).or_default().push(identity.clone());
            }
        }
        Self { all, named }
    }
}

impl ResolvesServerCert for BySni {
    /// An exact name, else a wildcard, else the first listed; of those, one the client can verify.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name =
            hello.server_name().unwrap_or_default().trim_end_matches('.').to_ascii_lowercase();
        let wildcard = name.split_once('.').map(|(_, parent)| format!("*.{parent}"));
        let matching = [Some(name), wildcard].into_iter().filter_map(|name| self.named.get(&name?));
        let mut candidates = matching.flatten().chain(&self.all);
        candidates.find(|each| each.key.choose_scheme(hello.signature_schemes()).is_some()).cloned()
    }
}
