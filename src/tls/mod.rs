//! rustls configs from PEM. No files and no sockets.

mod client;
mod provider;
mod server;

use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

pub(crate) use self::client::{ClientSettings, ClientTls};
use self::provider::PROVIDER;
pub(crate) use self::provider::{ALPN_HTTP1, ALPN_HTTP2};
pub(crate) use self::server::server_config;

pub(crate) fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if certificates.is_empty() => {
            Err("the file holds no PEM certificate".into())
        }
        Ok(certificates) => Ok(certificates),
        Err(error) => Err(format!("the file is not valid PEM: {error}")),
    }
}

/// A chain with the key of its first certificate.
pub(crate) fn identity(
    chain: Vec<CertificateDer<'static>>,
    key_pem: &[u8],
) -> Result<Arc<CertifiedKey>, String> {
    let key = PrivateKeyDer::from_pem_slice(key_pem)
        .map_err(|_| "the file holds no PEM private key, or only an encrypted one")?;
    CertifiedKey::from_der(chain, key, &PROVIDER).map(Arc::new).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => {
            "the key does not match the first certificate in `cert`".to_owned()
        }
        error => format!("the certificate or its key cannot be used: {error}"),
    })
}
