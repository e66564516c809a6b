//! Deciding whether to believe an upstream's certificate.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{
    verify_tls12_signature, verify_tls13_signature, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::certificate::Certificate;
use super::provider::PROVIDER;

#[derive(Debug)]
pub(super) enum Verifier {
    Chain {
        webpki: Arc<WebPkiServerVerifier>,
        authorities: Arc<[CertificateDer<'static>]>,
    },
    /// `verify: false`. A signature by a key that anyone may have would prove nothing either.
    Nobody,
}

impl Verifier {
    pub fn trusting(authorities: Arc<[CertificateDer<'static>]>) -> Result<Self, String> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities.iter().cloned());
        let webpki = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), PROVIDER.clone())
            .build()
            .map_err(|_| "no usable CA certificate was found; give a PEM file in `tls.ca`")?;
        Ok(Self::Chain { webpki, authorities })
    }
}

fn parse<'a>(der: &'a CertificateDer<'_>) -> Result<Certificate<'a>, Error> {
    Certificate::parse(der).ok_or(CertificateError::BadEncoding.into())
}

/// One that is itself listed in `ca` needs no issuer, version or extension: only its dates and name.
fn verify_listed(
    leaf: &Certificate<'_>,
    name: &ServerName<'_>,
    now: UnixTime,
) -> Result<(), CertificateError> {
    let unix = |time: std::time::SystemTime| {
        UnixTime::since_unix_epoch(time.duration_since(UNIX_EPOCH).unwrap_or(Duration::ZERO))
    };
    let (not_before, not_after) = (unix(leaf.not_before()), unix(leaf.not_after()));
    if now > not_after {
        Err(CertificateError::ExpiredContext { time: now, not_after })
    } else if now < not_before {
        Err(CertificateError::NotValidYetContext { time: now, not_before })
    } else if !leaf.may_be_for(name) {
        let presented = leaf.names();
        Err(CertificateError::NotValidForNameContext { expected: name.to_owned(), presented })
    } else {
        Ok(())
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
        match self {
            Self::Chain { authorities, .. } if authorities.contains(leaf) => {
                verify_listed(&parse(leaf)?, name, now)?;
            }
            Self::Chain { webpki, .. } => {
                webpki.verify_server_cert(leaf, intermediates, name, ocsp, now)?;
            }
            Self::Nobody => {}
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let supported = &PROVIDER.signature_verification_algorithms;
        match self {
            Self::Chain { authorities, .. } if authorities.contains(leaf) => {
                let key = SubjectPublicKeyInfoDer::from(parse(leaf)?.public_key());
                let key = webpki::RawPublicKeyEntity::try_from(&key)
                    .map_err(|_| CertificateError::BadEncoding)?;
                let schemes =
                    supported.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
                let mut algorithms = schemes.flat_map(|(_, algorithms)| *algorithms);
                algorithms
                    .find(|&&algorithm| {
                        key.verify_signature(algorithm, message, signed.signature()).is_ok()
                    })
                    .ok_or(CertificateError::BadSignature)?;
            }
            Self::Chain { .. } => return verify_tls12_signature(message, leaf, signed, supported),
            Self::Nobody => {}
        }
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let supported = &PROVIDER.signature_verification_algorithms;
        match self {
            Self::Chain { authorities, .. } if authorities.contains(leaf) => {
                let key = parse(leaf)?.public_key().into();
                verify_tls13_signature_with_raw_key(message, &key, signed, supported)
            }
            Self::Chain { .. } => verify_tls13_signature(message, leaf, signed, supported),
            Self::Nobody => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        let mut schemes = PROVIDER.signature_verification_algorithms.supported_schemes();
        if matches!(self, Self::Nobody) {
            // Ed448, and RSA-PSS keys (RFC 8446 §4.2.3).
            schemes.extend((0x0808..=0x080b).map(SignatureScheme::from));
        }
        schemes
    }
}
