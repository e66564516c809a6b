//! The body of an upstream's response, and the upload that may still be going beside it.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, timeout};

use super::attempt::Attempt;
use super::failure::{Blame, Cause, Delivery, Failure};
use super::http1::Http1Body;
use super::http2::Http2Body;
use super::request::Upload;
use crate::config::Timeouts;
use crate::rt::{Alarm, Pipe, Stream, Task};
use crate::transfer::{Polled, ReadAhead, Source};

const SKIM_BYTES: usize = 64 << 10;
const GATHER_BYTES: usize = 16 << 10;
const GATHER_TIME: Duration = Duration::from_secs(1);
/// An upstream that was kept waiting for this long may have given up on the client.
const HELD_BACK: Duration = Duration::from_millis(250);

/// The body is boxed because a response is moved many times on its way.
pub(crate) type UpstreamResponse = http::Response<Box<UpstreamBody>>;

/// Dropping it abandons the exchange.
pub(crate) struct UpstreamBody {
    connection: Connection,
    read_ahead: Option<Box<ReadAhead<Failure>>>,
    /// What is left of it, if that is known.
    pub length: Option<u64>,
    /// An upload that was still being sent when the response began, and the task that does so.
    uploading: Option<(Upload, Task)>,
    pub idle_timeout: Duration,
    pub tunnel_timeout: Option<Duration>,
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
    ) -> Box<Self> {
        let uploading = uploading.and_then(|task| Some((attempt.body.upload()?.clone(), task)));
        if let Some((upload, _)) = &uploading {
            upload.stop_keeping();
        }
        let Timeouts { idle: idle_timeout, tunnel: tunnel_timeout, .. } = *attempt.timeouts;
        let (activity, blame, alarm) = (Activity::None, Blame::Full, Alarm::default());
        Box::new(Self {
            connection,
            read_ahead: None,
            length,
            uploading,
            idle_timeout,
            tunnel_timeout,
            activity,
            blame,
            alarm,
        })
    }

    /// The connection, after a 101.
    pub fn take_stream(&mut self) -> Option<Stream> {
        match &mut self.connection {
            Connection::Http1(body) => body.take_stream(),
            Connection::Http2(_) => None,
        }
    }

    /// Puts what has been read, or something in its place, before the rest.
    pub fn put_back(&mut self, read: ReadAhead<Failure>) {
        self.length = self.length.map(|left| left + read.data.len() as u64);
        self.read_ahead = Some(Box::new(read));
    }

    /// Waits a moment for a short body, so that it can be passed on in one piece.
    pub async fn gather(&mut self) {
        if self.read_ahead.is_some() {
            return;
        }
        let (mut read, mut data) = (ReadAhead::default(), Vec::new());
        let gathering = async {
            while data.len() < GATHER_BYTES
                && let Some(more) = read.sort(poll_fn(|cx| self.poll_frame(cx)).await)
            {
                data.extend_from_slice(&more);
            }
        };
        let _ = timeout(GATHER_TIME, gathering).await;
        read.data = data.into();
        self.put_back(read);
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

    /// Leaves the rest of the upload to another attempt.
    pub fn abandon_upload(&mut self) {
        self.uploading = None;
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
            ready!(self.alarm.poll_until(upload.watch(self.idle_timeout, cx.waker()).0, cx));
        }
        self.uploading = None;
        Poll::Ready(())
    }

    fn note_demand(&mut self) {
        if matches!(self.activity, Activity::ReadAt(at) if at.elapsed() >= HELD_BACK) {
            self.blame = Blame::None;
        }
    }

    fn note_read(&mut self, bytes: usize) {
        self.length = self.length.map(|left| left.saturating_sub(bytes as u64));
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
                (since.max(upload.last_moved()), upload.watch(self.idle_timeout, cx.waker()).1);
        }
        ready!(self.alarm.poll_until(since + self.idle_timeout, cx));
        // Several event streams may well fall silent together on a healthy upstream.
        Poll::Ready(Failure::new(cause, Delivery::Responded).blamed(Blame::Counted))
    }
}

impl Source for UpstreamBody {
    type Error = Failure;

    #[inline]
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled<Failure> {
        self.note_demand();
        let earlier = self.read_ahead.as_mut().and_then(|read| read.next());
        let polled = match (earlier, &mut self.connection) {
            (Some(earlier), _) => Poll::Ready(earlier),
            (None, Connection::Http1(body)) => body.poll_frame(cx),
            (None, Connection::Http2(body)) => body.poll_frame(cx),
        };
        let failure = match (polled, &self.uploading) {
            (Poll::Pending, _) => ready!(self.poll_silence(cx)),
            (Poll::Ready(None), _) => return Poll::Ready(None),
            (Poll::Ready(Some(Err(failure))), Some((upload, _))) => upload.explain(failure),
            (Poll::Ready(Some(Err(failure))), None) => failure,
            (Poll::Ready(Some(Ok(frame))), _) => {
                self.note_read(frame.data_ref().map_or(0, Bytes::len));
                return Poll::Ready(Some(Ok(frame)));
            }
        };
        Poll::Ready(Some(Err(failure.blamed(self.blame))))
    }

    fn is_at_end(&self) -> bool {
        match (self.read_ahead.as_ref().and_then(|read| read.is_at_end()), &self.connection) {
            (Some(is_at_end), _) => is_at_end,
            (None, Connection::Http1(body)) => body.is_at_end(),
            (None, Connection::Http2(body)) => body.is_at_end(),
        }
    }

    #[inline]
    fn splice(&mut self) -> Option<Pipe> {
        let Connection::Http1(body) = &mut self.connection else { return None };
        if self.read_ahead.as_ref().is_some_and(|read| read.is_at_end().is_some()) {
            return None;
        }
        let pipe = body.splice()?;
        self.note_demand();
        self.note_read(pipe.len());
        Some(pipe)
    }
}
