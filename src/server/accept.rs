//! Accepting connections and assigning them to workers.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;

use super::lifecycle::{self, Accepted};
use super::thread_state::ThreadState;
use crate::listen::{Handover, Handovers, Listening, Readiness};
use crate::metrics::WorkerId;
use crate::proxy::Admission;
use crate::rt::{Throttle, is_shortage};

/// Long enough not to spin, short enough that a freed descriptor is soon used.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(50);
/// Connections taken in a row before those already open get a turn.
const BATCH: usize = 64;
/// While this many connections past the limit are being told so, further ones are just closed.
const MAX_TURNED_AWAY: usize = 128;
/// Descriptors kept for probes, the admin listener, files, and those turned away.
const RESERVE: u64 = 1024;

/// Lives on the first worker. Dropping it tells the others that no more connections will come.
pub(super) struct Acceptor {
    thread: Rc<ThreadState>,
    /// For each worker but the first. Bounded by the limit on open connections.
    inboxes: Vec<UnboundedSender<Accepted>>,
    last: Cell<usize>,
    /// What `max_connections: auto` comes to.
    affordable: usize,
    log: Throttle,
}

impl Acceptor {
    pub fn new(thread: Rc<ThreadState>, inboxes: Vec<UnboundedSender<Accepted>>) -> Self {
        let descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile)
            .current
            .unwrap_or(u64::MAX);
        // Each client may need an upstream connection too.
        let affordable = ((descriptors - RESERVE.min(descriptors / 4)) / 2) as usize;
        Self { thread, inboxes, affordable, last: Cell::new(0), log: Throttle::default() }
    }

    /// To the worker with the fewest connections, taking turns among equals.
    fn assign(&self, accepted: Accepted) {
        let live = &self.thread.worker.live;
        let limit =
            self.thread.worker.snapshot().process.client.max_connections.unwrap_or(self.affordable);
        if live.open_connections() >= limit {
            return self.turn_away(accepted, limit);
        }
        let open = |worker: usize| &live.counts.of(WorkerId(worker)).open_connections;
        let in_turn = (1..=live.workers).map(|step| (self.last.get() + step) % live.workers);
        let worker = in_turn.min_by_key(|&worker| open(worker).load(Relaxed)).unwrap_or(0);
        self.last.set(worker);
        open(worker).fetch_add(1, Relaxed);
        match worker.checked_sub(1) {
            None => lifecycle::spawn(&self.thread, accepted, Admission::Admitted),
            Some(other) => _ = self.inboxes[other].send(accepted),
        }
    }

    #[cold]
    fn turn_away(&self, accepted: Accepted, limit: usize) {
        self.thread.worker.counts().turned_away.add(1);
        if let Some(count) = self.log.admit() {
            tracing::warn!(limit, count, "at max_connections; turning clients away");
        }
        if self.thread.turned_away.get() < MAX_TURNED_AWAY {
            lifecycle::spawn(&self.thread, accepted, Admission::TurnedAway);
        }
    }

    /// Takes up to `most` waiting connections. `WouldBlock` means that there are no more.
    fn take_waiting(
        &self,
        Listening { listener, config }: &Listening,
        most: usize,
    ) -> io::Result<()> {
        for _ in 0..most {
            match listener.accept() {
                Ok((socket, ip)) => {
                    let (listener, config) = (listener.state.clone(), config.clone());
                    self.assign(Accepted { socket, ip, listener, config });
                }
                // Only that one connection was lost.
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Accepts on whichever listeners it was last handed, until it is told to stop.
    pub async fn run(&self, mut handovers: Handovers, mut stop: oneshot::Receiver<()>) {
        let mut listeners = Vec::new();
        loop {
            tokio::select! {
                biased;
                Some(Handover { listeners: next, done }) = handovers.recv() => {
                    self.replace(&mut listeners, next);
                    drop(done);
                }
                _ = &mut stop => break,
                _ = join_all(listeners.iter().map(|it| self.serve(it))), if !listeners.is_empty() => {}
            }
        }
        for listening in listeners {
            let _ = self.take_waiting(&listening, listening.listener.last_batch());
        }
    }

    fn replace(&self, listeners: &mut Vec<Listening>, next: Vec<Listening>) {
        for old in std::mem::replace(listeners, next) {
            if !listeners.iter().any(|new| Arc::ptr_eq(&new.listener, &old.listener)) {
                let _ = self.take_waiting(&old, old.listener.last_batch());
                old.listener.state.set_closed(true);
                self.thread.worker.live.listener_closed.send_replace(());
            }
        }
        // An inherited socket can come back.
        listeners.iter().for_each(|new| new.listener.state.set_closed(false));
    }

    async fn serve(&self, listening: &Listening) {
        let mut readiness = Readiness::of(&listening.listener);
        loop {
            let Err(error) = readiness.then(|| self.take_waiting(listening, BATCH)).await else {
                tokio::task::yield_now().await;
                continue;
            };
            if let Some(count) = self.log.admit() {
                tracing::warn!(%error, count, "cannot accept connections for now");
            }
            if !(is_shortage(&error) && self.thread.worker.connections.shed()) {
                tokio::time::sleep(SHORTAGE_PAUSE).await;
            }
        }
    }
}
