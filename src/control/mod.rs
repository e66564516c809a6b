//! Reloads, probes and DNS in; new snapshots out. One task owns membership and is the only writer,
//! so a probe's result and a reload cannot undo each other.

mod controller;
mod dns;
mod drain;
mod ejection;
mod events;
mod health;
mod lookup;
mod member;
mod membership;
mod probe;
mod reload;
mod watch;
mod writers;

pub(crate) use self::controller::Controller;
pub(crate) use self::dns::Discovery;
pub(crate) use self::events::{Handle, Trigger};
