//! Connecting to upstreams, keeping connections for reuse, and one exchange over one of them.
//! Nothing here knows keys, rings or health.

mod conduit;
mod endpoint;
mod failure;
mod gate;
mod http1;
mod http2;
mod kept;
mod links;
mod pace;
mod payload;
mod reply;
mod spool;
mod upload;
mod wire;

pub(crate) use self::conduit::Conduit;
pub(crate) use self::endpoint::Endpoint;
pub(crate) use self::failure::{Cause, Delivery, Failure};
pub(crate) use self::http1::Switched;
pub(crate) use self::links::{Attempt, Links, Reuse};
pub(crate) use self::payload::Payload;
pub(crate) use self::reply::Reply;
pub(crate) use self::spool::Spool;
pub(crate) use self::upload::{Upload, UploadWatch};
