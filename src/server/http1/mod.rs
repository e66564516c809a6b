//! Serving HTTP/1.

mod request_head;
mod response_head;
mod serve;
mod tunnel;

pub(super) use self::serve::serve;
