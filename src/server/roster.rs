//! A worker's connections, and the coarse clock that they share.

use std::cell::{Cell, RefCell};
use std::task::Waker;
use std::time::Duration;

use slab::Slab;
use tokio::sync::Notify;

/// The precision of clients' timeouts, and how long a connection is quiet before it is parked.
const TICK: Duration = Duration::from_millis(200);

/// An active connection asks to be woken at the next tick, so it needs no timer of its own.
#[derive(Default)]
pub(super) struct Roster {
    wakers: RefCell<Slab<Waker>>,
    due: RefCell<Vec<Seat>>,
    tick: Cell<Tick>,
    booked: Notify,
}

#[derive(Clone, Copy)]
pub(super) struct Seat(usize);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Tick(u32);

impl Roster {
    pub fn enrol(&self, waker: &Waker) -> Seat {
        Seat(self.wakers.borrow_mut().insert(waker.clone()))
    }

    pub fn leave(&self, seat: Seat) {
        self.wakers.borrow_mut().try_remove(seat.0);
    }

    #[inline]
    pub fn tick(&self) -> Tick {
        self.tick.get()
    }

    /// Wakes `seat` when the tick that this returns is over.
    pub fn book(&self, seat: Seat) -> Tick {
        let mut due = self.due.borrow_mut();
        if due.is_empty() {
            self.booked.notify_one();
        }
        due.push(seat);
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
            self.booked.notified().await;
            tokio::time::sleep(TICK).await;
            self.advance();
            // A seat may have changed hands since it was booked, which costs one idle poll.
            let (wakers, due) = (self.wakers.borrow(), self.due.take());
            due.iter().filter_map(|seat| wakers.get(seat.0)).for_each(Waker::wake_by_ref);
        }
    }
}
