//! Moving bytes once the heads are done: bodies, long streams and tunnels, on either protocol.
//! A buffer is held only while bytes move. Nothing here knows whose bytes they are.

mod boundaries;
mod chunked;
mod cutoff;
mod http1_receiver;
mod http2_receiver;
mod http2_sender;
#[cfg(any(test, fuzzing))]
pub(crate) mod invariants;
mod pump;
mod read_ahead;
mod reader;
mod source;
mod tunnel;

pub(crate) use self::boundaries::Boundaries;
pub(crate) use self::cutoff::Cutoff;
pub(crate) use self::http1_receiver::Http1Receiver;
pub(crate) use self::http2_receiver::Http2Receiver;
pub(crate) use self::http2_sender::{DataFrame, DoneWhen, Http2Sender};
pub(crate) use self::pump::Pump;
pub(crate) use self::read_ahead::ReadAhead;
pub(crate) use self::reader::BodyReader;
pub(crate) use self::source::{Broken, Framing, Polled, Source};
pub(crate) use self::tunnel::Tunnel;
