//! What has been read from a source to be looked at, and must be passed on before the rest.

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::Frame;

type Next<E> = Option<Result<Frame<Bytes>, E>>;

pub(crate) struct ReadAhead<E> {
    pub data: Bytes,
    /// How the source ended, if it did. It must not be polled again.
    end: Option<Result<Option<HeaderMap>, E>>,
}

impl<E> Default for ReadAhead<E> {
    fn default() -> Self {
        Self { data: Bytes::new(), end: None }
    }
}

impl<E> ReadAhead<E> {
    /// Gives back the data in what a source gave, or else keeps it as the source's end.
    pub fn sort(&mut self, next: Next<E>) -> Option<Bytes> {
        self.end = Some(match next.map(|frame| Ok(frame?.into_data())) {
            Some(Ok(Ok(data))) => return Some(data),
            Some(Ok(Err(frame))) => Ok(frame.into_trailers().ok()),
            Some(Err(error)) => Err(error),
            None => Ok(None),
        });
        None
    }

    /// `None` if it is the source's turn.
    pub fn next(&mut self) -> Option<Next<E>> {
        if !self.data.is_empty() {
            return Some(Some(Ok(Frame::data(std::mem::take(&mut self.data)))));
        }
        let end = std::mem::replace(self.end.as_mut()?, Ok(None));
        Some(end.transpose().map(|end| end.map(Frame::trailers)))
    }

    /// `None` if that is for the source to say.
    pub fn is_at_end(&self) -> Option<bool> {
        match &self.end {
            _ if !self.data.is_empty() => Some(false),
            end => end.as_ref().map(|end| matches!(end, Ok(None))),
        }
    }
}
