//! Serving HTTP/2, with h2.

mod header_blocks;
mod serve;
mod stream;
mod transport;

pub(super) use self::header_blocks::PREFACE;
pub(super) use self::serve::serve;
