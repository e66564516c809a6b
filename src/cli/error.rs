//! Why a command failed.

use std::io;

use crate::config::ConfigError;
use crate::instance::StartError;
use crate::ring::RingError;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("ringway: {0}")]
    Start(#[from] StartError),
    #[error("ringway: {0}")]
    Ring(#[from] RingError),
    #[error("ringway: {0}")]
    Io(#[from] io::Error),
    #[error("ringway: {0}")]
    Input(String),
}
