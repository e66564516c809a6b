//! The body of an upstream's response, and the upload that may still be going beside it.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::Instant;

use super::attempt::Attempt;
use super::failure::{Blame, Cause, Delivery, Failure};
use super::http1::Http1Body;
use super::http2::Http2Body;
use super::request::Upload;
use crate::config::Timeouts;
use crate::rt::{Alarm, Pipe, Stream, Task};
use crate::transfer::{Polled, Source};

const SKIM_BYTES: usize = 64 << 10;
/// An upstream that was kept waiting for this long may have given up on the client.
const HELD_BACK: Duration = Duration::from_millis(250);

/// Dropping it abandons the exchange.
pub(crate) struct UpstreamBody {
    connection: Connection,
    /// The whole body's, if it is known.
    pub length: Option<u64>,
    /// An upload that was still being sent when the response began, and the task that does so.
    uploading: Option<(Upload, Task)>,
    pub timeouts: Timeouts,
    activity: Activity,
    /// How far a failure from here on is the upstream's.
    blame: Blame,
    alarm: Alarm,
}

pub(super) enum Connection {
    Http1(Http1Body),
    Http2(Http2Body),
}

#[derive(Clone, Copy)]
enum Activity {
    None,
    ReadAt(Instant),
    WaitingSince(Instant),
}

impl UpstreamBody {
    pub(super) fn new(
        connection: Connection,
        length: Option<u64>,
        uploading: Option<Task>,
        attempt: &Attempt<'_>,
    ) -> Self {
        let uploading = uploading.and_then(|task| Some((attempt.body.upload()?.clone(), task)));
        if let Some((upload, _)) = &uploading {
            upload.stop_keeping();
        }
        let (timeouts, activity, blame) = (*attempt.timeouts, Activity::None, Blame::Full);
        Self { connection, length, uploading, timeouts, activity, blame, alarm: Alarm::default() }
    }

    /// The connection, after a 101.
    pub fn take_stream(&mut self) -> Option<Stream> {
        match &mut self.connection {
            Connection::Http1(body) => body.take_stream(),
            Connection::Http2(_) => None,
        }
    }

    /// Reads and drops a short body, so that the connection ends cleanly or is used again.
    pub async fn skim(&mut self) {
        let mut read = 0;
        while read <= SKIM_BYTES
            && let Some(Ok(frame)) = poll_fn(|cx| self.poll_frame(cx)).await
            && let Some(data) = frame.data_ref()
        {
            read += data.len();
        }
    }

    pub fn is_uploading(&self) -> bool {
        self.uploading
            .as_ref()
            .is_some_and(|(upload, task)| !upload.awaits_continue() && !task.is_finished())
    }

    /// Ready when the upload has all been sent, or has failed or stalled.
    pub fn poll_upload(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some((upload, task)) = &mut self.uploading
            && Pin::new(task).poll(cx).is_pending()
        {
            ready!(self.alarm.poll_until(upload.watch(self.timeouts.idle, cx.waker()).0, cx));
        }
        self.uploading = None;
        Poll::Ready(())
    }

    fn note_demand(&mut self) {
        if matches!(self.activity, Activity::ReadAt(at) if at.elapsed() >= HELD_BACK) {
            self.blame = Blame::None;
        }
    }

    fn note_read(&mut self) {
        self.activity =
            if self.is_at_end() { Activity::None } else { Activity::ReadAt(Instant::now()) };
    }

    /// Ready when neither direction has moved for too long, or the upload has failed.
    fn poll_silence(&mut self, cx: &mut Context<'_>) -> Poll<Failure> {
        let mut since = match self.activity {
            Activity::WaitingSince(since) => since,
            Activity::None | Activity::ReadAt(_) => Instant::now(),
        };
        self.activity = Activity::WaitingSince(since);
        let mut cause = Cause::Timeout;
        if let Some((upload, _)) = &self.uploading {
            if let Some(failure) = upload.failure() {
                return Poll::Ready(failure);
            }
            (since, cause) =
                (since.max(upload.last_moved()), upload.watch(self.timeouts.idle, cx.waker()).1);
        }
        ready!(self.alarm.poll_until(since + self.timeouts.idle, cx));
        // Several event streams may well fall silent together on a healthy upstream.
        Poll::Ready(Failure::new(cause, Delivery::Responded).blamed(Blame::Counted))
    }
}

impl Source for UpstreamBody {
    type Error = Failure;

    #[inline]
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled<Failure> {
        self.note_demand();
        let polled = match &mut self.connection {
            Connection::Http1(body) => body.poll_frame(cx),
            Connection::Http2(body) => body.poll_frame(cx),
        };
        let failure = match (polled, &self.uploading) {
            (Poll::Pending, _) => ready!(self.poll_silence(cx)),
            (Poll::Ready(Some(Err(failure))), Some((upload, _))) => upload.explain(failure),
            (Poll::Ready(Some(Err(failure))), None) => failure,
            (frame, _) => {
                self.note_read();
                return frame;
            }
        };
        Poll::Ready(Some(Err(failure.blamed(self.blame))))
    }

    fn is_at_end(&self) -> bool {
        match &self.connection {
            Connection::Http1(body) => body.is_at_end(),
            Connection::Http2(body) => body.is_at_end(),
        }
    }

    #[inline]
    fn splice(&mut self) -> Option<Pipe> {
        let Connection::Http1(body) = &mut self.connection else { return None };
        let pipe = body.splice()?;
        self.note_demand();
        self.note_read();
        Some(pipe)
    }
}
