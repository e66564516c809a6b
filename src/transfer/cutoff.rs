//! Ending a long stream early, at a boundary.

use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{FutureExt, LocalBoxFuture};
use hyper::body::Frame;

use super::boundaries::Boundaries;
use super::source::{Polled, Source};

pub(crate) struct Cutoff {
    boundaries: Boundaries,
    stage: Stage,
    /// Takes the place of the rest.
    farewell: Option<Frame<Bytes>>,
}

enum Stage {
    Waiting(LocalBoxFuture<'static, ()>),
    /// Its time has come, and what is on its way goes on to a boundary.
    Due,
    /// That may have been the last message, with the stream's own end just behind it.
    Lingering(LocalBoxFuture<'static, ()>),
    /// It ends at the next boundary.
    Final,
    Reached,
    Over,
}

impl Cutoff {
    pub const LINGER: Duration = Duration::from_millis(50);

    pub fn new(
        boundaries: Boundaries,
        due: impl Future<Output = ()> + 'static,
        farewell: Option<Frame<Bytes>>,
    ) -> Box<Self> {
        Box::new(Self { boundaries, stage: Stage::Waiting(due.boxed_local()), farewell })
    }

    /// True once it has ended the stream.
    pub fn is_over(&self) -> bool {
        matches!(self.stage, Stage::Over)
    }

    /// The frames of `source`, which must be all that it has ever given, until the cutoff.
    pub fn poll_frame<S: Source>(
        &mut self,
        cx: &mut Context<'_>,
        source: &mut S,
    ) -> Polled<S::Error> {
        self.advance(cx);
        let is_final = matches!(self.stage, Stage::Final);
        if !matches!(self.stage, Stage::Reached | Stage::Over) {
            match source.poll_frame(cx) {
                Poll::Pending if is_final && self.boundaries.is_at_one() => {}
                Poll::Ready(Some(Ok(mut frame))) => {
                    if let Some(data) = frame.data_mut()
                        && let Some(boundary) = self.boundaries.advance(data)
                        && !source.is_at_end()
                    {
                        if is_final {
                            data.truncate(boundary);
                            self.stage = Stage::Reached;
                        } else if matches!(self.stage, Stage::Due) {
                            self.linger();
                        }
                    }
                    return Poll::Ready(Some(Ok(frame)));
                }
                polled => return polled,
            }
        }
        self.stage = Stage::Over;
        Poll::Ready(self.farewell.take().map(Ok))
    }

    fn advance(&mut self, cx: &mut Context<'_>) {
        if let Stage::Waiting(due) = &mut self.stage
            && due.poll_unpin(cx).is_ready()
        {
            self.stage = Stage::Due;
        }
        if matches!(self.stage, Stage::Due) && self.boundaries.is_at_one() {
            self.linger();
        }
        if let Stage::Lingering(time) = &mut self.stage
            && time.poll_unpin(cx).is_ready()
        {
            self.stage = Stage::Final;
        }
    }

    fn linger(&mut self) {
        self.stage = Stage::Lingering(tokio::time::sleep(Self::LINGER).boxed_local());
    }
}
