//! The requests that an upstream has open, and those that wait for their turn under `max_in_flight`.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use crate::config::QueueLimits;
use crate::metrics::{Label, PerWorker, QueueExit, WorkerId};
use crate::rt::lock;

const NO_LIMIT: usize = usize::MAX;

/// One that ends looks at `queued`, and one that joins the queue then looks at the counts. Both are
/// sequentially consistent, so at least one of the two sees the other.
#[derive(Debug)]
pub(crate) struct Load {
    /// Those whose choice of upstream went by the total.
    in_flight: AtomicUsize,
    /// All others, which is usually all, so that no cache line passes between cores.
    by_worker: PerWorker<AtomicUsize>,
    limit: AtomicUsize,
    queued: AtomicUsize,
    queue: Mutex<Queue>,
    exits: [AtomicU64; QueueExit::ALL.len()],
    micros_waited: AtomicU64,
}

/// Where a request in flight is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CountedIn {
    Shared,
    Worker(WorkerId),
}

#[derive(Debug, Default)]
struct Queue {
    /// By order of arrival.
    waiting: BTreeMap<u64, oneshot::Sender<()>>,
    arrivals: u64,
}

/// A place in the queue. Dropping it gives the place up, or a turn that came too late to be seen.
struct Ticket<'a> {
    load: &'a Load,
    number: u64,
    turn: oneshot::Receiver<()>,
    since: Instant,
    exit: QueueExit,
}

impl Load {
    pub(super) fn new(workers: usize) -> Self {
        Self {
            by_worker: PerWorker::new(workers),
            in_flight: AtomicUsize::new(0),
            limit: AtomicUsize::new(NO_LIMIT),
            queued: AtomicUsize::new(0),
            queue: Mutex::default(),
            exits: Default::default(),
            micros_waited: AtomicU64::new(0),
        }
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight.load(Relaxed) + self.counted_by_workers()
    }

    fn counted_by_workers(&self) -> usize {
        self.by_worker.iter().map(|count| count.load(SeqCst)).sum()
    }

    #[inline]
    fn count(&self, counted_in: CountedIn) -> &AtomicUsize {
        match counted_in {
            CountedIn::Shared => &self.in_flight,
            CountedIn::Worker(worker) => self.by_worker.of(worker),
        }
    }

    pub fn queued(&self) -> usize {
        self.queued.load(Relaxed)
    }

    #[inline]
    pub fn limit(&self) -> Option<usize> {
        Some(self.limit.load(Relaxed)).filter(|&limit| limit != NO_LIMIT)
    }

    pub fn exits(&self, exit: QueueExit) -> u64 {
        self.exits[exit as usize].load(Relaxed)
    }

    pub fn time_waited(&self) -> Duration {
        Duration::from_micros(self.micros_waited.load(Relaxed))
    }

    pub(super) fn has_room(&self) -> bool {
        self.limit().is_none_or(|limit| self.queued() == 0 && self.in_flight() < limit)
    }

    pub fn tighten_limit(&self, limit: Option<usize>) {
        self.limit.fetch_min(limit.unwrap_or(NO_LIMIT), SeqCst);
    }

    pub fn set_limit(&self, limit: Option<usize>) {
        self.limit.store(limit.unwrap_or(NO_LIMIT), SeqCst);
        self.admit(&mut lock(&self.queue));
    }

    /// Counts one more in flight, unless there are `cap` already or it would have to wait. Without
    /// a limit or a cap it is counted in `counted_in`.
    #[inline]
    pub(super) fn try_begin(&self, cap: Option<usize>, counted_in: CountedIn) -> Option<CountedIn> {
        match (self.limit(), cap) {
            (None, None) => {
                self.count(counted_in).fetch_add(1, SeqCst);
                Some(counted_in)
            }
            (limit, cap) => {
                let most = limit.unwrap_or(NO_LIMIT).min(cap.unwrap_or(NO_LIMIT));
                (self.queued() == 0 && self.begin_below(most)).then_some(CountedIn::Shared)
            }
        }
    }

    fn begin_below(&self, most: usize) -> bool {
        // Those that began before a reload set the limit.
        let most = most.saturating_sub(self.counted_by_workers());
        self.in_flight
            .fetch_update(SeqCst, SeqCst, |count| (count < most).then_some(count + 1))
            .is_ok()
    }

    #[inline]
    pub(super) fn end(&self, counted_in: CountedIn) {
        self.count(counted_in).fetch_sub(1, SeqCst);
        if self.queued.load(SeqCst) > 0 {
            self.admit(&mut lock(&self.queue));
        }
    }

