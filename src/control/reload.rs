//! Reading the config again.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use crate::config::{Config, ConfigError, Files, ProcessConfig};

/// May block on the disk.
pub(super) fn load(path: &Path, files: &mut Files) -> Result<Config, ConfigError> {
    // A panic in a parser must cost no more than a bad file does.
    let loaded = catch_unwind(AssertUnwindSafe(|| Config::load_noting(path, files)));
    loaded.map_err(|_| failure(path, "loading it failed; this is a bug"))?
}

pub(super) fn failure(path: &Path, why: impl ToString) -> ConfigError {
    ConfigError::general(&path.display().to_string(), why.to_string())
}

pub(super) fn warn_of_new_keys(running: &Config, new: &Config) {
    if !running.routes_like(new) {
        tracing::info!("`routes` changes, so requests may go to another pool");
    }
    for pool in &new.pools {
        if let Some(why) = new.rekeying(running, &pool.name) {
            tracing::warn!(pool = &*pool.name, "any key may move, because {why}");
        }
    }
}

pub(super) fn keep_what_needs_a_restart(running: &ProcessConfig, new: &mut ProcessConfig) {
    for (setting, has_changed) in [
        ("workers", running.workers != new.workers),
        ("state_dir", running.state_dir != new.state_dir),
    ] {
        if has_changed {
            tracing::warn!(
                setting,
                "this setting needs a restart; the rest of the file is applied"
            );
        }
    }
    (new.workers, new.state_dir) = (running.workers, running.state_dir.clone());
}
