//! Reloads, probes and DNS in; new snapshots out. One task owns membership and is the only writer,
//! so a probe's result and a reload cannot undo each other.

mod controller;
mod departures;
mod discovery;
mod drain;
mod duties;
mod ejection;
mod enrolment;
mod events;
mod grpc_health;
mod health;
#[cfg(any(test, fuzzing))]
pub(crate) mod invariants;
mod listening;
mod loops;
mod member;
mod membership;
mod probe;
mod reload;
mod watch;
mod writers;

pub(crate) use self::controller::Controller;
pub(crate) use self::discovery::{Discovery, Listing, entry_query};
pub(crate) use self::duties::standby;
pub(crate) use self::events::{Handle, Trigger};
pub(crate) use self::listening::ListenerControl;
pub(crate) use self::loops::find_loops;
