//! The one answer to "is anything still on its way to the client?". Closing, timeouts, shutdown
//! and the access log all go by it. A byte has arrived when the client's TCP has acknowledged it.

use std::collections::VecDeque;

use tokio::time::Instant;

use crate::proxy::LogLine;
use crate::rt::Socket;

/// Past this many responses on their way at once, the oldest is taken as delivered.
const MAX_LINES: usize = 256;

/// More than h2 and rustls together hold for a socket that is full.
const BUFFERED_BYTES: u64 = 128 << 10;

#[derive(Default)]
pub(super) struct Delivery {
    /// Each waits until the socket has delivered so many bytes. Those that are dropped say so.
    lines: VecDeque<(u64, LogLine)>,
    /// As of the last review.
    written: u64,
    delivered: u64,
    was_behind: bool,
    /// Since when something has been on its way with none of it arriving.
    stalled_since: Option<Instant>,
    /// When bytes last arrived that had been waiting for longer than a tick.
    caught_up_at: Option<Instant>,
}

impl Delivery {
    fn is_on_its_way(socket: &mut Socket) -> bool {
        socket.delivered() < socket.written() || socket.is_blocked
    }

    /// Holds the line of a response whose last byte has just been written, if only to a buffer.
    pub fn confirm_later(&mut self, line: LogLine, socket: &mut Socket) {
        if self.lines.len() == MAX_LINES {
            self.confirm(socket.delivered());
        }
        if self.lines.len() == MAX_LINES {
            self.confirm(self.lines[0].0);
        }
        let mut held_back = BUFFERED_BYTES;
        if !socket.is_blocked {
            // Or an earlier line's allowance would hold up this one, and hide behind it.
            self.note_flushed(socket);
            held_back = 0;
        }
        self.lines.push_back((socket.written() + held_back, line));
    }

    /// Nothing is left in h2's or TLS's buffers, so no response ends further on than the socket.
    pub fn note_flushed(&mut self, socket: &Socket) {
        for (end, _) in self.lines.iter_mut().rev().take_while(|(end, _)| *end > socket.written()) {
            *end = socket.written();
        }
    }

    /// True if the access log is waiting to hear of any of it.
    pub fn is_awaited(&self) -> bool {
        !self.lines.is_empty()
    }

    fn confirm(&mut self, delivered: u64) {
        while let Some((_, line)) = self.lines.pop_front_if(|(end, _)| *end <= delivered) {
            line.delivered();
        }
    }

    /// If anything is on its way, since when none of it has arrived.
    pub fn review(&mut self, socket: &mut Socket, now: Instant) -> Option<Instant> {
        let (is_on_its_way, delivered) = (Self::is_on_its_way(socket), socket.delivered());
        self.confirm(delivered);
        let is_behind = delivered < self.written;
        if delivered > self.delivered {
            self.stalled_since = None;
            if is_behind || self.was_behind {
                self.caught_up_at = Some(now);
            }
        }
        (self.written, self.delivered, self.was_behind) = (socket.written(), delivered, is_behind);
        self.stalled_since = is_on_its_way.then(|| self.stalled_since.unwrap_or(now));
        self.stalled_since
    }

    /// When a client on a slow link was last seen to be reading.
    pub fn caught_up_at(&self) -> Option<Instant> {
        self.caught_up_at
    }

    /// The connection is about to close, so what has not arrived by now counts as lost.
    pub fn settle(&mut self, socket: &mut Socket) {
        if !self.lines.is_empty() {
            // Tells a reset from a FIN, which makes a difference to what has arrived.
            socket.hangup();
            self.confirm(socket.delivered());
        }
    }
}
