//! Upstreams' live state, the snapshot that requests see, and choosing an upstream for a key.

mod choice;
mod history;
mod live;
mod upstream;
mod view;

pub(crate) use self::choice::Choices;
pub(crate) use self::history::{History, RingChange};
pub(crate) use self::live::{Live, Phase, Snapshot};
pub(crate) use self::upstream::{Claim, PoolState, Upstream};
pub(crate) use self::view::{Member, PoolView, Standing};
