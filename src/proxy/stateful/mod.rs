//! Requests to a pool with `replicate` or `relay`. `custody` says who must be asked.

mod copies;
mod read;
mod stage;
mod subject;
mod write;

pub(super) use self::stage::{StoredKey, serve};
