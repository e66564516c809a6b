//! Counters with a single writer.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct WorkerId(pub usize);

/// Written by one thread, read by any.
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A `T` for each worker, made on first use: with many upstreams and workers, most never are.
#[derive(Debug)]
pub(crate) struct PerWorker<T>(Box<[OnceLock<Box<OwnLine<T>>>]>);

#[derive(Debug, Default)]
#[repr(align(64))]
struct OwnLine<T>(T);

impl<T: Default> PerWorker<T> {
    pub fn new(workers: usize) -> Self {
        Self((0..workers).map(|_| OnceLock::new()).collect())
    }

    #[inline]
    pub fn of(&self, worker: WorkerId) -> &T {
        &self.0[worker.0].get_or_init(Box::default).0
    }

    pub fn workers(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().filter_map(OnceLock::get).map(|line| &line.0)
    }

    pub fn sum(&self, counter: impl Fn(&T) -> &Counter) -> u64 {
        self.iter().map(|counts| counter(counts).get()).sum()
    }
}
