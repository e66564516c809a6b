//! What a client may cost: the `client` settings.

use std::time::Duration;

use super::reader::Field;
use super::scalar::{duration, or_auto, or_off, positive_duration, size, whole};

pub(super) const FIELDS: &[&str] = &[
    "header_timeout",
    "idle_timeout",
    "max_header_bytes",
    "max_body_bytes",
    "min_body_rate",
    "body_grace",
    "max_connections",
];
/// An HTTP/2 head of this size has at most 16,384 fields, which a header map can still hold.
const MAX_HEADER_BYTES: u64 = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ClientLimits {
    pub header_timeout: Duration,
    pub idle_timeout: Duration,
    pub max_header_bytes: usize,
    pub max_body_bytes: Option<u64>,
    /// In bytes a second.
    pub min_body_rate: Option<u64>,
    /// How far a body may fall behind that rate.
    pub body_grace: Duration,
    /// `None` for what the limit on descriptors allows.
    pub max_connections: Option<usize>,
}

impl Default for ClientLimits {
    fn default() -> Self {
        Self {
            header_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(75),
            max_header_bytes: 64 << 10,
            max_body_bytes: None,
            min_body_rate: Some(64),
            body_grace: Duration::from_secs(60),
            max_connections: None,
        }
    }
}

pub(super) fn read(field: &Field<'_>, limits: &mut ClientLimits) {
    let section = field.section(FIELDS);
    section.set("header_timeout", &mut limits.header_timeout, positive_duration);
    section.set("idle_timeout", &mut limits.idle_timeout, positive_duration);
    section.set("max_header_bytes", &mut limits.max_header_bytes, |text| {
        size(1024..=MAX_HEADER_BYTES)(text).map(|bytes| bytes as usize)
    });
    section.set("max_body_bytes", &mut limits.max_body_bytes, or_off(size(1..=1 << 50)));
    section.set("min_body_rate", &mut limits.min_body_rate, or_off(size(1..=1 << 30)));
    section.set("body_grace", &mut limits.body_grace, duration);
    section.set("max_connections", &mut limits.max_connections, or_auto(whole(1..=100_000_000)));
}
