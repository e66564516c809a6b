//! Reading the config again.

use std::time::Duration;

use super::Controller;
use crate::config::{Config, ConfigError, Files, ListenerConfig, ProcessConfig};
use crate::rt::{lock, run_blocking};

/// How long a reload waits for new host names. Later answers still count.
const DNS_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trigger {
    FileChanged,
    Signal,
    Api,
}

impl Controller {
    /// A failure changes nothing but the status.
    pub(super) async fn reload(&mut self, trigger: Trigger) -> Result<(), ConfigError> {
        let Some(path) = self.config.path.clone() else {
            let error = ConfigError::general("reload", "ringway was started without a config file");
            tracing::warn!("{error}");
            return Err(error);
        };
        let (live, running_log) = (self.live.clone(), self.config.process.access_log.clone());
        let (loaded, files) = run_blocking(move || {
            let mut files = Files::default();
            let loaded = load(&path, &mut files).and_then(|config| {
                let new_log = config
                    .process
                    .access_log
                    .iter()
                    .find(|&target| Some(target) != running_log.as_ref());
                let failed = |error| {
                    ConfigError::general(
                        &path.display().to_string(),
                        format!("access_log: {error}"),
                    )
                };
                new_log.map_or(Ok(()), |target| live.access_log.open(target)).map_err(failed)?;
                Ok(config)
            });
            (loaded, files)
        })
        .await;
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
        let mut config = loaded.inspect_err(|error| {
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
        if changed {
            keep_what_needs_a_restart(
                &self.config.process,
                std::sync::Arc::make_mut(&mut config.process),
            );
            self.config = config;
            self.apply_config(DNS_WAIT).await;
        }
        self.publish().await;
        // Another turn answers whoever asked.
        (self.outdated, self.reloaded) = (true, true);
        let mut status = lock(&self.live.reloads);
        status.successes += 1;
        status.error = None;
        tracing::info!(trigger, changed, "config reloaded");
        Ok(())
    }
}

/// A panic in a parser must cost no more than a bad file does.
fn load(path: &std::path::Path, files: &mut Files) -> Result<Config, ConfigError> {
    let loaded =
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| Config::load_noting(path, files)));
    loaded.unwrap_or_else(|_| {
        Err(ConfigError::general(&path.display().to_string(), "loading it failed; this is a bug"))
    })
}

fn keep_what_needs_a_restart(running: &ProcessConfig, new: &mut ProcessConfig) {
    let addresses = |process: &ProcessConfig| -> Vec<_> {
        process.listeners.iter().map(|listener| listener.address).collect()
    };
    for (setting, changed) in [
        ("listen", addresses(running) != addresses(new)),
        ("admin", running.admin != new.admin),
        ("workers", running.workers != new.workers),
    ] {
        if changed {
            tracing::warn!(
                setting,
                "this setting needs a restart; the rest of the file is applied"
            );
        }
    }
    // A listener that stays takes its new certificates.
    if addresses(running) != addresses(new) {
        let renewed = |old: &ListenerConfig| {
            new.listeners
                .iter()
                .find(|listener| listener.address == old.address)
                .unwrap_or(old)
                .clone()
        };
        new.listeners = running.listeners.iter().map(renewed).collect();
    }
    (new.admin, new.workers) = (running.admin, running.workers);
}
