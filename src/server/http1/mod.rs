//! Serving HTTP/1.

mod codec;
mod serve;
mod tunnel;

pub(super) use self::serve::{HEAD_READ_BYTES, serve};
