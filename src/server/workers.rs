//! The worker threads, each with its own runtime and upstream connections.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};

use super::accept::Acceptor;
use super::admission_queue::AdmissionQueue;
use super::lifecycle::{self, Accepted};
use super::thread_state::ThreadState;
use super::ticker::Ticker;
use crate::listen::Handovers;
use crate::metrics::WorkerId;
use crate::pool::Live;
use crate::proxy::{Admission, Worker};
use crate::rt::{self, Pipe, Task, Throttle};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const DRAIN_POLL: Duration = Duration::from_millis(10);

/// Where a worker's connections come from.
enum Intake {
    Listen(Handovers, Vec<mpsc::UnboundedSender<Accepted>>, oneshot::Receiver<()>),
    Inbox(mpsc::UnboundedReceiver<Accepted>),
}

pub(crate) struct Workers {
    stop: oneshot::Sender<()>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    pub fn start(live: &Arc<Live>, listeners: Handovers) -> io::Result<Self> {
        let (stop, stopped) = oneshot::channel();
        let (senders, inboxes): (Vec<_>, Vec<_>) =
            (1..live.workers).map(|_| mpsc::unbounded_channel()).unzip();
        let first = Intake::Listen(listeners, senders, stopped);
        let intakes = [first].into_iter().chain(inboxes.into_iter().map(Intake::Inbox));
        let threads = intakes.enumerate().map(|(index, intake)| {
            let live = live.clone();
            rt::spawn_thread(format!("ringway-{index}"), move || {
                work(WorkerId(index), live, intake)
            })
        });
        Ok(Self { stop, threads: threads.collect::<io::Result<_>>()? })
    }

    /// Stops accepting, and waits for what is in flight up to `shutdown_timeout`.
    pub fn stop(self) {
        drop(self.stop);
        self.threads.into_iter().map(JoinHandle::join).for_each(drop::<thread::Result<()>>);
    }
}

async fn work(id: WorkerId, live: Arc<Live>, intake: Intake) {
    let state = Rc::new(ThreadState {
        worker: Rc::new(Worker::new(id, live)),
        ticker: Ticker::default(),
        admission: AdmissionQueue::default(),
        turned_away: 0.into(),
        proxy_header_log: Throttle::default(),
    });
    let (ticking, sweeping, admitting) = (state.clone(), state.clone(), state.clone());
    let _admitter = Task::spawn(async move { admitting.admission.run().await });
    let _batcher = Task::spawn(rt::batch_writes());
    let _ticker = Task::spawn(async move { ticking.ticker.run().await });
    let _sweeper = Task::spawn(async move { sweep(&sweeping.worker).await });
    let _closer = Task::spawn(review_at_closings(state.clone()));
    // A task of its own, as the runtime polls for I/O again before it resumes this future.
    Task::spawn(take_in(state.clone(), intake)).await;
    drain(&state).await;
    // A turn for the last batch of writes.
    tokio::task::yield_now().await;
}

async fn sweep(worker: &Worker) {
    loop {
        rt::renew_freed_blocks();
        sleep(SWEEP_INTERVAL).await;
        // An idle worker would otherwise keep an old ring alive.
        worker.snapshot();
        worker.connections.sweep();
        Pipe::close_spares();
    }
}

/// The connections of a listener that has closed end as they would at a stop.
async fn review_at_closings(state: Rc<ThreadState>) {
    let mut closings = state.worker.live.listener_closed.subscribe();
    while closings.changed().await.is_ok() {
        state.ticker.wake_all();
    }
}

async fn take_in(state: Rc<ThreadState>, intake: Intake) {
    match intake {
        Intake::Inbox(mut inbox) => {
            while let Some(accepted) = inbox.recv().await {
                lifecycle::spawn(&state, accepted, Admission::Admitted);
            }
        }
        Intake::Listen(listeners, inboxes, stopped) => {
            Acceptor::new(state, inboxes).run(listeners, stopped).await;
        }
    }
}

async fn drain(state: &ThreadState) {
    let worker = &state.worker;
    let deadline = Instant::now() + worker.snapshot().process.shutdown_timeout;
    state.ticker.wake_all();
    while worker.counts().open_connections.load(Relaxed) > 0 || worker.busy.get() > 0 {
        if Instant::now() >= deadline {
            let requests = worker.busy.get();
            return tracing::warn!(requests, "shutdown_timeout passed; cutting what is left");
        }
        sleep(DRAIN_POLL).await;
    }
}
