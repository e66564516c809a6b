//! Listeners, worker threads and clients' connections.

mod accept;
mod admission_queue;
mod close;
mod connection;
mod delivery;
mod http1;
mod http2;
#[cfg(any(test, fuzzing))]
pub(crate) mod invariants;
mod lifecycle;
mod proxy_protocol;
mod thread_state;
mod ticker;
mod watchdog;
mod workers;

pub(crate) use self::workers::Workers;
