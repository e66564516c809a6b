//! A request's body on its way to an upstream.

mod body;
mod pace;
mod replay_buffer;
mod source;
mod spool;
mod upload;

pub(crate) use self::body::RequestBody;
pub(crate) use self::spool::Spool;
pub(crate) use self::upload::Upload;
pub(super) use self::upload::UploadReader;
