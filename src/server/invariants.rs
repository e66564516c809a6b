//! What must hold for any input to the PROXY parser. Property tests and the fuzzer both feed this.

use super::proxy_protocol::{MAX_BYTES, parse};

/// However a header is split, and whatever follows it, the verdict is the same.
pub fn proxy_headers(input: &[u8]) {
    for start in [&b""[..], b"PROXY ", b"PROXY TCP4 1.2.3.4 ", ppp::v2::PROTOCOL_PREFIX] {
        let input = [start, input].concat();
        let verdict = parse(&input);
        let decided_at = (0..=input.len()).find(|&length| parse(&input[..length]) != Ok(None));
        match (&verdict, decided_at) {
            (Ok(None), None) => assert!(input.len() < MAX_BYTES),
            (Ok(Some(header)), _) => assert_eq!(decided_at, Some(header.length)),
            (Err(_), Some(length)) => assert!(length <= MAX_BYTES),
            _ => panic!("more input took back a verdict"),
        }
        assert_eq!(parse(&input[..decided_at.unwrap_or(input.len())]), verdict);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use crate::testing::{seeded, soup};

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn proxy_headers(input in soup(&[
            "TCP6 ::1 ::2 ", "5.6.7.8 ", "1 2", "UNKNOWN", " ", "\r\n", "\r", "\n", "GET /",
            "\x21\x11\0\x0c", "\x20\0\0\0", "\x21\x21\0\x24", "abcdefghijkl", "\x21\x11\x7f\x7f",
        ])) {
            super::proxy_headers(&input);
        }
    }
}
