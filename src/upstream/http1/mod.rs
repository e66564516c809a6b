//! HTTP/1 towards upstreams.

mod body;
mod exchange;
mod idle;
mod sender;

pub(super) use self::body::Http1Body;
pub(super) use self::exchange::exchange;
pub(super) use self::idle::{IdleConnections, PooledConnection};
