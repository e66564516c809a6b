//! `ringway run`, and the signals that a serving process acts on.

use clap::Args;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::config_file::{self, ConfigFile};
use super::error::Error;
use super::system::{self, ServiceState};
use crate::config::{Config, ConfigError, PoolConfig};
use crate::control::Trigger;
use crate::instance::Proxy;
use crate::listen::{self, Listener};
use crate::rt;

const POOLS_ANNOUNCED: usize = 20;
/// clap drops a flag's need for another when something that was given conflicts with that other.
const FROM_FILE: [&str; 2] = ["config", "file"];

#[derive(Args)]
pub(super) struct Options {
    #[command(flatten)]
    config: ConfigFile,
    /// An upstream to use in place of a config file; repeat for each
    #[arg(long, value_name = "ADDR", conflicts_with_all = FROM_FILE)]
    to: Vec<String>,
    /// With --to: where to listen [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR", requires = "to", conflicts_with_all = FROM_FILE)]
    listen: Option<String>,
    /// With --to: the admin listener, or off [default: 127.0.0.1:9180]
    #[arg(long, value_name = "ADDR", requires = "to", conflicts_with_all = FROM_FILE)]
    admin: Option<String>,
    /// With --to: the key, such as header:X-User-Id; repeat for fallbacks [default: client_ip]
    #[arg(long, value_name = "SOURCE", requires = "to", conflicts_with_all = FROM_FILE)]
    key: Vec<String>,
}

pub(super) fn run(options: &Options) -> Result<(), Error> {
    let inherited = listen::inherited()?;
    let config = if options.to.is_empty() {
        config_file::load(options.config.path())?
    } else {
        from_flags(options)?
    };
    serve(config, inherited, |_| Ok(()))
}

/// Flags become a config, so that they are checked by the same rules.
fn from_flags(options: &Options) -> Result<Config, ConfigError> {
    let settings = serde_json::json!({
        "upstreams": options.to,
        "listen": options.listen,
        "admin": options.admin,
        "key": (!options.key.is_empty()).then_some(&options.key),
    });
    Config::from_yaml(&settings.to_string()).map_err(|mut error| {
        error.origin = "ringway".to_owned();
        for problem in &mut error.problems {
            let field = problem.field.split('[').next().unwrap_or_default();
            (problem.field, problem.line) =
                (format!("--{}", field.replace("upstreams", "to")), None);
        }
        error
    })
}

/// Serves until told to stop. `started` runs once the listeners are bound.
pub(super) fn serve(
    config: Config,
    inherited: Vec<Listener>,
    started: impl FnOnce(&Proxy) -> Result<(), Error>,
) -> Result<(), Error> {
    announce(&config);
    system::raise_descriptor_limit();
    let runtime = rt::runtime()?;
    let outcome = runtime.block_on(async {
        // First, so that a signal during start-up waits rather than kills.
        let mut stop = Stop::listen()?;
        let mut hangup = signal(SignalKind::hangup())?;
        let mut rotated = signal(SignalKind::user_defined1())?;

        let proxy = Proxy::start_inheriting(config, inherited)?;
        let listen: Vec<String> = proxy.bound.iter().map(ToString::to_string).collect();
        let admin = proxy.admin_bound.as_ref().map_or("off".to_owned(), ToString::to_string);
        tracing::info!(listen = listen.join(" "), admin, workers = proxy.workers(), "serving");
        system::notify(ServiceState::Ready);
        started(&proxy)?;

        let control = proxy.control.clone();
        let _reloads = rt::Task::spawn(async move {
            while hangup.recv().await.is_some() {
                control.request_reload(Trigger::Signal).await;
            }
        });
        let reopen = proxy.log_reopener();
        let _rotations = rt::Task::spawn(async move {
            while rotated.recv().await.is_some() {
                rt::run_blocking(reopen.clone()).await;
            }
        });
        stop.requested().await;
        system::notify(ServiceState::Stopping);
        tracing::info!("stopping; a second signal exits at once");
        tokio::select! {
            () = rt::run_blocking(move || proxy.shutdown()) => tracing::info!("stopped"),
            () = stop.requested() => tracing::warn!("exiting at once"),
        }
        Ok(())
    });
    runtime.shutdown_background();
    outcome
}

fn announce(config: &Config) {
    let key = |pool: &PoolConfig| match config.pools.len() {
        1 => pool.describe_key(),
        _ => format!("{}: {}", pool.name, pool.describe_key()),
    };
    let key = config
        .pools
        .iter()
        .take(POOLS_ANNOUNCED)
        .map(|pool| key(pool))
        .collect::<Vec<_>>()
        .join("; ");
    let file = config.path.as_ref().map_or("none".into(), |path| path.to_string_lossy());
    tracing::info!(version = env!("CARGO_PKG_VERSION"), file = &*file, key, "starting ringway");
}

struct Stop([Signal; 3]);

impl Stop {
    fn listen() -> std::io::Result<Self> {
        let [term, int, quit] =
            [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::quit()];
        Ok(Self([signal(term)?, signal(int)?, signal(quit)?]))
    }

    async fn requested(&mut self) {
        let [term, int, quit] = &mut self.0;
        tokio::select! {
            _ = term.recv() => {}
            _ = int.recv() => {}
            _ = quit.recv() => {}
        }
    }
}
