//! Where a stateful pool's data lies, and so whom a read may believe and a write must reach.
//!
//! A key's order takes in every upstream that has been given keys, up or not. A write goes to the
//! first `copies` members, and the ledger names any of them, or any before them, that missed it.
//! So a copy that is stale and not in the ledger always lies behind all the fresh ones.

mod layout;
mod read_plan;
mod write_plan;

pub(crate) use self::layout::{Custody, Listed, Roster, Step};
pub(crate) use self::read_plan::ReadPlan;
pub(crate) use self::write_plan::{WriteKind, WritePlan};
