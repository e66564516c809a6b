//! Why a command failed.

use std::io;

use crate::config::ConfigError;
use crate::instance::StartError;
use crate::ring::RingError;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(
        "{0}\nName a config file, try `ringway demo`, or proxy without a file: \
         `ringway run --to 127.0.0.1:9001 --to 127.0.0.1:9002`"
    )]
    NoConfig(ConfigError),
    #[error("ringway: {0}")]
    Start(#[from] StartError),
    #[error("ringway: {0}")]
    Ring(#[from] RingError),
    #[error("ringway: {0}")]
    Io(#[from] io::Error),
    #[error("ringway: {0}")]
    Input(String),
}
