//! A request's body, if it has one.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;

use super::source::UploadSource;
use super::spool::{Playback, Spool};
use super::upload::Upload;
use crate::transfer::{Http1Receiver, Http2Receiver, ReadAhead};
use crate::upstream::failure::Failure;

pub(crate) enum RequestBody {
    Empty,
    Streamed(Upload),
}

impl RequestBody {
    pub fn http1(body: Http1Receiver, length: Option<u64>) -> Self {
        Self::Streamed(Upload::new(length, UploadSource::Http1(body)))
    }

    pub fn http2(body: Http2Receiver, length: Option<u64>) -> Self {
        Self::Streamed(Upload::new(length, UploadSource::Http2(body)))
    }

    /// One of ringway's own.
    pub fn whole(data: Bytes) -> Self {
        let (length, mut all) = (data.len() as u64, ReadAhead::default());
        all.data = data;
        let source = UploadSource::Rewound(Box::new((all, UploadSource::Ended)));
        Self::Streamed(Upload::new(Some(length), source))
    }

    /// One upstream's copy.
    pub fn spooled(spool: &Rc<Spool>) -> Self {
        let length = spool.trailers.is_none().then_some(spool.length);
        if length == Some(0) {
            return Self::Empty;
        }
        Self::Streamed(Upload::new(length, UploadSource::Spool(Playback::new(spool.clone()))))
    }

    pub fn upload(&self) -> Option<&Upload> {
        match self {
            Self::Empty => None,
            Self::Streamed(upload) => Some(upload),
        }
    }

    /// The upload, if there is more of it to come.
    pub fn unfinished(&self) -> Option<&Upload> {
        self.upload().filter(|upload| !upload.is_complete())
    }

    /// True if another attempt would send the body whole.
    pub fn can_replay(&self) -> bool {
        self.upload().is_none_or(Upload::can_replay)
    }

    /// Reads the whole body, unless it is longer than `limit` or the client stalls.
    pub async fn spool(&self, limit: u64, idle: Duration) -> Result<Spool, Failure> {
        let Self::Streamed(upload) = self else { return Ok(Spool::default()) };
        upload.limit_size(limit)?;
        let mut reader = upload.reader(None);
        Spool::fill(async || reader.next(idle).await).await
    }
}
