//! Listeners, worker threads and clients' connections.

mod accept;
mod client;
mod close;
mod connection;
mod http1;
mod listen;
mod roster;
mod watchdog;
mod workers;

pub(crate) use self::listen::{Listener, bind};
pub(crate) use self::workers::Workers;
