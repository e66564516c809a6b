//! Naming an upstream to a client, so that the client can neither read the name nor change it.
//!
//! H is HMAC-SHA-256 under a secret, which may be empty. An upstream's alias is the first 8 bytes
//! of H("upstream", 0, pool, 0, upstream).

use aws_lc_rs::{constant_time, hmac};
use rustc_hash::FxHashMap;

use crate::config::Secrets;
use crate::metrics::Loss;

pub(super) type Alias = [u8; 8];

/// Members are known by their index in the list given.
#[derive(Debug)]
pub(super) struct Signer {
    /// Under the first secret.
    aliases: Vec<Alias>,
    secrets: Vec<(hmac::Key, FxHashMap<Alias, usize>)>,
}

pub(super) struct Verified {
    pub member: usize,
    /// By a secret that no longer signs.
    pub is_outdated: bool,
}

pub(super) fn start<const N: usize>(bytes: impl AsRef<[u8]>) -> [u8; N] {
    std::array::from_fn(|index| bytes.as_ref()[index])
}

impl Signer {
    pub fn new(secrets: &Secrets, pool: &str, members: &[&str]) -> Self {
        let mut signer = Self { aliases: Vec::new(), secrets: Vec::new() };
        for secret in secrets.iter() {
            let key = hmac::Key::new(hmac::HMAC_SHA256, secret);
            let alias =
                |name| start(hmac::sign(&key, format!("upstream\0{pool}\0{name}").as_bytes()));
            let aliases: Vec<Alias> = members.iter().map(alias).collect();
            signer.secrets.push((key, aliases.iter().copied().zip(0..).collect()));
            if signer.aliases.is_empty() {
                signer.aliases = aliases;
            }
        }
        signer
    }

    pub fn alias(&self, member: usize) -> &Alias {
        &self.aliases[member]
    }

    /// The start of H(`message`).
    pub fn sign<const N: usize>(&self, message: &[u8]) -> [u8; N] {
        start(hmac::sign(&self.secrets[0].0, message))
    }

    /// The member that `alias` names, if any of the secrets gave `message` this signature.
    pub fn verify(&self, message: &[u8], signature: &[u8], alias: &[u8]) -> Result<Verified, Loss> {
        let has_signed = |(key, _): &(hmac::Key, _)| {
            let whole = hmac::sign(key, message);
            constant_time::verify_slices_are_equal(signature, &whole.as_ref()[..signature.len()])
                .is_ok()
        };
        let secret = self.secrets.iter().position(has_signed).ok_or(Loss::Signature)?;
        let member = *self.secrets[secret].1.get(alias).ok_or(Loss::Unavailable)?;
        Ok(Verified { member, is_outdated: secret > 0 })
    }
}
