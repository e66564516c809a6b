//! One request, from its head to its response. `stages` names the steps.

mod admit;
mod affinity;
mod attempts;
mod client;
mod fixed_response;
mod forwarded;
mod grpc;
mod header_edits;
#[cfg(any(test, fuzzing))]
pub(crate) mod invariants;
mod key;
mod key_body;
mod member_response;
mod moved;
mod queue;
mod record;
mod redirect;
mod refusal;
mod request;
mod respond;
mod response_body;
mod rewrite;
mod route;
mod session;
mod stages;
mod stateful;
mod sticky;
mod variables;
mod worker;

pub(crate) use self::client::{Admission, Client, Scheme, Trust};
pub(crate) use self::key::key_in_body;
pub(crate) use self::record::LogLine;
pub(crate) use self::respond::Response;
pub(crate) use self::response_body::{Cut, ResponseBody};
pub(crate) use self::stages::handle;
pub(crate) use self::worker::Worker;
