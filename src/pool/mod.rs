//! Upstreams' live state, the snapshot that requests see, and choosing an upstream for a key.

mod budget;
mod choice;
mod handles;
mod history;
mod holds;
mod in_flight;
mod live;
mod load;
mod pins;
mod signer;
mod state;
mod tags;
mod ties;
mod upstream;
mod view;
mod warm_up;
mod write_locks;

pub(crate) use self::choice::{Binding, Choice, Choices};
pub(crate) use self::handles::{Handle, Handles};
pub(crate) use self::history::RingChange;
pub(crate) use self::holds::{HeldKey, HoldSlot};
pub(crate) use self::in_flight::InFlight;
pub(crate) use self::live::{Live, Phase, Snapshot};
pub(crate) use self::load::Load;
pub(crate) use self::pins::{Pinned, Pins};
pub(crate) use self::state::PoolState;
pub(crate) use self::tags::{Tag, Tags};
pub(crate) use self::ties::{DrainStatus, Ties};
pub(crate) use self::upstream::Upstream;
pub(crate) use self::view::{Duty, Member, NameError, PoolView, Standing};
pub(crate) use self::warm_up::WarmUp;
pub(crate) use self::write_locks::WriteLock;
