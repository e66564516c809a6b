//! Keeping shared state alive for a request, without a write that other cores would see.

use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use crate::metrics::WorkerId;

/// An `Arc`, with a [`Handle`] for each worker that has asked for one.
#[derive(Debug)]
pub(crate) struct Handles<T> {
    shared: Arc<T>,
    by_worker: Box<[OnceLock<Handle<T>>]>,
}

/// Its copies are counted on a cache line that only its worker uses.
#[derive(Debug)]
pub(crate) struct Handle<T>(Arc<OwnLine<T>>);

#[derive(Debug)]
#[repr(align(64))]
struct OwnLine<T>(Arc<T>);

impl<T> Handles<T> {
    pub fn new(shared: Arc<T>, workers: usize) -> Self {
        Self { shared, by_worker: (0..workers).map(|_| OnceLock::new()).collect() }
    }

    #[inline]
    pub fn of(&self, worker: WorkerId) -> Handle<T> {
        self.by_worker[worker.0]
            .get_or_init(|| Handle(Arc::new(OwnLine(self.shared.clone()))))
            .clone()
    }
}

impl<T> Clone for Handle<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Deref for Handles<T> {
    type Target = Arc<T>;

    fn deref(&self) -> &Arc<T> {
        &self.shared
    }
}

impl<T> Deref for Handle<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_worker_counts_once_and_its_handle_outlives_the_rest() {
        let shared = Arc::new(7);
        let handles = Handles::new(shared.clone(), 3);
        let taken: Vec<_> = (0..100).map(|request| handles.of(WorkerId(request % 2))).collect();
        assert_eq!(Arc::strong_count(&shared), 2 + 2);
        drop(handles);
        assert_eq!(*taken[99], 7);
        drop(taken);
        assert_eq!(Arc::strong_count(&shared), 1);
    }
}
