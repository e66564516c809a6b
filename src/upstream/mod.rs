//! Connecting to upstreams, keeping connections for reuse, and one exchange over one of them.
//! Nothing here knows keys, rings or health.

mod attempt;
mod body;
mod connection_check;
mod connection_pool;
mod endpoint;
mod failure;
mod http1;
mod http2;
mod interim;
mod request;
mod response_head;

pub(crate) use self::attempt::{Attempt, Caller, ClientId, EarlyHints, Reuse};
pub(crate) use self::body::{UpstreamBody, UpstreamResponse};
pub(crate) use self::connection_check::check_connection;
pub(crate) use self::connection_pool::ConnectionPool;
pub(crate) use self::endpoint::Endpoint;
pub(crate) use self::failure::{Blame, Cause, Delivery, Failure};
pub(crate) use self::request::{RequestBody, Spool, Upload};
