//! Listening sockets: binding them, inheriting them, and keeping them across reloads.

mod binder;
mod handover;
mod inherited;
mod listener;
mod socket_file;

pub(crate) use self::binder::{BindError, Binder, Listeners, Listening};
pub(crate) use self::handover::{Handover, HandoverSender, Handovers, handovers};
pub(crate) use self::inherited::inherited;
pub(crate) use self::listener::{Listener, ListenerState, Readiness};
pub(crate) use self::socket_file::check_path;
