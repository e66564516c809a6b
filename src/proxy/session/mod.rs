//! Sessions whose id the server issues: tagging the id on its way out, and untagging it on its way in.

mod handshake;
mod ids;
#[cfg(any(test, fuzzing))]
pub(crate) mod invariants;
mod issuing_body;
mod stage;

pub(super) use self::stage::Session;
