//! Both directions of a connection that has switched protocols.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::AsyncWrite;
use tokio::time::{Sleep, sleep};

use super::cutoff::Cutoff;
use super::pump::Pump;
use super::reader::BodyReader;
use super::source::{Broken, Framing, Polled, Source};
use crate::rt::{OnClose, Stream};

/// After a cutoff, how long the client has to pass the news to the upstream, and that to close.
const FAREWELL_TIME: Duration = Duration::from_secs(3);

pub(crate) struct Tunnel {
    upstream: Stream,
    /// Of what goes to the client.
    cutoff: Option<Box<Cutoff>>,
    to_client: Direction,
    to_upstream: Direction,
}

enum Direction {
    Open(Pump<io::Error>),
    PassingFin,
    Closed,
    /// The sink has failed. The source is still read, or it might never get to reading itself.
    Discarding,
    /// The sink has had its farewell, and nothing may follow that.
    CutOff(Pin<Box<Sleep>>),
}

struct Unframed<'a>(&'a mut Stream, Option<&'a mut Cutoff>);

impl Source for Unframed<'_> {
    type Error = io::Error;

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled<io::Error> {
        match &mut self.1 {
            Some(cutoff) => cutoff.poll_frame(cx, &mut Unframed(self.0, None)),
            None => BodyReader::new(Framing::UntilClose).poll_frame(cx, self.0),
        }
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
        mut cutoff: Option<&mut Cutoff>,
    ) -> Poll<Result<(), Broken<io::Error>>> {
        loop {
            *self = match self {
                Self::Open(pump) => {
                    ready!(pump.poll(cx, &mut Unframed(source, cutoff.as_deref_mut()), sink))?;
                    match &cutoff {
                        Some(cutoff) if cutoff.is_over() => {
                            Self::CutOff(Box::pin(sleep(FAREWELL_TIME)))
                        }
                        _ => Self::PassingFin,
                    }
                }
                Self::PassingFin => {
                    // It fails only if the sink has gone, which the other direction finds out.
                    let _ = ready!(Pin::new(&mut *sink).poll_shutdown(cx));
                    Self::Closed
                }
                Self::Closed => return Poll::Ready(Ok(())),
                Self::Discarding => return source.poll_discard(cx).map_err(Broken::Source),
                Self::CutOff(_) if source.poll_discard(cx).is_ready() => {
                    return Poll::Ready(Ok(()));
                }
                Self::CutOff(time) => return time.as_mut().poll(cx).map(Ok),
            }
        }
    }
}

impl Tunnel {
    /// `head` is the 101, which the client gets first.
    pub fn new(head: Vec<u8>, mut upstream: Stream, cutoff: Option<Box<Cutoff>>) -> Self {
        upstream.socket().on_close(OnClose::Reset);
        let open = |head| Direction::Open(Pump::new(head, Framing::UntilClose));
        Self { upstream, cutoff, to_client: open(head), to_upstream: open(Vec::new()) }
    }

    /// Ready when both sides have closed or one has broken. The upstream is the source, and the
    /// client is the sink.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        client: &mut Stream,
    ) -> Poll<Result<(), Broken<io::Error>>> {
        let to_upstream = loop {
            match self.to_upstream.poll(cx, client, &mut self.upstream, None) {
                // What the upstream sent before it broke is still to be passed on.
                Poll::Ready(Err(Broken::Sink)) => self.to_upstream = Direction::Discarding,
                Poll::Ready(Err(Broken::Source(_))) => return Poll::Ready(Err(Broken::Sink)),
                polled => break polled,
            }
        };
        ready!(self.to_client.poll(cx, &mut self.upstream, client, self.cutoff.as_deref_mut()))?;
        if self.is_cut_off() {
            return Poll::Ready(Ok(()));
        }
        if matches!(self.to_upstream, Direction::Discarding) {
            return Poll::Ready(Err(Broken::Source(io::ErrorKind::BrokenPipe.into())));
        }
        to_upstream
    }

    pub fn is_cut_off(&self) -> bool {
        matches!(self.to_client, Direction::CutOff(_))
    }

    /// Ends it in order. Dropping it instead resets the upstream.
    pub fn close(mut self) {
        self.upstream.socket().on_close(OnClose::Fin);
    }
}
