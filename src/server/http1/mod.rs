//! Serving HTTP/1.

mod codec;
mod serve;
mod tunnel;

pub(super) use self::codec::HEAD_READ_BYTES;
pub(super) use self::serve::serve;
