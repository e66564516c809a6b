//! The config file that a command is given.

use std::path::{Path, PathBuf};

use super::error::Error;
use crate::config::Config;

const DEFAULT: &str = "config.yaml";

#[derive(clap::Args)]
pub(super) struct ConfigFlag {
    /// The config file [default: config.yaml]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

/// For a command that takes no other argument.
#[derive(clap::Args)]
pub(super) struct ConfigFile {
    /// The same as --config
    #[arg(conflicts_with = "config")]
    file: Option<PathBuf>,
    #[command(flatten)]
    flag: ConfigFlag,
}

impl ConfigFlag {
    pub fn path(&self) -> &Path {
        self.config.as_deref().unwrap_or(Path::new(DEFAULT))
    }
}

impl ConfigFile {
    pub fn path(&self) -> &Path {
        self.file.as_deref().unwrap_or(self.flag.path())
    }
}

pub(super) fn load(path: &Path) -> Result<Config, Error> {
    Config::load(path).map_err(|error| match path.try_exists() {
        Ok(false) => Error::NoConfig(error),
        _ => error.into(),
    })
}
