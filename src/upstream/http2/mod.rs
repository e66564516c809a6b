//! HTTP/2 towards upstreams.

mod connection;
mod exchange;
mod handshake;
mod sharing;

pub(super) use self::connection::SharedConnections;
pub(super) use self::exchange::{Http2Body, exchange};
pub(super) use self::handshake::Session;
