//! What the control task is told, and how other threads reach it.

use std::sync::Arc;

use http::StatusCode;
use tokio::sync::{mpsc, oneshot};

use super::grpc_health::Unhealthy;
use crate::config::ConfigError;
use crate::metrics::FailureReason;
use crate::pool::Upstream;
use crate::upstream::Failure;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trigger {
    FileChanged,
    Signal,
    Api,
}

/// Tells one run of probes from the next, so that a result for an old address is ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ProbeId(pub u64);

pub(super) struct Report {
    pub upstream: Arc<Upstream>,
    pub id: ProbeId,
    pub result: Result<(), ProbeFailure>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum ProbeFailure {
    #[error(transparent)]
    Exchange(#[from] Failure),
    #[error("the upstream answered with status {}", .0.as_u16())]
    Status(StatusCode),
    #[error(transparent)]
    Grpc(#[from] Unhealthy),
}

impl ProbeFailure {
    pub fn is_unreachable(&self) -> bool {
        matches!(self, Self::Exchange(failure) if failure.cause.upstream_fault() == Some(FailureReason::Connect))
    }
}

pub(super) type ReloadWaiter = oneshot::Sender<Result<(), ConfigError>>;

pub(super) enum Event {
    Probed(Report),
    Reload(Trigger, Option<ReloadWaiter>),
}

/// How other threads reach the control task.
#[derive(Clone)]
pub(crate) struct Handle(pub(super) mpsc::Sender<Event>);

impl Handle {
    /// Returns once the reload is queued. Its outcome is logged.
    pub async fn request_reload(&self, trigger: Trigger) {
        let _ = self.0.send(Event::Reload(trigger, None)).await;
    }

    /// False if the control task has died, which leaves the rings frozen.
    pub fn is_alive(&self) -> bool {
        !self.0.is_closed()
    }

    /// Returns once the file is in force and the upstreams that it adds have been probed.
    pub async fn reload(&self, trigger: Trigger) -> Result<(), ConfigError> {
        let (waiter, outcome) = oneshot::channel();
        let _ = self.0.send(Event::Reload(trigger, Some(waiter))).await;
        outcome
            .await
            .unwrap_or_else(|_| Err(ConfigError::general("reload", "the proxy is stopping")))
    }
}
