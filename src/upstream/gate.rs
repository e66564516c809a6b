//! The waker of an HTTP/1 connection that has no task of its own.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::task::{Wake, Waker};

use atomic_waker::AtomicWaker;

/// Notes that the connection needs polling, and tells the request's task only if that is waiting.
///
/// hyper's halves wake each other through channels several times a request. Here both are polled
/// by one task, so passing those wake-ups on would reschedule it for nothing.
#[derive(Default)]
pub(super) struct Gate {
    woken: AtomicBool,
    task: AtomicWaker,
}

impl Gate {
    /// Wake-ups are only noted from here on.
    pub fn hold(&self) {
        self.task.take();
    }

    /// Passes the next wake-up to `task`. False if one has come already.
    pub fn wait(&self, task: &Waker) -> bool {
        self.task.register(task);
        !self.is_woken()
    }

    pub fn mark(&self) {
        self.woken.store(true, Release);
    }

    pub fn is_woken(&self) -> bool {
        self.woken.load(Acquire)
    }

    pub fn take_woken(&self) -> bool {
        self.is_woken() && self.woken.swap(false, Acquire)
    }
}

impl Wake for Gate {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.mark();
        self.task.wake();
    }
}

/// The waker that the socket gets for reading. It tells the socket's wake-ups from the rest, so
/// that the socket is not asked again until it has something.
pub(super) struct Doorbell {
    pub rung: AtomicBool,
    pub gate: Arc<Gate>,
}

impl Wake for Doorbell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.rung.store(true, Release);
        self.gate.wake_by_ref();
    }
}
