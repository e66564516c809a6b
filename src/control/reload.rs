//! Reading the config again.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use crate::access::AccessLog;
use crate::config::{Config, ConfigError, Files, ListenerConfig, LogTarget, ProcessConfig};

/// Also moves `log`, if the file names another target than `running_log`. May block on the disk.
pub(super) fn load(
    path: &Path,
    files: &mut Files,
    running_log: Option<&LogTarget>,
    log: &AccessLog,
) -> Result<Config, ConfigError> {
    let failed = |why: String| ConfigError::general(&path.display().to_string(), why);
    // A panic in a parser must cost no more than a bad file does.
    let loaded = catch_unwind(AssertUnwindSafe(|| Config::load_noting(path, files)));
    let config = loaded.map_err(|_| failed("loading it failed; this is a bug".into()))??;
    if let Some(target) = config.process.access_log.as_ref().filter(|&new| Some(new) != running_log)
    {
        log.open(target).map_err(|error| failed(format!("access_log: {error}")))?;
    }
    Ok(config)
}

pub(super) fn warn_of_new_keys(running: &Config, new: &Config) {
    if running.route_table() != new.route_table() {
        tracing::info!("`routes` changes, so requests may go to another pool");
    }
    for pool in &new.pools {
        if let Some(why) = new.rekeying(running, &pool.name) {
            tracing::warn!(pool = &*pool.name, "any key may move, because {why}");
        }
    }
}

pub(super) fn keep_what_needs_a_restart(running: &ProcessConfig, new: &mut ProcessConfig) {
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
