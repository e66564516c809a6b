//! What the requests on one thread share.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use crate::metrics::{WorkerCounts, WorkerId};
use crate::pool::{Live, Snapshot};
use crate::upstream::ConnectionPool;

pub(crate) struct Worker {
    pub id: WorkerId,
    pub live: Arc<Live>,
    pub connections: ConnectionPool,
    /// Requests in flight, including those whose client has gone.
    pub busy: Cell<usize>,
    snapshot: RefCell<Rc<LocalSnapshot>>,
}

/// Requests share this through an `Rc`, whose count no other core touches.
pub(crate) struct LocalSnapshot(Arc<Snapshot>);

impl std::ops::Deref for LocalSnapshot {
    type Target = Snapshot;

    fn deref(&self) -> &Snapshot {
        &self.0
    }
}

impl Worker {
    pub fn new(id: WorkerId, live: Arc<Live>) -> Self {
        let snapshot = RefCell::new(Rc::new(LocalSnapshot(live.snapshot.load_full())));
        Self { id, live, connections: ConnectionPool::default(), busy: Cell::new(0), snapshot }
    }

    /// The newest snapshot, for one lock-free load.
    pub fn snapshot(&self) -> Rc<LocalSnapshot> {
        let newest = self.live.snapshot.load();
        let mut held = self.snapshot.borrow_mut();
        if !Arc::ptr_eq(&newest, &held.0) {
            *held = Rc::new(LocalSnapshot(Arc::clone(&newest)));
        }
        held.clone()
    }

    pub fn counts(&self) -> &WorkerCounts {
        self.live.counts.of(self.id)
    }
}

/// Work that shutdown waits for, though no client may be waiting for it.
pub(super) struct Busy(pub Rc<Worker>);

impl Busy {
    pub fn new(worker: &Rc<Worker>) -> Self {
        worker.busy.update(|count| count + 1);
        Self(worker.clone())
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.busy.update(|count| count - 1);
    }
}
