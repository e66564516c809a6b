//! Closing a client's connection without losing what was sent to it.
//!
//! Input that meets a closed socket is refused with a reset, which destroys whatever output has
//! not arrived. So the socket stays open, and input is discarded, until all of it has.

use std::future::pending;
use std::pin::Pin;
use std::time::Duration;

use tokio::io::AsyncWrite;

use super::connection::Connection;
use super::watchdog::{Expiry, LINGER_QUIET, Phase};
use crate::rt::Hangup;

/// Time for a client that sends its whole body before it reads to get to the response.
const LINGER_TOTAL: Duration = Duration::from_secs(30);

/// What TCP sends without waiting for an acknowledgement, at first.
const FIRST_FLIGHT: u64 = 14_000;

/// How a connection has to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    /// The client has no reason to send more.
    Orderly,
    /// The client may be in the middle of sending.
    Lingering,
    /// With no FIN, as a break that nothing else would show. The socket is already set to reset.
    Reset,
    /// Nothing more can be done for the client.
    Abandoned,
}

impl From<Expiry> for Ending {
    fn from(expiry: Expiry) -> Self {
        match expiry {
            Expiry::TimedOut => Self::Orderly,
            Expiry::Unreachable => Self::Abandoned,
        }
    }
}

/// Returns when the socket may be dropped. `None` if the client could not be waited for.
pub(super) async fn close(connection: &mut Connection, ending: Ending) -> Option<()> {
    connection.watchdog.enter(Phase::Closing(match ending {
        Ending::Orderly => LINGER_QUIET,
        Ending::Lingering => LINGER_TOTAL,
        Ending::Reset => Duration::ZERO,
        Ending::Abandoned => return None,
    }));
    connection.watch_stream(|cx, stream| Pin::new(stream).poll_flush(cx)).await.ok()?.ok()?;
    connection.watchdog.delivery.note_flushed(connection.stream.borrow_mut().socket());
    // TLS's close_notify comes after this, and is not worth waiting for.
    let end = connection.stream().socket().written();
    let has_arrived = |connection: &Connection| connection.stream().socket().delivered() >= end;
    if ending != Ending::Reset {
        connection
            .watch_stream(|cx, stream| Pin::new(stream).poll_shutdown(cx))
            .await
            .ok()?
            .ok()?;
    }
    if ending == Ending::Orderly
        && (is_in_first_flight(connection) || has_arrived(connection))
        && connection.stream().socket().hangup() != Hangup::Hidden
    {
        return Some(());
    }
    connection.watch_stream(|cx, stream| stream.poll_discard(cx)).await.ok()?.ok()?;
    // The client has closed its side, and may still be reading.
    if !has_arrived(connection) {
        connection.watchdog.enter(Phase::Closing(Duration::ZERO));
        connection.watch(pending::<()>()).await.ok()?;
    }
    Some(())
}

/// True if all the output is one burst that has left already, and nobody needs to hear of its
/// arrival. A reset could only follow it. Waiting would cost such a connection a tenth more CPU.
fn is_in_first_flight(connection: &Connection) -> bool {
    let mut stream = connection.stream();
    stream.is_plain()
        && stream.sent() <= FIRST_FLIGHT
        && !connection.watchdog.delivery.is_awaited()
        && stream.socket().has_transmitted_all()
}
