//! Pairing a chain with its key.

use std::sync::Arc;

use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SigningKey};

use super::certificate::Certificate;
use super::provider::PROVIDER;

/// Of `keys`, it takes that of the chain's first certificate.
pub(crate) fn identity(
    chain: Vec<CertificateDer<'static>>,
    keys: Vec<PrivateKeyDer<'static>>,
) -> Result<Arc<CertifiedKey>, String> {
    let load = |key| PROVIDER.key_provider.load_private_key(key).ok();
    let keys: Vec<Arc<dyn SigningKey>> = keys.into_iter().filter_map(load).collect();
    if keys.is_empty() {
        return Err("the key cannot be used; it must be RSA of 2,048 to 8,192 bits, ECDSA on a \
                    named P-256, P-384 or P-521 curve, or Ed25519"
            .into());
    }
    let key_of = |der: &CertificateDer<'_>| {
        let wanted = Certificate::parse(der)?.public_key();
        keys.iter().find(|key| key.public_key().is_none_or(|own| *own == *wanted)).cloned()
    };
    match chain.iter().enumerate().find_map(|(place, der)| Some((place, key_of(der)?))) {
        Some((0, key)) => Ok(Arc::new(CertifiedKey::new(chain, key))),
        Some((place, _)) => Err(format!(
            "the key does not match the first certificate in `cert`, but number {}; put that one first",
            place + 1
        )),
        None => Err("the key does not match the first certificate in `cert`".into()),
    }
}
