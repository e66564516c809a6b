//! The sticky cookie's value. Issued cookies outlive releases, so this format is frozen.
//!
//! A value is up to eight pins joined by `.`, one for each pool that shares the cookie's name. A
//! pin is 30 bytes in base64url. H and the alias are those of `signer`.
//!
//! | bytes | field |
//! | --- | --- |
//! | 1 | the format's version, 1 |
//! | 3 | the start of SHA-256 of the pool's name |
//! | 8 | the upstream's alias |
//! | 6 | the expiry in Unix seconds, big-endian; all ones for `ttl: session` |
//! | 12 | the start of H("pin", 0, all of the above) |

use aws_lc_rs::digest;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::signer::{Signer, Verified, start};
use crate::config::Secrets;
use crate::metrics::Loss;

const VERSION: u8 = 1;
const MAX_PINS: usize = 8;
const SIGNED: usize = 18;

struct Pin([u8; 30]);

impl Pin {
    fn all_in(value: &[u8]) -> impl Iterator<Item = Self> {
        value.split(|&byte| byte == b'.').take(MAX_PINS).filter_map(|text| {
            let mut bytes = [0; 30];
            let length = URL_SAFE_NO_PAD.decode_slice(text, &mut bytes).ok()?;
            (length == bytes.len() && bytes[0] == VERSION).then_some(Self(bytes))
        })
    }

    fn pool(&self) -> &[u8] {
        &self.0[1..4]
    }

    fn upstream(&self) -> &[u8] {
        &self.0[4..12]
    }

    fn expiry(&self) -> u64 {
        self.0[12..SIGNED].iter().fold(0, |seconds, &byte| seconds << 8 | u64::from(byte))
    }
}

/// A genuine pin that has not expired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pinned {
    pub member: usize,
    pub expiry: u64,
    /// It is signed by a secret that no longer signs.
    pub is_outdated: bool,
}

/// Makes and reads one pool's pins. Members are known by their index in the list given.
#[derive(Debug)]
pub(crate) struct Pins {
    signer: Signer,
    pool: [u8; 3],
}

impl Pins {
    /// The expiry of a pin that lasts as long as the browser keeps it.
    pub const NEVER: u64 = (1 << 48) - 1;

    pub fn new(secrets: &Secrets, pool: &str, members: &[&str]) -> Self {
        let signer = Signer::new(secrets, pool, members);
        Self { signer, pool: start(digest::digest(&digest::SHA256, pool.as_bytes())) }
    }

    /// `None` if `value` has no current pin for this pool.
    pub fn read(&self, value: &[u8], now: u64) -> Option<Result<Pinned, Loss>> {
        let pin = Pin::all_in(value).find(|pin| pin.pool() == self.pool && pin.expiry() >= now)?;
        let (signed, signature) = pin.0.split_at(SIGNED);
        let verified = self.signer.verify(&[b"pin\0", signed].concat(), signature, pin.upstream());
        Some(verified.map(|Verified { member, is_outdated }| Pinned {
            member,
            expiry: pin.expiry(),
            is_outdated,
        }))
    }

    /// A value that pins `member` and keeps other pools' pins from `old`, and its last expiry.
    pub fn write(&self, member: usize, expiry: u64, old: &[u8], now: u64) -> (String, u64) {
        let signed =
            [&[VERSION], &self.pool[..], self.signer.alias(member), &expiry.to_be_bytes()[2..]]
                .concat();
        let signature: [u8; 12] = self.signer.sign(&[b"pin\0", &signed[..]].concat());
        let own = Pin(start([&signed, &signature[..]].concat()));
        let others = Pin::all_in(old).filter(|pin| pin.pool() != self.pool && pin.expiry() >= now);
        let pins: Vec<Pin> = [own].into_iter().chain(others).take(MAX_PINS).collect();
        let texts: Vec<String> = pins.iter().map(|pin| URL_SAFE_NO_PAD.encode(pin.0)).collect();
        (texts.join("."), pins.iter().map(Pin::expiry).max().unwrap_or(expiry))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pins(secret: &str, pool: &str) -> Pins {
        Pins::new(&Secrets::of(&[secret]), pool, &["a", "b"])
    }

    impl Pins {
        fn pinned(&self, value: &[u8], now: u64) -> Option<(usize, u64)> {
            self.read(value, now)?.ok().map(|pin| (pin.member, pin.expiry))
        }
    }

    /// Computed from the table above with Python's hmac module.
    #[test]
    fn golden_cookies_keep_working() {
        for (secret, cookie) in [
            ("", "ATeo7hWoC3LC-yirAAB3NZQAvnthjVYuTJxCK95O"),
            ("a secret", "ATeo7uvxpQtSa1p0AAB3NZQApyjHcfPkCVM-akC1"),
        ] {
            let pins = pins(secret, "default");
            assert_eq!(pins.write(1, 2_000_000_000, b"", 0).0, cookie);
            assert_eq!(pins.pinned(cookie.as_bytes(), 2_000_000_000), Some((1, 2_000_000_000)));
            assert_eq!(pins.pinned(cookie.as_bytes(), 2_000_000_001), None);
        }
    }

    #[test]
    fn any_change_or_another_secret_or_pool_spoils_a_pin() {
        let (cookie, _) = pins("s", "p").write(0, 100, b"", 0);
        for index in 0..cookie.len() {
            let mut changed = cookie.clone().into_bytes();
            changed[index] = if changed[index] == b'A' { b'B' } else { b'A' };
            assert_eq!(pins("s", "p").pinned(&changed, 0), None);
        }
        assert_eq!(pins("t", "p").pinned(cookie.as_bytes(), 0), None);
        assert_eq!(pins("s", "q").pinned(cookie.as_bytes(), 0), None);
    }

    #[test]
    fn pools_share_a_cookie_without_unpinning_each_other() {
        let (first, _) = pins("s", "p").write(0, 200, b"", 0);
        let (both, expiry) = pins("t", "q").write(1, 100, first.as_bytes(), 0);
        assert_eq!(expiry, 200);
        assert_eq!(pins("s", "p").pinned(both.as_bytes(), 0), Some((0, 200)));
        assert_eq!(pins("t", "q").pinned(both.as_bytes(), 0), Some((1, 100)));
    }
}
