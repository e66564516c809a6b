//! Listeners, worker threads and clients' connections.

mod accept;
mod client;
mod close;
mod connection;
mod frames;
mod http1;
mod http2;
mod listen;
mod queued;
mod roster;
mod transfer;
mod tunnel;
mod turnstile;
mod watchdog;
mod workers;

pub(crate) use self::listen::{Listener, bind};
pub(crate) use self::workers::Workers;
