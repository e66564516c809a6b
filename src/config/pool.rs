//! The settings of a pool.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;

use super::address::Host;
use super::certificates;
use super::health::{self, HealthCheck};
use super::key::{self, KeySource};
use super::placement;
use super::reader::Section;
use super::scalar::{boolean, duration, keyword, or_off, positive_duration, whole};
use super::stateful::{self, Relay, Replicate};
use super::steering::{self, BoundedLoad, Eject, StickyCookie};
use super::upstreams::{self, Discovered, UpstreamConfig};
use crate::ring::Scheme;
use crate::tls::{ClientSettings, ClientTls};

pub(super) const FIELDS: &[&str] = &[
    "key",
    "upstreams",
    "ring",
    "health",
    "timeouts",
    "expose_upstream",
    "protocol",
    "tls",
    "host",
    "via",
    "retries",
    "eject",
    "bounded_load",
    "slow_start",
    "sticky_cookie",
    "replicate",
    "relay",
];
pub(super) const TIMEOUT_FIELDS: &[&str] = &["connect", "response", "idle", "tunnel", "keepalive"];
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
    pub protocol: Protocol,
    tls_settings: ClientSettings,
    /// Made only if an upstream is `https`.
    pub tls: Option<Arc<ClientTls>>,
    pub host: HostRule,
    pub via: bool,
    pub discovered: Vec<Discovered>,
    pub retries: usize,
    pub eject: Option<Eject>,
    pub bounded_load: Option<BoundedLoad>,
    pub slow_start: Duration,
    pub sticky_cookie: Option<StickyCookie>,
    pub replicate: Option<Replicate>,
    pub relay: Option<Relay>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Http1,
    Http2,
}

/// The `Host` that an upstream gets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum HostRule {
    Preserve,
    Upstream,
    Literal(HeaderValue),
}

impl HostRule {
    fn parse(text: &str) -> Result<Self, String> {
        let is_near =
            |word| (1..=2).contains(&strsim::damerau_levenshtein(&text.to_ascii_lowercase(), word));
        let is_word = text.len() < 12 && text.bytes().all(|byte| byte.is_ascii_alphabetic());
        if is_word && (boolean(text).is_ok() || is_near("preserve") || is_near("upstream")) {
            return Err("should be preserve, upstream, or a host such as app.example.com".into());
        }
        keyword(&[("preserve", Self::Preserve), ("upstream", Self::Upstream)])(text)
            .or_else(|_| health::host(text).map(Self::Literal))
            .map_err(|why| format!("{why}; or write preserve or upstream"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Timeouts {
    pub connect: Duration,
    /// From the end of the upload to the head of the answer.
    pub response: Duration,
    /// Silence in the middle of a body.
    pub idle: Duration,
    /// Silence in both directions after an upgrade.
    pub tunnel: Option<Duration>,
    pub keepalive: Duration,
}

impl Timeouts {
    pub fn all(limit: Duration) -> Self {
        Self { connect: limit, response: limit, idle: limit, tunnel: Some(limit), keepalive: limit }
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
                tunnel: Some(Duration::from_secs(3600)),
                keepalive: Duration::from_secs(30),
            },
            expose_upstream: false,
            protocol: Protocol::Http1,
            tls_settings: ClientSettings::default(),
            tls: None,
            host: HostRule::Preserve,
            via: false,
            discovered: Vec::new(),
            retries: 2,
            eject: Some(Eject::default()),
            bounded_load: None,
            slow_start: Duration::ZERO,
            sticky_cookie: None,
            replicate: None,
            relay: None,
        }
    }
}

impl PoolConfig {
    pub fn uses_dns(&self) -> bool {
        let is_name = |upstream: &UpstreamConfig| matches!(upstream.address.host, Host::Name(_));
        !self.discovered.is_empty() || self.upstreams.iter().any(is_name)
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
            section.set("keepalive", &mut timeouts.keepalive, duration);
            section.set("tunnel", &mut timeouts.tunnel, or_off(positive_duration));
        }
        section.set("expose_upstream", &mut self.expose_upstream, boolean);
        section.set(
            "protocol",
            &mut self.protocol,
            keyword(&[("http1", Protocol::Http1), ("http2", Protocol::Http2)]),
        );
        if let Some(field) = section.get("tls") {
            certificates::read_upstream(field, &mut self.tls_settings);
        }
        section.set("host", &mut self.host, HostRule::parse);
        section.set("via", &mut self.via, boolean);
        section.set("retries", &mut self.retries, |text| {
            or_off(whole(0..=100))(text).map(Option::unwrap_or_default)
        });
        section.set_feature("eject", &mut self.eject, steering::EJECT_FIELDS, steering::read_eject);
        section.set_feature(
            "bounded_load",
            &mut self.bounded_load,
            steering::BOUNDED_LOAD_FIELDS,
            steering::read_bounded_load,
        );
        section.set("slow_start", &mut self.slow_start, |text| {
            or_off(duration)(text).map(Option::unwrap_or_default)
        });
        section.set_feature(
            "sticky_cookie",
            &mut self.sticky_cookie,
            steering::COOKIE_FIELDS,
            steering::read_cookie,
        );
        section.set_feature(
            "replicate",
            &mut self.replicate,
            stateful::REPLICATE_FIELDS,
            stateful::read_replicate,
        );
        section.set_feature("relay", &mut self.relay, stateful::RELAY_FIELDS, stateful::read_relay);
    }

    /// Makes a pool of these settings and the upstreams in `section`.
    pub(super) fn complete(mut self, section: &Section<'_>) -> Self {
        match section.get("upstreams") {
            Some(field) => (self.upstreams, self.discovered) = upstreams::read(field, self.scheme),
            None => section
                .field
                .error("there are no upstreams; add a line such as `upstreams: [127.0.0.1:9001]`"),
        }
        if self.upstreams.iter().any(|upstream| upstream.address.https)
            || self.discovered.iter().any(|entry| entry.discover.is_https())
        {
            let place = section.get("tls").unwrap_or(&section.field);
            self.tls = place.check(ClientTls::new(self.tls_settings.clone())).map(Arc::new);
        } else if let Some(field) = section.get("tls").filter(|_| section.get("pools").is_none()) {
            field.warn("has no effect, because no upstream's address starts with https://");
        }
        stateful::check_combinations(&self, section);
        if let (Some(check), HostRule::Literal(host)) = (&mut self.health, &self.host) {
            check.host.get_or_insert_with(|| host.clone());
        }
        self
    }
}
