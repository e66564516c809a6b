//! Both directions of a connection that has switched protocols.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::AsyncWrite;

use super::pump::Pump;
use super::reader::BodyReader;
use super::source::{Broken, Framing, Polled, Source};
use crate::rt::{OnClose, Stream};

pub(crate) struct Tunnel {
    upstream: Stream,
    to_client: Direction,
    to_upstream: Direction,
}

enum Direction {
    Open(Pump<io::Error>),
    PassingFin,
    Closed,
    /// The sink has failed. The source is still read, or it might never get to reading itself.
    Discarding,
}

struct Unframed<'a>(&'a mut Stream);

impl Source for Unframed<'_> {
    type Error = io::Error;

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled<io::Error> {
        BodyReader::new(Framing::UntilClose).poll_frame(cx, self.0)
    }

    fn is_at_end(&self) -> bool {
        false
    }
}

impl Direction {
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        source: &mut Stream,
        sink: &mut Stream,
    ) -> Poll<Result<(), Broken<io::Error>>> {
        loop {
            *self = match self {
                Self::Open(pump) => {
                    ready!(pump.poll(cx, &mut Unframed(source), sink))?;
                    Self::PassingFin
                }
                Self::PassingFin => {
                    // It fails only if the sink has gone, which the other direction finds out.
                    let _ = ready!(Pin::new(&mut *sink).poll_shutdown(cx));
                    Self::Closed
                }
                Self::Closed => return Poll::Ready(Ok(())),
                Self::Discarding => return source.poll_discard(cx).map_err(Broken::Source),
            }
        }
    }
}

impl Tunnel {
    /// `head` is the 101, which the client gets first.
    pub fn new(head: Bytes, mut upstream: Stream) -> Self {
        upstream.socket().on_close(OnClose::Reset);
        let open = |head| Direction::Open(Pump::new(head, Framing::UntilClose));
        Self { upstream, to_client: open(head), to_upstream: open(Bytes::new()) }
    }

    /// Ready when both sides have closed or one has broken. The upstream is the source, and the
    /// client is the sink.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        client: &mut Stream,
    ) -> Poll<Result<(), Broken<io::Error>>> {
        let to_upstream = loop {
            match self.to_upstream.poll(cx, client, &mut self.upstream) {
                // What the upstream sent before it broke is still to be passed on.
                Poll::Ready(Err(Broken::Sink)) => self.to_upstream = Direction::Discarding,
                Poll::Ready(Err(Broken::Source(_))) => return Poll::Ready(Err(Broken::Sink)),
                polled => break polled,
            }
        };
        ready!(self.to_client.poll(cx, &mut self.upstream, client))?;
        if matches!(self.to_upstream, Direction::Discarding) {
            return Poll::Ready(Err(Broken::Source(io::ErrorKind::BrokenPipe.into())));
        }
        to_upstream
    }

    /// Ends it in order. Dropping it instead resets the upstream.
    pub fn close(mut self) {
        self.upstream.socket().on_close(OnClose::Fin);
    }
}
