//! The control task.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, mpsc, watch as signal};
use tokio::time::{Instant, sleep_until};

use super::discovery::Discovery;
use super::events::{Event, Handle, ReloadWaiter, Trigger};
use super::listening::ListenerControl;
use super::loops::find_loops;
use super::member::Tools;
use super::membership::Membership;
use super::probe::Prober;
use super::{reload, watch};
use crate::access;
use crate::config::{Config, ConfigError, Files, PoolConfig};
use crate::ledger::Ledgers;
use crate::listen::Listeners;
use crate::metrics::ChangeCause;
use crate::pool::{Live, Phase, Snapshot};
use crate::rt::{Task, lock, run_blocking};

/// Senders wait when this many events are queued.
const QUEUE: usize = 4096;
/// How long a start waits for host names. Later answers still count.
const START_DNS_WAIT: Duration = Duration::from_secs(3);

/// How long a reload waits for new host names.
const RELOAD_DNS_WAIT: Duration = Duration::from_secs(1);

/// Between two builds of the rings, unless a build takes longer.
const MIN_REST: Duration = Duration::from_millis(25);
const MAX_REST: Duration = Duration::from_millis(800);

pub(crate) struct Controller {
    live: Arc<Live>,
    config: Config,
    pools: Vec<Membership>,
    tools: Tools,
    listeners: ListenerControl,
    events: mpsc::Receiver<Event>,
    handle: Handle,
    /// What the last load read, whether or not it succeeded.
    files: signal::Sender<Files>,
    /// Reloads that are applied, and wait for their new upstreams' first probes.
    waiting: Vec<ReloadWaiter>,
    /// The snapshot is behind, even if no pool is.
    outdated: bool,
    dns_changed: bool,
    reloaded: bool,
    /// Notified by workers when an upstream fails real requests.
    distress: Arc<Notify>,
}

