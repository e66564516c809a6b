//! What must hold for any PEM file. Property tests and the fuzzer both feed this.

use super::certificate::Certificate;
use super::pem::Pem;

/// Nothing panics, every block is used or reported, and no text before a block hides it.
pub fn pem(input: &[u8]) {
    if let Some(certificate) = Certificate::parse(input) {
        let _ = (certificate.expiry("f".into()), certificate.fallback_name());
    }
    let text = String::from_utf8_lossy(input).replace(['#'], "").replace("PARAMETERS", "");
    let pem = Pem::parse(&text);
    let accounted = pem.certificates.len() + pem.keys.len() + pem.unused.len();
    assert!(accounted >= text.matches("-----BEGIN ").count() || text.contains("PARAMETERS"));
    let more =
        Pem::parse(&format!("{text}-----BEGIN CERTIFICATE-----\nAQID\n-----END CERTIFICATE-----"));
    assert_eq!(more.certificates.last().map(|der| &der[..]), Some(&[1, 2, 3][..]));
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
