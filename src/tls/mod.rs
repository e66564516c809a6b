//! Certificates, and rustls configs from them. No files and no sockets.

mod advice;
mod certificate;
mod client;
mod identity;
#[cfg(any(test, fuzzing))]
pub(crate) mod invariants;
mod pem;
mod provider;
mod server;
mod verifier;

pub(crate) use self::advice::{WANTS_IDENTITY, explain, refuses_identity};
pub(crate) use self::certificate::{Certificate, Expiry};
pub(crate) use self::client::{ClientSettings, ClientTls};
pub(crate) use self::identity::identity;
pub(crate) use self::pem::Pem;
pub(crate) use self::provider::{ALPN_HTTP1, ALPN_HTTP2};
pub(crate) use self::server::server_config;
