//! Starting and stopping a proxy.

use std::io;
use std::net::SocketAddr;
use std::num::NonZero;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use tokio::sync::oneshot;

use crate::admin::{self, Admin};
use crate::config::{Config, SocketAddress};
use crate::control::{Controller, Handle, ListenerControl};
use crate::ledger::Ledgers;
use crate::listen::{BindError, Binder, Listener, Listening, handovers};
use crate::pool::{Live, Phase};
use crate::rt::{self, Task};
use crate::server::Workers;

/// Why a [`Proxy`] could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A listener could not be bound.
    #[error("cannot listen on {address} (`{setting}`): {source}")]
    #[non_exhaustive]
    Bind {
        /// The config field that gave the address.
        setting: &'static str,
        /// The address.
        address: String,
        /// What the system said.
        source: io::Error,
    },
    /// The system refused something else, such as a thread.
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

/// A running proxy, on threads of its own. Dropping it is the same as [`Proxy::shutdown`].
///
/// It handles no signals, and logs through [`tracing`].
pub struct Proxy {
    addresses: Vec<SocketAddr>,
    /// At the start, Unix sockets included.
    pub(crate) bound: Vec<SocketAddress>,
    pub(crate) admin_bound: Option<SocketAddress>,
    live: Arc<Live>,
    pub(crate) control: Handle,
    running: Option<Running>,
}

struct Running {
    workers: Workers,
    stop_control: oneshot::Sender<()>,
    control_thread: JoinHandle<()>,
}

impl Proxy {
    /// Binds the listeners and returns once requests are being served.
    ///
    /// # Errors
    /// If an address cannot be bound or a thread cannot be started.
    pub fn start(config: Config) -> Result<Self, StartError> {
        Self::start_inheriting(config, Vec::new())
    }

    /// Those of `inherited` that the config names are used in place of binding.
    pub(crate) fn start_inheriting(
        config: Config,
        inherited: Vec<Listener>,
    ) -> Result<Self, StartError> {
        let (process, mut binder) = (config.process.clone(), Binder::new(inherited));
        let listeners =
            binder.bind(&process).map_err(|BindError { setting, address, source }| {
                StartError::Bind { setting, address, source }
            })?;
        binder.commit(&listeners);
        let address = |listening: &Listening| listening.listener.address.clone();
        let bound: Vec<SocketAddress> = listeners.serving.iter().map(address).collect();
        let admin_bound = listeners.admin.as_ref().map(address);
        let (workers, for_workers) = handovers(listeners.serving);
        let (admin, for_admin) = handovers(listeners.admin.into_iter().collect());
        let listeners = ListenerControl { binder, workers, admin };

        let ledgers =
            Ledgers::new(process.state_dir.as_deref())?.for_pools(config.stateful_pools())?;
        let cpus = || thread::available_parallelism().map_or(1, NonZero::get);
        let live = Arc::new(Live::new(process.workers.unwrap_or_else(cpus)));
        process.access_log.iter().try_for_each(|target| live.access_log.open(target))?;
        let (stop_control, stopped) = oneshot::channel();
        let (report, started) = mpsc::channel();
        let shared = live.clone();
        let control_thread = rt::spawn_thread("ringway-control".into(), move || async move {
            let controller = Controller::start(config, shared.clone(), listeners, ledgers).await;
            let _admin =
                Task::spawn(admin::serve(for_admin, Admin::new(shared, controller.handle())));
            let _ = report.send(controller.handle());
            let _control = Task::spawn(controller.run());
            let _ = stopped.await;
        })?;
        let control = started.recv().map_err(io::Error::other)?;
        let workers = Workers::start(&live, for_workers)?;
        let running = Some(Running { workers, stop_control, control_thread });
        let addresses = bound.iter().filter_map(SocketAddress::tcp).collect();
        Ok(Self { addresses, bound, admin_bound, live, control, running })
    }

    /// The TCP addresses of `listen` at the start, in order, with the real port where the config
    /// gave 0.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// The admin listener's address at the start, unless it was off or a Unix socket.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin_bound.as_ref()?.tcp()
    }

    /// Stops accepting after `shutdown_delay`, and blocks until what is in flight is done or
    /// `shutdown_timeout` passes.
    pub fn shutdown(self) {
        drop(self);
    }

    /// Opens the access log's path again, once its file has been moved away.
    pub(crate) fn log_reopener(&self) -> impl Fn() + Clone + Send + use<> {
        let live = self.live.clone();
        move || match live
            .snapshot
            .load_full()
            .process
            .access_log
            .as_ref()
            .map(|target| live.access_log.open(target))
        {
            Some(Ok(())) => tracing::info!("access log reopened"),
            Some(Err(error)) => tracing::error!(%error, "the access log stays on its old file"),
            None => {}
        }
    }

    pub(crate) fn workers(&self) -> usize {
        self.live.workers
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let Some(running) = self.running.take() else { return };
        self.live.enter(Phase::Leaving);
        thread::sleep(self.live.snapshot.load_full().process.shutdown_delay);
        self.live.enter(Phase::Stopping);
        running.workers.stop();
        self.live.access_log.flush();
        drop(running.stop_control);
        let _ = running.control_thread.join();
    }
}

impl std::fmt::Debug for Proxy {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Proxy").field("addresses", &self.addresses).finish_non_exhaustive()
    }
}
