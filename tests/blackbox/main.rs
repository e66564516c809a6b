//! The real binary, over real sockets on loopback. One module for each behaviour.

mod bounded_load;
mod commands;
mod discovery;
mod early_answers;
mod failover;
mod failures;
mod forwarding;
mod framing;
mod grpc;
mod hangups;
mod health;
mod http2;
mod keys;
mod metrics;
mod relay;
mod reload;
mod replicate;
mod routing;
mod shutdown;
mod slow_start;
mod sticky;
mod streaming;
mod support;
mod tls;
mod tunnels;