impl Controller {
    /// Publishes the first snapshot.
    pub async fn start(
        config: Config,
        live: Arc<Live>,
        listeners: ListenerControl,
        ledgers: Ledgers,
    ) -> Self {
        let (sender, events) = mpsc::channel(QUEUE);
        let handle = Handle(sender);
        let mut controller = Self {
            tools: Tools {
                prober: Prober::new(handle.clone()),
                discovery: Discovery::new(),
                ledgers,
                workers: live.workers,
                header_case: config.process.header_case,
            },
            files: signal::Sender::new(config.files.clone()),
            live,
            config,
            listeners,
            pools: Vec::new(),
            events,
            handle,
            waiting: Vec::new(),
            outdated: true,
            dns_changed: false,
            reloaded: false,
            distress: Arc::default(),
        };
        controller.apply_config(START_DNS_WAIT).await;
        controller.publish().await;
        controller
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    pub async fn run(mut self) {
        let watch = || Task::spawn(watch::run(self.files.subscribe(), self.handle()));
        let _watcher = self.config.path.is_some().then(watch);
        let (mut next_build, mut rest) = (Instant::now(), MIN_REST);
        loop {
            // An operator's change is no part of a burst.
            if std::mem::take(&mut self.reloaded) {
                (next_build, rest) = (Instant::now(), Duration::ZERO);
            }
            let pending =
                self.outdated || self.dns_changed || self.pools.iter().any(Membership::is_outdated);
            let review_at = self.pools.iter().filter_map(|pool| pool.review_at).min();
            tokio::select! {
                biased;
                () = sleep_until(next_build), if pending => {
                    let began = Instant::now();
                    self.publish().await;
                    // A burst of changes shares a few builds: the rest doubles while it lasts.
                    rest = if began < next_build + rest { (rest * 2).clamp(MIN_REST, MAX_REST) } else { MIN_REST };
                    next_build = Instant::now() + began.elapsed().max(rest);
                }
                () = sleep_until(review_at.unwrap_or(next_build)), if review_at.is_some() => self.review(),
                () = self.tools.discovery.tracker.changed() => self.dns_changed = true,
                () = self.distress.notified() => self.review(),
                Some(event) = self.events.recv() => {
                    self.take(event).await;
                    for _ in 0..QUEUE {
                        let Ok(event) = self.events.try_recv() else { break };
                        self.take(event).await;
                    }
                }
            }
        }
    }

    fn review(&mut self) {
        self.pools.iter_mut().for_each(|pool| pool.review(Instant::now()));
    }

    async fn take(&mut self, event: Event) {
        match event {
            Event::Probed(report) => {
                if let Some(pool) = self.pools.iter_mut().find(|pool| pool.owns(&report.upstream)) {
                    pool.observe(&report);
                }
            }

            Event::Reload(trigger, waiter) => match (self.reload(trigger).await, waiter) {
                (Ok(()), Some(waiter)) => {
                    self.waiting.retain(|waiter| !waiter.is_closed());
                    self.waiting.push(waiter);
                }
                (Err(error), Some(waiter)) => _ = waiter.send(Err(error)),
                (_, None) => {}
            },
        }
    }

    /// A failure changes nothing but the status.
    async fn reload(&mut self, trigger: Trigger) -> Result<(), ConfigError> {
        let Some(path) = self.config.path.clone() else {
            let error = ConfigError::general("reload", "ringway was started without a config file");
            tracing::warn!("{error}");
            return Err(error);
        };
        let file = path.clone();
        let (loaded, files) = run_blocking(move || {
            let mut files = Files::default();
            (reload::load(&file, &mut files), files)
        })
        .await;
        let loaded = match loaded {
            Ok(config) => self
                .acquire(&config)
                .await
                .map(|acquired| (config, acquired))
                .map_err(|why| reload::failure(&path, why)),
            Err(error) => Err(error),
        };
        let seen_before = self.files.send_replace(files.clone()).digest == files.digest;
        let is_news = loaded.is_ok() == lock(&self.live.reloads).error.is_some();
        if seen_before && !is_news && trigger == Trigger::FileChanged {
            return Ok(());
        }

        let trigger = match trigger {
            Trigger::FileChanged => "file",
            Trigger::Signal => "signal",
            Trigger::Api => "api",
        };
        let (mut config, (listeners, ledgers)) = loaded.inspect_err(|error| {
            let mut status = lock(&self.live.reloads);
            status.failures += 1;
            status.error = Some(error.to_string());
            tracing::error!(
                trigger,
                error = status.error,
                "reload failed; the running config stays"
            );
        })?;
        let changed = config.files.digest != self.config.files.digest;
        reload::keep_what_needs_a_restart(&self.config.process, Arc::make_mut(&mut config.process));
        reload::warn_of_new_keys(&self.config, &config);
        // Even from the same files, since the system's authorities and names may have changed.
        (self.config, self.tools.ledgers) = (config, ledgers);
        self.apply_config(RELOAD_DNS_WAIT).await;
        self.publish().await;
        // After the snapshot, so that a new port's first client finds its routes.
        if let Some(listeners) = listeners {
            self.listeners.put_in_force(listeners).await;
        }
        // Another turn tells whoever asked.
        (self.outdated, self.reloaded) = (true, true);
        let mut status = lock(&self.live.reloads);
        status.successes += 1;
        status.error = None;
        tracing::info!(trigger, changed, "config reloaded");
        Ok(())
    }

    /// The steps of a reload that the system can refuse. A proxy that is stopping binds nothing.
    async fn acquire(&mut self, config: &Config) -> Result<(Option<Listeners>, Ledgers), String> {
        let (process, open) = (&config.process, self.tools.ledgers.clone());
        let pools: Vec<_> = config.stateful_pools().cloned().collect();
        let ledgers = run_blocking(move || open.for_pools(pools.iter()))
            .await
            .map_err(|error| error.to_string())?;
        let new_log = process
            .access_log
            .clone()
            .filter(|_| process.access_log != self.config.process.access_log);
        let of_log = |error| format!("access_log: {error}");
        // Looked at first, since closing a new listener again would reset any client that it has.
        if let Some(target) = new_log.clone() {
            run_blocking(move || access::check(&target)).await.map_err(of_log)?;
        }
        let bound =
            (!self.live.is_in(Phase::Stopping)).then(|| self.listeners.binder.bind(process));
        let listeners = bound.transpose().map_err(|error| error.to_string())?;
        // Opened last, since that takes effect at once.
        if let Some(target) = new_log {
            let live = self.live.clone();
            run_blocking(move || live.access_log.open(&target)).await.map_err(of_log)?;
        }
        Ok((listeners, ledgers))
    }

    /// Brings the pools in line with `self.config`, keeping whatever state still applies.
    async fn apply_config(&mut self, dns_wait: Duration) {
        self.config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        self.tools.discovery.follow(&self.config, dns_wait).await;
        self.tools.header_case = self.config.process.header_case;
        let mut old = std::mem::take(&mut self.pools);
        for config in &self.config.pools {
            let kept = old.iter().position(|pool| pool.name() == &*config.name);
            let mut pool = match kept {
                Some(index) => old.swap_remove(index),
                None => Membership::new(config.clone(), self.tools.workers, self.distress.clone()),
            };
            pool.sync(config.clone(), ChangeCause::Reload, &self.tools);
            warn_of_loops(&self.config, config, &self.tools);
            self.pools.push(pool);
        }
        self.outdated = true;
    }

    async fn publish(&mut self) {
        let dns_changed = std::mem::take(&mut self.dns_changed);
        let mut pools = Vec::with_capacity(self.pools.len());
        for (pool, config) in self.pools.iter_mut().zip(&self.config.pools) {
            if dns_changed && config.uses_dns() {
                pool.sync(config.clone(), ChangeCause::Dns, &self.tools);
                warn_of_loops(&self.config, config, &self.tools);
            }
            pools.push(pool.view().await);
        }
        let (process, routes) = (self.config.process.clone(), self.config.routes.clone());
        self.live.snapshot.store(Arc::new(Snapshot { process, routes, pools }));
        self.live.published.send_replace(());
        self.pools.iter().for_each(Membership::loosen_limits);
        self.outdated = false;
        // Only now, so that whoever reads of a change finds it in force.
        self.pools.iter_mut().for_each(Membership::announce);
        if !self.pools.iter().any(Membership::has_joiners) {
            self.waiting.drain(..).for_each(|waiter| _ = waiter.send(Ok(())));
        }
    }
}

fn warn_of_loops(config: &Config, pool: &PoolConfig, tools: &Tools) {
    for warning in find_loops(config, pool, &tools.discovery.list(pool)) {
        tracing::warn!("{warning}");
    }
}
