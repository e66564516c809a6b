//! HTTP/1 towards upstreams. hyper sends the request and parses the response's head. The
//! body is read straight from the connection.

mod body;
mod codec;
mod exchange;
mod idle;
mod request_head;
mod transport;

pub(super) use self::body::Http1Body;
pub(super) use self::codec::SpareCodecs;
pub(super) use self::exchange::exchange;
pub(super) use self::idle::{IdleConnections, PooledConnection};
pub(super) use self::transport::Transport;
