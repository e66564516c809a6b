//! How much an upstream may be asked at once: `max_in_flight` and `queue`.

use std::time::Duration;

use serde_json::json;

use super::scalar::{Scalar, positive_duration, whole};
use super::setting::{Settings, Syntax, settings};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Capacity {
    pub max_in_flight: Option<usize>,
    pub queue: QueueLimits,
}

settings! {
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub(crate) struct QueueLimits {
        /// Requests that may wait for one upstream
        size: usize = 1000, whole(0..=1_000_000);
        /// How long each may wait
        timeout: Duration = Duration::from_secs(10), positive_duration();
    }
}

pub(super) fn max_in_flight() -> Scalar<Option<usize>> {
    whole(1..=100_000_000).or_off()
}

/// `off` is a size of 0.
pub(super) fn queue() -> Syntax<QueueLimits> {
    let schema = json!({"anyOf": [QueueLimits::schema(&[]), {"enum": ["off", "on", false, true]}]});
    Syntax::new(schema, |field, limits: &mut QueueLimits| {
        if limits.size == 0 {
            limits.size = QueueLimits::default().size;
        }
        match field.switch() {
            Some(false) => limits.size = 0,
            Some(true) => {}
            None => limits.overlay(&field.section(QueueLimits::NAMES)),
        }
    })
}
