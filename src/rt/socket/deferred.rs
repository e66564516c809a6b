//! Sending a write that was deferred, and whatever of it the kernel would not take.

use std::io::{self, IoSlice};
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::SendFlags;

use super::{Shared, Turn};
use crate::rt::outbox;

/// How often the rest of a deferred write is tried, if its peer is not reading.
const BACKLOG_RETRY: Duration = Duration::from_millis(50);
/// How many times that is done once the socket's owner has gone.
const ORPHAN_RETRIES: u32 = 200;

impl Shared {
    /// How much of `bytes` is dealt with. After an error that is all of it, and the next read
    /// reports the broken connection.
    fn try_send(&self, bytes: &[u8], flags: SendFlags) -> usize {
        match self.stream.borrow().fd().map(|fd| rustix::net::send(fd, bytes, flags)) {
            Ok(Ok(count)) => count,
            Ok(Err(Errno::AGAIN | Errno::INTR | Errno::NOBUFS | Errno::NOMEM)) => 0,
            Ok(Err(errno)) => {
                self.note_error(&errno.into());
                bytes.len()
            }
            Err(_) => bytes.len(),
        }
    }

    /// The kernel reports a reset once. If a write takes it, a read would see a clean end.
    pub(super) fn note_error(&self, error: &io::Error) {
        self.was_reset.update(|was| was || error.kind() == io::ErrorKind::ConnectionReset);
    }

    pub(in crate::rt) fn send_deferred(self: Rc<Self>, bytes: &[u8]) {
        let closes_next = Rc::strong_count(&self) == 1;
        let sent = self.try_send(bytes, send_flags(closes_next));
        // Sends the data and the FIN as one packet. Closing would too, but would drop both if
        // the peer has sent anything more.
        if closes_next
            && sent == bytes.len()
            && let Ok(fd) = self.stream.borrow().fd()
        {
            let _ = rustix::net::shutdown(fd, rustix::net::Shutdown::Write);
        }
        self.turn.set(if sent == bytes.len() { Turn::Written } else { Turn::Backlogged });
        if sent < bytes.len() {
            self.backlog.replace(bytes[sent..].to_vec());
            tokio::task::spawn_local(self.clear_backlog());
        }
    }

    /// The owner clears it sooner, if it writes again.
    async fn clear_backlog(self: Rc<Self>) {
        let mut retries = ORPHAN_RETRIES;
        while self.turn.get() == Turn::Backlogged && retries > 0 {
            tokio::time::sleep(BACKLOG_RETRY).await;
            let sent = self.try_send(&self.backlog.borrow(), send_flags(false));
            self.consume_backlog(sent);
            retries -= u32::from(Rc::strong_count(&self) == 1);
        }
    }

    pub(super) fn consume_backlog(&self, count: usize) {
        let mut backlog = self.backlog.borrow_mut();
        backlog.drain(..count);
        if backlog.is_empty() && self.turn.get() == Turn::Backlogged {
            *backlog = Vec::new();
            self.turn.set(Turn::Written);
        }
    }

    /// Ready once the kernel has all that was deferred.
    #[inline(never)]
    pub(super) fn poll_caught_up(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.turn.get() == Turn::Deferred {
            outbox::send_now();
        }
        while self.turn.get() == Turn::Backlogged {
            let sent = ready!(
                self.stream.borrow_mut().poll_send(cx, &[IoSlice::new(&self.backlog.borrow())])
            )
            .inspect_err(|error| self.note_error(error))?;
            self.consume_backlog(sent);
        }
        Poll::Ready(Ok(()))
    }
}

/// `more` lets what follows, be it data or a FIN, travel in the same packet.
#[cfg(target_os = "linux")]
pub(super) fn send_flags(more: bool) -> SendFlags {
    if more { SendFlags::NOSIGNAL | SendFlags::MORE } else { SendFlags::NOSIGNAL }
}

#[cfg(not(target_os = "linux"))]
pub(super) fn send_flags(_: bool) -> SendFlags {
    SendFlags::empty()
}
