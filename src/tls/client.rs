//! TLS towards upstreams.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rustls::client::{ResolvesClientCert, Resumption};
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, SignatureScheme};

use super::provider::PROVIDER;
use super::verifier::Verifier;

#[derive(Clone, Debug)]
pub(crate) struct ClientSettings {
    /// `None` for the system's, until they have been read.
    pub authorities: Option<Arc<[CertificateDer<'static>]>>,
    pub server_name: Option<ServerName<'static>>,
    pub identity: Option<Arc<CertifiedKey>>,
    pub verify: bool,
}

#[derive(Debug)]
pub(crate) struct ClientTls {
    pub settings: ClientSettings,
    pub config: Arc<ClientConfig>,
}

/// Equal settings let connections outlive a reload.
impl PartialEq for ClientTls {
    fn eq(&self, other: &Self) -> bool {
        let (a, b) = (&self.settings, &other.settings);
        (&a.authorities, &a.server_name, a.verify) == (&b.authorities, &b.server_name, b.verify)
            && a.identity.as_ref().map(|own| &own.cert) == b.identity.as_ref().map(|own| &own.cert)
    }
}

impl ClientTls {
    pub fn new(mut settings: ClientSettings) -> Result<Self, String> {
        let system = || rustls_native_certs::load_native_certs().certs.into();
        let verifier = match settings.verify {
            true => Verifier::trusting(settings.authorities.get_or_insert_with(system).clone())?,
            false => Verifier::Nobody,
        };
        let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let config = match settings.identity.clone() {
            Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
            None => builder.with_no_client_auth(),
        };
        Ok(Self { settings, config: Arc::new(config) })
    }

    /// A copy for one handshake, and a flag that is set if the server asks for our certificate.
    pub fn noting_request(&self) -> (Self, Arc<AtomicBool>) {
        let (mut config, was_asked) =
            (ClientConfig::clone(&self.config), Arc::<AtomicBool>::default());
        let inner = config.client_auth_cert_resolver.clone();
        config.client_auth_cert_resolver = Arc::new(Noting { inner, was_asked: was_asked.clone() });
        // A resumed session would show neither side's certificate.
        config.resumption = Resumption::disabled();
        (Self { settings: self.settings.clone(), config: Arc::new(config) }, was_asked)
    }
}

#[derive(Debug)]
struct Noting {
    inner: Arc<dyn ResolvesClientCert>,
    was_asked: Arc<AtomicBool>,
}

impl ResolvesClientCert for Noting {
    fn resolve(&self, issuers: &[&[u8]], schemes: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.was_asked.store(true, Relaxed);
        self.inner.resolve(issuers, schemes)
    }

    fn has_certs(&self) -> bool {
        self.inner.has_certs()
    }
}
