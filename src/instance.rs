//! Starting and stopping a proxy.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::num::NonZero;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use tokio::sync::oneshot;

use crate::admin::{self, Admin};
use crate::config::{Config, ListenAddress};
use crate::control::{Controller, Handle};
use crate::pool::{Live, Phase};
use crate::rt::{self, Task};
use crate::server::{self, Listener, Workers};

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
    admin_address: Option<SocketAddr>,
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
        let process = config.process.clone();
        let wanted: Vec<ListenAddress> =
            process.listeners.iter().map(|each| each.address).collect();
        let bind = |setting, address: ListenAddress| {
            let failed =
                |source| StartError::Bind { setting, address: address.to_string(), source };
            server::bind(address, &wanted).map_err(failed)
        };
        let mut listeners = Vec::new();
        for (index, &address) in wanted.iter().enumerate() {
            listeners.push(Listener { socket: bind("listen", address)?, index });
        }
        let admin = process.admin.map(|address| bind("admin", address)).transpose()?;
        let addresses =
            listeners.iter().map(|each| each.socket.local_addr()).collect::<io::Result<_>>()?;
        let admin_address = admin.as_ref().map(TcpListener::local_addr).transpose()?;

        let cpus = || thread::available_parallelism().map_or(1, NonZero::get);
        let live = Arc::new(Live::new(process.workers.unwrap_or_else(cpus)));
        process.access_log.iter().try_for_each(|target| live.access_log.open(target))?;
        let (stop_control, stopped) = oneshot::channel();
        let (report, started) = mpsc::channel();
        let shared = live.clone();
        let control_thread = rt::spawn_thread("ringway-control".into(), move || async move {
            let controller = Controller::start(config, shared.clone()).await;
            let admin = admin.map(tokio::net::TcpListener::from_std).transpose().map(|listener| {
                let admin = Admin::new(shared, controller.handle());
                listener.map(|listener| Task::spawn(admin::serve(listener, admin)))
            });
            match admin {
                Ok(_admin) => {
                    let _ = report.send(Ok(controller.handle()));
                    let _control = Task::spawn(controller.run());
                    let _ = stopped.await;
                }
                Err(error) => _ = report.send(Err(error)),
            }
        })?;
        let control = started.recv().map_err(io::Error::other)??;
        let workers = Workers::start(&live, listeners)?;
        let running = Some(Running { workers, stop_control, control_thread });
        Ok(Self { addresses, admin_address, live, control, running })
    }

    /// The addresses of `listen` in order, with the real port where the config gave 0.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// The admin listener's address, unless it is off.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin_address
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
