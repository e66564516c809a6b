//! TLS towards upstreams.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use super::provider::PROVIDER;

#[derive(Clone, Debug)]
pub(crate) struct ClientSettings {
    /// `None` for the system's.
    pub authorities: Option<Vec<CertificateDer<'static>>>,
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
    pub fn new(settings: ClientSettings) -> Result<Self, String> {
        let verifier =
            if settings.verify { Verifier::trusting(&settings)? } else { Verifier::Nobody };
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
}

#[derive(Debug)]
enum Verifier {
    Chain {
        webpki: Arc<WebPkiServerVerifier>,
        listed: Vec<CertificateDer<'static>>,
    },
    /// `verify: false`.
    Nobody,
}

impl Verifier {
    fn trusting(settings: &ClientSettings) -> Result<Self, String> {
        let system = || rustls_native_certs::load_native_certs().certs;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(settings.authorities.clone().unwrap_or_else(system));
        let webpki = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), PROVIDER.clone())
            .build()
            .map_err(|_| "no usable CA certificate was found; give a PEM file in `tls.ca`")?;
        Ok(Self::Chain { webpki, listed: settings.authorities.clone().unwrap_or_default() })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Self::Chain { webpki, listed } = self else {
            return Ok(ServerCertVerified::assertion());
        };
        match webpki.verify_server_cert(leaf, intermediates, name, ocsp, now) {
            // `openssl req -x509` marks a self-signed certificate as a CA, which webpki refuses
            // after checking its dates. One that is itself listed in `ca` needs only its name checked.
            Err(Error::InvalidCertificate(CertificateError::Other(why)))
                if why.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity)
                    && listed.contains(leaf) =>
            {
                verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, leaf, signed, &PROVIDER.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, leaf, signed, &PROVIDER.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}
