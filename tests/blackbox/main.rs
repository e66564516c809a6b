//! The real binary, over real sockets on loopback. One module for each behaviour.

mod commands;
mod failures;
mod forwarding;
mod health;
mod keys;
mod metrics;
mod reload;
mod shutdown;
mod streaming;
mod support;