    /// Gives whatever room there is to the first in line.
    #[cold]
    fn admit(&self, queue: &mut Queue) {
        while let Some(first) = queue.waiting.first_entry()
            && self.begin_below(self.limit.load(SeqCst))
        {
            // A ticket takes itself out of the queue before it drops its receiver.
            let _ = first.remove().send(());
        }
        self.queued.store(queue.waiting.len(), SeqCst);
    }

    /// After `Admitted`, the caller is counted as in flight. It leaves when `moved` is ready.
    pub(super) async fn wait(&self, limits: QueueLimits, moved: impl Future) -> QueueExit {
        let Some(mut ticket) = self.join(limits.size) else {
            self.exits[QueueExit::Full as usize].fetch_add(1, Relaxed);
            return QueueExit::Full;
        };
        ticket.exit = tokio::select! {
            biased;
            _ = moved => QueueExit::Moved,
            _ = &mut ticket.turn => QueueExit::Admitted,
            () = sleep(limits.timeout) => QueueExit::Timeout,
        };
        ticket.exit
    }

    fn join(&self, size: usize) -> Option<Ticket<'_>> {
        let (sender, turn) = oneshot::channel();
        let mut queue = lock(&self.queue);
        let number = queue.arrivals;
        queue.arrivals += 1;
        queue.waiting.insert(number, sender);
        self.queued.store(queue.waiting.len(), SeqCst);
        self.admit(&mut queue);
        if queue.waiting.len() > size && queue.waiting.remove(&number).is_some() {
            self.queued.store(queue.waiting.len(), SeqCst);
            return None;
        }
        Some(Ticket { load: self, number, turn, since: Instant::now(), exit: QueueExit::Left })
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let load = self.load;
        let mut queue = lock(&load.queue);
        queue.waiting.remove(&self.number);
        if self.turn.try_recv().is_ok() {
            load.in_flight.fetch_sub(1, SeqCst);
        }
        load.admit(&mut queue);
        load.exits[self.exit as usize].fetch_add(1, Relaxed);
        load.micros_waited.fetch_add(self.since.elapsed().as_micros() as u64, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use futures_util::FutureExt;

    use super::*;

    const LIMITS: QueueLimits = QueueLimits { size: 10, timeout: Duration::from_secs(60) };

    #[tokio::test(start_paused = true)]
    async fn a_turn_that_is_never_seen_passes_to_the_next() {
        let load = Load::new(1);
        load.set_limit(Some(1));
        assert!(load.try_begin(None, CountedIn::Shared).is_some());
        let (mut first, mut second) = (
            Box::pin(load.wait(LIMITS, pending::<()>())),
            Box::pin(load.wait(LIMITS, pending::<()>())),
        );
        assert_eq!(((&mut first).now_or_never(), (&mut second).now_or_never()), (None, None));
        load.end(CountedIn::Shared);
        assert!(load.try_begin(None, CountedIn::Shared).is_none());
        drop(first);
        assert_eq!(second.now_or_never(), Some(QueueExit::Admitted));
        assert_eq!((load.in_flight(), load.queued(), load.exits(QueueExit::Left)), (1, 0, 1));
    }

    #[tokio::test(start_paused = true)]
    async fn a_new_limit_counts_the_requests_that_each_worker_already_has() {
        let (load, own) = (Load::new(2), [0, 1].map(|id| CountedIn::Worker(WorkerId(id))));
        assert_eq!(own.map(|counted_in| load.try_begin(None, counted_in)), own.map(Some));
        assert_eq!((load.in_flight(), load.in_flight.load(SeqCst)), (2, 0));
        load.set_limit(Some(2));
        assert_eq!(load.try_begin(None, own[0]), None);
        let mut waiting = Box::pin(load.wait(LIMITS, pending::<()>()));
        assert_eq!((&mut waiting).now_or_never(), None);
        load.end(own[1]);
        assert_eq!(waiting.now_or_never(), Some(QueueExit::Admitted));
        assert_eq!(load.in_flight(), 2);
    }

    #[test]
    fn threads_never_pass_the_limit_or_miss_a_turn() {
        let (load, inside) = (Load::new(1), AtomicUsize::new(0));
        load.set_limit(Some(2));
        let work = || async {
            for _ in 0..5000 {
                assert!(
                    load.try_begin(None, CountedIn::Shared).is_some()
                        || load.wait(LIMITS, pending::<()>()).await == QueueExit::Admitted
                );
                assert!(inside.fetch_add(1, SeqCst) < 2);
                std::thread::yield_now();
                inside.fetch_sub(1, SeqCst);
                load.end(CountedIn::Shared);
            }
        };
        std::thread::scope(|scope| {
            for _ in 0..6 {
                scope.spawn(|| crate::rt::runtime().unwrap().block_on(work()));
            }
        });
        assert_eq!((load.in_flight(), load.queued()), (0, 0));
        assert!(load.exits(QueueExit::Admitted) > 0);
    }
}
