//! Listeners, worker threads and clients' connections.

mod accept;
mod admission_queue;
mod close;
mod connection;
mod delivery;
mod http1;
mod http2;
mod lifecycle;
mod listen;
mod thread_state;
mod ticker;
mod watchdog;
mod workers;

pub(crate) use self::listen::{Listener, bind};
pub(crate) use self::workers::Workers;
