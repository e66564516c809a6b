//! One request, from its head to its response. `stages` names the steps.

mod admit;
mod attempts;
mod client;
mod forwarded;
mod grpc;
#[cfg(any(test, fuzzing))]
pub(crate) mod invariants;
mod key;
mod record;
mod refusal;
mod relay;
mod replicate;
mod request;
mod respond;
mod response_body;
mod rewrite;
mod route;
mod stages;
mod sticky;
mod worker;

pub(crate) use self::client::{Admission, Client, Scheme};
pub(crate) use self::record::LogLine;
pub(crate) use self::respond::Response;
pub(crate) use self::response_body::{Cut, ResponseBody};
pub(crate) use self::stages::handle;
pub(crate) use self::worker::Worker;
