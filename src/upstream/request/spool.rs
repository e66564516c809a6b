//! A whole request body, held so that it can be sent to several upstreams.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::{FutureExt, LocalBoxFuture};
use http::HeaderMap;
use hyper::body::Frame;

use crate::rt::run_blocking;
use crate::transfer::Polled;
use crate::upstream::failure::{Cause, Delivery, Failure};

/// A body this large goes to a file, a block at a time.
const BLOCK_BYTES: usize = 128 << 10;

#[derive(Default)]
pub(crate) struct Spool {
    /// Has no name, so it goes when it is closed, even after a crash.
    file: Option<Arc<File>>,
    /// What follows the part in the file.
    tail: Bytes,
    pub length: u64,
    pub trailers: Option<HeaderMap>,
}

fn disk_failure(error: &io::Error) -> Failure {
    Failure::new(Cause::Shortage, Delivery::Sent).because(error)
}

impl Spool {
    /// Holds all the frames that `next` gives.
    pub(super) async fn fill(
        mut next: impl AsyncFnMut() -> Option<Result<Frame<Bytes>, Failure>>,
    ) -> Result<Self, Failure> {
        let (mut spool, mut block) = (Self::default(), Vec::new());
        while let Some(frame) = next().await {
            match frame?.into_data() {
                Ok(data) => {
                    spool.length += data.len() as u64;
                    block.extend_from_slice(&data);
                }
                Err(other) => spool.trailers = other.into_trailers().ok(),
            }
            if block.len() >= BLOCK_BYTES {
                let full = std::mem::take(&mut block);
                spool.append(full).await.map_err(|error| disk_failure(&error))?;
            }
        }
        spool.tail = block.into();
        Ok(spool)
    }

    async fn append(&mut self, block: Vec<u8>) -> io::Result<()> {
        let file = self.file.take();
        let written = run_blocking(move || {
            let file = file.map_or_else(|| tempfile::tempfile().map(Arc::new), Ok)?;
            (&*file).write_all(&block).map(|()| file)
        });
        self.file = Some(written.await?);
        Ok(())
    }
}

/// One pass over a spool.
pub(super) struct Playback {
    spool: Rc<Spool>,
    offset: u64,
    reading: Option<LocalBoxFuture<'static, io::Result<Bytes>>>,
}

impl Playback {
    pub fn new(spool: Rc<Spool>) -> Self {
        Self { spool, offset: 0, reading: None }
    }

    pub fn rewind(&mut self) {
        (self.offset, self.reading) = (0, None);
    }

    pub fn is_at_end(&self) -> bool {
        self.offset == self.spool.length && self.spool.trailers.is_none()
    }

    /// Must not be polled again after it has given trailers.
    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled<Failure> {
        let (spool, offset) = (&self.spool, self.offset);
        let in_file = (spool.length - spool.tail.len() as u64).saturating_sub(offset);
        let data = match &spool.file {
            _ if offset == spool.length => {
                return Poll::Ready(spool.trailers.clone().map(Frame::trailers).map(Ok));
            }
            Some(file) if in_file > 0 => {
                let reading = self.reading.get_or_insert_with(|| {
                    let (file, mut block) =
                        (file.clone(), vec![0; in_file.min(BLOCK_BYTES as u64) as usize]);
                    run_blocking(move || {
                        file.read_exact_at(&mut block, offset).map(|()| block.into())
                    })
                    .boxed_local()
                });
                let read = ready!(reading.as_mut().poll(cx));
                self.reading = None;
                read.map_err(|error| disk_failure(&error))?
            }
            _ => spool.tail.clone(),
        };
        self.offset += data.len() as u64;
        Poll::Ready(Some(Ok(Frame::data(data))))
    }
}
