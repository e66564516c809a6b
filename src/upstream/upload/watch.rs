//! An upload's progress, as others see it.

use std::cell::Cell;
use std::rc::Rc;

/// Tells the client's connection whether the body was read, without keeping the body alive.
#[derive(Clone, Default)]
pub(crate) struct UploadWatch(pub(super) Rc<Progress>);

#[derive(Default)]
pub(super) struct Progress {
    pub complete: Cell<bool>,
    pub received: Cell<u64>,
}

impl UploadWatch {
    pub fn is_complete(&self) -> bool {
        self.0.complete.get()
    }

    pub fn received(&self) -> u64 {
        self.0.received.get()
    }
}
