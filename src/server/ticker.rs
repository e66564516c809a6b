//! The coarse clock that a worker's connections share.

use std::cell::{Cell, RefCell};
use std::task::Waker;
use std::time::Duration;

use slab::Slab;
use tokio::sync::Notify;

/// The precision of clients' timeouts.
const TICK: Duration = Duration::from_millis(200);

/// An active connection asks to be woken at the next tick, so it needs no timer of its own.
#[derive(Default)]
pub(super) struct Ticker {
    wakers: RefCell<Slab<Waker>>,
    due: RefCell<Vec<Subscription>>,
    tick: Cell<Tick>,
    wanted: Notify,
}

#[derive(Clone, Copy)]
pub(super) struct Subscription(usize);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Tick(u32);

impl Ticker {
    pub fn subscribe(&self, waker: Waker) -> Subscription {
        Subscription(self.wakers.borrow_mut().insert(waker))
    }

    pub fn unsubscribe(&self, subscription: Subscription) {
        self.wakers.borrow_mut().try_remove(subscription.0);
    }

    #[inline]
    pub fn tick(&self) -> Tick {
        self.tick.get()
    }

    /// Wakes the subscriber when the tick that this returns is over.
    pub fn wake_after_tick(&self, subscription: Subscription) -> Tick {
        let mut due = self.due.borrow_mut();
        if due.is_empty() {
            self.wanted.notify_one();
        }
        due.push(subscription);
        self.tick()
    }

    fn advance(&self) {
        self.tick.update(|tick| Tick(tick.0.wrapping_add(1)));
    }

    pub fn wake_all(&self) {
        self.advance();
        self.wakers.borrow().iter().for_each(|(_, waker)| waker.wake_by_ref());
    }

    /// Ticks, but only while a connection is waiting for one.
    pub async fn run(&self) {
        loop {
            self.wanted.notified().await;
            tokio::time::sleep(TICK).await;
            self.advance();
            // A slot may have changed hands since it was asked for, which costs one idle poll.
            let (wakers, due) = (self.wakers.borrow(), self.due.take());
            due.iter()
                .filter_map(|subscription| wakers.get(subscription.0))
                .for_each(Waker::wake_by_ref);
        }
    }
}
