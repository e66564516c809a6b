//! What a stateful pool knows of its data: which copies are stale, and where else any may lie.

mod book;
mod change;
mod folder;
mod journal;
mod shared;
#[cfg(test)]
mod tests;

pub(crate) use self::book::Knowledge;
pub(crate) use self::change::{Change, Condition, Record, Resource, Role, Store};
pub(crate) use self::folder::{Ledgers, check_state_dir};
pub(crate) use self::shared::Ledger;
