//! The worker threads, each with its own runtime and upstream connections.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};

use super::accept::{Accepted, Dealer};
use super::roster::Roster;
use super::turnstile::Turnstile;
use super::{Listener, connection};
use crate::metrics::WorkerId;
use crate::pool::Live;
use crate::proxy::{Admission, Worker};
use crate::rt::{self, Task};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const DRAIN_POLL: Duration = Duration::from_millis(10);
/// More than any listen queue holds.
const LAST_BATCH: usize = 65_535;

/// What the connections on one thread share.
pub(super) struct Site {
    pub worker: Rc<Worker>,
    pub roster: Roster,
    pub turnstile: Turnstile,
    /// Connections that are being told that there is no room.
    pub turned_away: std::cell::Cell<usize>,
}

/// Where a worker's connections come from.
enum Intake {
    Listen(Vec<Listener>, Vec<mpsc::UnboundedSender<Accepted>>, oneshot::Receiver<()>),
    Inbox(mpsc::UnboundedReceiver<Accepted>),
}

pub(crate) struct Workers {
    stop: oneshot::Sender<()>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    pub fn start(live: &Arc<Live>, listeners: Vec<Listener>) -> io::Result<Self> {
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
    let site = Rc::new(Site {
        worker: Rc::new(Worker::new(id, live)),
        roster: Roster::default(),
        turnstile: Turnstile::default(),
        turned_away: 0.into(),
    });
    let (ticking, sweeping, admitting) = (site.clone(), site.clone(), site.clone());
    let _admitter = Task::spawn(async move { admitting.turnstile.run().await });
    let _batcher = Task::spawn(rt::batch_writes());
    let _ticker = Task::spawn(async move { ticking.roster.run().await });
    let _sweeper = Task::spawn(async move { sweep(&sweeping.worker).await });
    // A task of its own, as the runtime polls for I/O again before it resumes this future.
    Task::spawn(take_in(site.clone(), intake)).finished().await;
    drain(&site).await;
    // A turn for the last batch of writes.
    tokio::task::yield_now().await;
}

async fn sweep(worker: &Worker) {
    loop {
        sleep(SWEEP_INTERVAL).await;
        // An idle worker would otherwise keep an old ring alive.
        worker.snapshot();
        worker.links.sweep();
    }
}

async fn take_in(site: Rc<Site>, intake: Intake) {
    match intake {
        Intake::Inbox(mut inbox) => {
            while let Some(accepted) = inbox.recv().await {
                connection::spawn(&site, accepted, Admission::Admitted);
            }
        }
        Intake::Listen(listeners, inboxes, stopped) => {
            let dealer = Dealer::new(site, inboxes);
            tokio::select! {
                biased;
                _ = stopped => {}
                Err(error) = try_join_all(listeners.iter().map(|each| dealer.serve(each))) => {
                    tracing::error!(%error, "a listener failed");
                }
            }
            // Closing a listener would reset the connections that the kernel has queued.
            for listener in listeners {
                let _ = dealer.take_waiting(&listener, LAST_BATCH);
            }
        }
    }
}

async fn drain(site: &Site) {
    let worker = &site.worker;
    let deadline = Instant::now() + worker.snapshot().process.shutdown_timeout;
    site.roster.wake_all();
    while worker.counts().open_connections.load(Relaxed) > 0 || worker.busy.get() > 0 {
        if Instant::now() >= deadline {
            let requests = worker.busy.get();
            return tracing::warn!(requests, "shutdown_timeout passed; cutting what is left");
        }
        sleep(DRAIN_POLL).await;
    }
}
