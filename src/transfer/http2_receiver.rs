//! Reading the body of an HTTP/2 stream.
//!
//! Frames are taken from h2 as they arrive, whether or not anyone wants them yet. Left there, each
//! small one would keep a whole read buffer alive. The stream's window bounds what is held here,
//! since it reopens only when the bytes are passed on.

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use h2::{Reason, RecvStream};
use http::HeaderMap;
use hyper::body::Frame;

use super::source::{Polled, Source};
use crate::rt::{Task, wake};

pub(crate) struct Http2Receiver {
    buffer: Rc<RefCell<Buffer>>,
    _filling: Option<Task>,
}

struct Buffer {
    stream: RecvStream,
    data: Vec<u8>,
    /// The trailers, or why the body broke off.
    end: Option<Result<Option<HeaderMap>, h2::Error>>,
    reader: Option<Waker>,
}

impl Buffer {
    /// Ready at the end of the stream.
    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let end = loop {
            match ready!(self.stream.poll_data(cx)) {
                Some(Ok(data)) => self.data.extend_from_slice(&data),
                Some(Err(error)) => break Err(error),
                None => break ready!(self.stream.poll_trailers(cx)),
            }
            wake(self.reader.take());
        };
        self.end_with(end);
        Poll::Ready(())
    }

    fn end_with(&mut self, end: Result<Option<HeaderMap>, h2::Error>) {
        self.end = Some(end);
        wake(self.reader.take());
    }
}

impl Http2Receiver {
    /// If `cut` ends before the body does, the body has broken off.
    pub fn new(stream: RecvStream, cut: impl Future<Output = ()> + 'static) -> Self {
        let mut buffer = Buffer { stream, data: Vec::new(), end: None, reader: None };
        let is_open = buffer.poll_fill(&mut Context::from_waker(Waker::noop())).is_pending();
        let buffer = Rc::new(RefCell::new(buffer));
        let filling = is_open.then(|| buffer.clone()).map(|buffer| {
            Task::spawn(async move {
                tokio::select! {
                    biased;
                    () = poll_fn(|cx| buffer.borrow_mut().poll_fill(cx)) => {}
                    () = cut => buffer.borrow_mut().end_with(Err(Reason::CANCEL.into())),
                }
            })
        });
        Self { buffer, _filling: filling }
    }

    /// How much is left to read, if all of it has arrived.
    pub fn whole_length(&self) -> Option<u64> {
        let buffer = self.buffer.borrow();
        buffer.end.as_ref().map(|_| buffer.data.len() as u64)
    }
}

impl Source for Http2Receiver {
    type Error = h2::Error;

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled<h2::Error> {
        let buffer = &mut *self.buffer.borrow_mut();
        if !buffer.data.is_empty() {
            let data = std::mem::take(&mut buffer.data);
            let _ = buffer.stream.flow_control().release_capacity(data.len());
            return Poll::Ready(Some(Ok(Frame::data(data.into()))));
        }
        let Some(end) = &mut buffer.end else {
            buffer.reader = Some(cx.waker().clone());
            return Poll::Pending;
        };
        Poll::Ready(
            std::mem::replace(end, Ok(None)).transpose().map(|end| end.map(Frame::trailers)),
        )
    }

    fn is_at_end(&self) -> bool {
        let buffer = self.buffer.borrow();
        buffer.data.is_empty() && matches!(buffer.end, Some(Ok(None)))
    }
}
