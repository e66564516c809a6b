//! The settings of a pool.

use std::sync::Arc;
use std::time::Duration;

use super::health::{self, HealthCheck};
use super::key::{self, KeySource};
use super::placement;
use super::reader::Section;
use super::scalar::{boolean, positive_duration};
use super::upstreams::{self, UpstreamConfig};
use crate::ring::{Ring, RingError, Scheme};

pub(super) const FIELDS: &[&str] =
    &["key", "upstreams", "ring", "health", "timeouts", "expose_upstream"];
pub(super) const TIMEOUT_FIELDS: &[&str] = &["connect", "response", "idle"];
pub(crate) const DEFAULT_POOL: &str = "default";

#[derive(Clone, Debug)]
pub(crate) struct PoolConfig {
    pub name: Arc<str>,
    pub key: Vec<KeySource>,
    pub upstreams: Vec<UpstreamConfig>,
    pub scheme: Scheme,
    pub health: Option<HealthCheck>,
    pub timeouts: Timeouts,
    pub expose_upstream: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Timeouts {
    pub connect: Duration,
    /// From the end of the upload to the head of the answer.
    pub response: Duration,
    /// Silence in the middle of a body.
    pub idle: Duration,
}

impl Timeouts {
    pub fn all(limit: Duration) -> Self {
        Self { connect: limit, response: limit, idle: limit }
    }
}

impl Default for PoolConfig {
    fn default() -> Self {
        Self {
            name: DEFAULT_POOL.into(),
            key: vec![KeySource::ClientIp],
            upstreams: Vec::new(),
            scheme: Scheme::default(),
            health: Some(HealthCheck::default()),
            timeouts: Timeouts {
                connect: Duration::from_secs(2),
                response: Duration::from_secs(60),
                idle: Duration::from_secs(300),
            },
            expose_upstream: false,
        }
    }
}

impl PoolConfig {
    /// The ring with every upstream healthy.
    pub fn ring(&self) -> Result<Ring, RingError> {
        Ring::with_scheme(self.scheme, self.upstreams.iter().map(UpstreamConfig::node))
    }
    /// Lays everything in `section` but its upstreams over these settings.
    pub(super) fn overlay(&mut self, section: &Section<'_>) {
        if let Some(field) = section.get("key") {
            self.key = key::read(field);
        }
        if let Some(field) = section.get("ring") {
            placement::read(field, &mut self.scheme);
        }
        section.set_feature("health", &mut self.health, health::FIELDS, health::read);
        if let Some(field) = section.get("timeouts") {
            let (section, timeouts) = (field.section(TIMEOUT_FIELDS), &mut self.timeouts);
            section.set("connect", &mut timeouts.connect, positive_duration);
            section.set("response", &mut timeouts.response, positive_duration);
            section.set("idle", &mut timeouts.idle, positive_duration);
        }
        section.set("expose_upstream", &mut self.expose_upstream, boolean);
    }

    /// Makes a pool of these settings and the upstreams in `section`.
    pub(super) fn complete(mut self, section: &Section<'_>) -> Self {
        match section.get("upstreams") {
            Some(field) => self.upstreams = upstreams::read(field, self.scheme),
            None => section
                .field
                .error("there are no upstreams; add a line such as `upstreams: [127.0.0.1:9001]`"),
        }
        self
    }
}
