//! What must hold for any PEM file. Property tests and the fuzzer both feed this.

use super::certificate::Certificate;
use super::pem::Pem;

/// Nothing panics, and no text before a block hides it.
pub fn pem(input: &[u8]) {
    if let Some(certificate) = Certificate::parse(input) {
        let _ = (certificate.expiry("f".into()), certificate.fallback_name());
    }
    let before = Pem::parse(input).certificates.len();
    let block = b"\n-----BEGIN CERTIFICATE-----\nAQID\n-----END CERTIFICATE-----";
    let certificates = Pem::parse(&[input, block].concat()).certificates;
    assert!(certificates.len() > before);
    assert_eq!(certificates.last().map(|der| &der[..]), Some(&[1, 2, 3][..]));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use crate::testing::{seeded, soup};

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn pem(input in soup(&["-----BEGIN ", "-----END ", "CERTIFICATE-----", "PRIVATE KEY-----", "AQID", "\n", "é", "-"])) {
            super::pem(&input);
        }
    }
}
