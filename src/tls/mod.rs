//! rustls configs from PEM. No files and no sockets.

mod client;
mod server;

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

pub(crate) use self::client::{ClientSettings, ClientTls};
pub(crate) use self::server::server_config;

pub(crate) const ALPN_HTTP1: &[u8] = b"http/1.1";
pub(crate) const ALPN_HTTP2: &[u8] = b"h2";

/// Named, so that no other crate's choice of default provider matters.
static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));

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
