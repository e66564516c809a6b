//! The settings of a pool.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;

use super::address::{Protocol, protocol};
use super::capacity::{self, Capacity, QueueLimits};
use super::certificates::UpstreamTls;
use super::header_rules::{self, HeaderRules};
use super::health::{self, Eject, HealthCheck, Statuses};
use super::key::{self, KeySource};
use super::keys_in_use::{CloseMoved, HoldKeys};
use super::placement::{BoundedLoad, ring};
use super::reader::Section;
use super::scalar::{
    boolean, duration, keyword, parse_boolean, positive_duration, size, text, whole,
};
use super::session::{self, App, Session};
use super::setting::{feature, read_later, section, settings};
use super::stateful::{Quorum, Relay, Replicate};
use super::sticky_cookie::StickyCookie;
use super::upstreams::{self, Discovered, UpstreamConfig};
use crate::ring::{Node, RingError, Scheme};
use crate::tls::ClientTls;

pub(crate) const DEFAULT_POOL: &str = "default";

settings! {
    #[derive(Clone, Debug)]
    pub(crate) struct PoolConfig {
        /// Where the key is, such as header:X-User-Id; the first source with a value wins
        key: Vec<KeySource> = vec![KeySource::ClientIp], key::sources();
        /// How much of a body is searched for its key
        key_body_bytes: usize = 1 << 20, size(1..=64 << 20).map(|bytes| bytes as usize);
        /// The pool's members
        upstreams: Vec<UpstreamConfig> = Vec::new(), read_later(upstreams::schema());
        /// How keys are placed
        scheme as "ring": Scheme = Scheme::default(), ring();
        /// Probes
        health: Option<HealthCheck> = Some(HealthCheck::default()), feature();
        /// Towards upstreams
        timeouts: Timeouts = Timeouts::default(), section();
        /// Adds X-Ringway-Upstream to responses
        expose_upstream: bool = false, boolean();
        /// Towards upstreams
        protocol: Protocol = Protocol::Http1, protocol();
        /// For https upstreams
        tls_settings as "tls": UpstreamTls = UpstreamTls::default(), section();
        /// The Host that upstreams get: preserve, upstream, or a literal value
        host: HostRule = HostRule::Preserve, text(HostRule::parse);
        /// Adds a Via header to requests
        via: bool = false, boolean();
        /// Headers to set, add and remove
        headers: Option<Arc<HeaderRules>> = None, header_rules::syntax();
        /// Further upstreams to try
        retries: usize = 2, whole(0..=100).or_off().map(Option::unwrap_or_default);
        /// Statuses after which an idempotent request tries the next upstream
        retry_on: Option<Statuses> = None, health::retry_statuses();
        /// Requests and tunnels that each upstream may have open
        max_in_flight: Option<usize> = None, capacity::max_in_flight();
        /// For requests past max_in_flight
        queue: QueueLimits = QueueLimits::default(), capacity::queue();
        /// Takes an upstream that fails real requests off the ring
        eject: Option<Eject> = Some(Eject::default()), feature();
        /// Caps each upstream's requests in flight
        bounded_load: Option<BoundedLoad> = None, feature();
        /// How long a newcomer takes to get all its keys
        slow_start: Duration = Duration::ZERO, duration().or_off().map(Option::unwrap_or_default);
        /// Pins a client to the upstream that first served it
        sticky_cookie: Option<StickyCookie> = None, feature();
        /// Tags the ids that upstreams issue, and routes by the tag
        session: Option<Session> = None, session::syntax();
        /// Closes streams whose key has moved, so that they reconnect
        close_moved: Option<CloseMoved> = None, feature();
        /// Keeps a key on its upstream while it is in use
        hold_keys: Option<HoldKeys> = None, feature();
        /// How long a draining upstream must go unused, if it may have sessions that never expire
        drain_quiet: Duration = Duration::from_secs(1800), duration();
        /// Copies writes down the key's order
        replicate: Option<Replicate> = None, feature();
        /// Asks further upstreams after a miss
        relay: Option<Relay> = None, feature();
        /// How many writes an upstream may miss before it is stale as a whole
        max_stale_keys: usize = 100_000, whole(0..=10_000_000);
    }
    derived {
        name: Arc<str> = DEFAULT_POOL.into();
        discovered: Vec<Discovered> = Vec::new();
        key_is_in_body: bool = false;
        /// Made only if an upstream is `https`.
        tls: Option<Arc<ClientTls>> = None;
    }
}

settings! {
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub(crate) struct Timeouts {
        /// To open a connection
        connect: Duration = Duration::from_secs(2), positive_duration();
        /// From the end of the upload to the head of the response
        response: Duration = Duration::from_secs(60), positive_duration();
        /// Silence in the middle of a body
        idle: Duration = Duration::from_secs(300), positive_duration();
        /// Silence in both directions of a tunnel
        tunnel: Option<Duration> = Some(Duration::from_secs(3600)), positive_duration().or_off();
        /// How long an unused connection is kept; off for a new one each time
        keepalive: Duration = Duration::from_secs(30), duration().or_off().map(Option::unwrap_or_default);
    }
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
        if is_word && (parse_boolean(text).is_some() || is_near("preserve") || is_near("upstream"))
        {
            return Err("should be preserve, upstream, or a host such as app.example.com".into());
        }
        (keyword([("preserve", Self::Preserve), ("upstream", Self::Upstream)]).parse)(text)
            .or_else(|_| health::host(text).map(Self::Literal))
            .map_err(|why| format!("{why}; or write preserve or upstream"))
    }
}

impl PoolConfig {
    pub fn uses_dns(&self) -> bool {
        let is_name = |upstream: &UpstreamConfig| upstream.address.host_name().is_some();
        !self.discovered.is_empty() || self.upstreams.iter().any(is_name)
    }

    /// Whether a ring can be built of these.
    pub fn fits<'a>(
        &self,
        upstreams: impl Iterator<Item = &'a UpstreamConfig>,
    ) -> Result<(), RingError> {
        let nodes: Vec<Node> = upstreams.map(UpstreamConfig::full_node).collect();
        self.scheme.point_counts(&nodes).map(drop)
    }

    pub fn describe_key(&self) -> String {
        self.key.iter().map(ToString::to_string).collect::<Vec<_>>().join(", else ")
    }

    pub fn holds_data(&self) -> bool {
        self.replicate.is_some() || self.relay.is_some()
    }

    pub fn quorum(&self) -> Quorum {
        Quorum {
            copies: self.replicate.as_ref().map_or(1, |replicate| replicate.copies),
            hops: self.relay.as_ref().map_or(0, |relay| relay.hops),
        }
    }

    pub fn settle(&self) -> Option<Duration> {
        self.replicate.as_ref()?.settle
    }

    /// Makes a pool of these settings and the upstreams in `section`.
    pub(super) fn complete(mut self, section: &Section<'_>) -> Self {
        let capacity = Capacity { max_in_flight: self.max_in_flight, queue: self.queue };
        match section.get("upstreams") {
            Some(field) => {
                (self.upstreams, self.discovered) = upstreams::read(field, self.scheme, capacity)
            }
            None => section
                .field
                .error("there are no upstreams; add a line such as `upstreams: [127.0.0.1:9001]`"),
        }
        if self.upstreams.iter().any(|upstream| upstream.address.https)
            || self.discovered.iter().any(|entry| entry.discover.is_https())
        {
            let field = section.get("tls").unwrap_or(&section.field);
            self.tls = field.check(ClientTls::new(self.tls_settings.settings())).map(Arc::new);
        } else if let Some(field) = section.get("tls").filter(|_| section.get("pools").is_none()) {
            field.warn("has no effect, because no upstream's address starts with https://");
        }
        check_likely_mistakes(&self, section);
        self.key_is_in_body = self.key.iter().flat_map(KeySource::parts).any(KeySource::is_in_body);
        if let (Some(check), HostRule::Literal(host)) = (&mut self.health, &self.host) {
            check.host.get_or_insert_with(|| host.clone());
        }
        self
    }
}

fn check_likely_mistakes(pool: &PoolConfig, section: &Section<'_>) {
    let field_of = |name| section.get(name).unwrap_or(&section.field);
    if pool.retry_on.is_some() && pool.retries == 0 {
        field_of("retry_on").warn("`retry_on` retries nothing while `retries` is 0");
    }
    if pool.session.as_ref().is_some_and(|session| session.app == Some(App::SignalR))
        && pool.timeouts.response <= Duration::from_secs(90)
    {
        field_of("session").warn(
            "SignalR holds a long poll for 90 s, so set `timeouts.response` to 2m, or such clients \
             are cut off and their upstream may be ejected",
        );
    }
    let listed = pool.upstreams.iter().map(|upstream| upstream.capacity);
    let mut capacities = listed.chain(pool.discovered.iter().map(|entry| entry.capacity));
    if let Some(field) = section.get("queue").filter(|_| section.get("pools").is_none())
        && capacities.all(|capacity| capacity.max_in_flight.is_none())
    {
        field.warn("has no effect without `max_in_flight`");
    }
    if pool.scheme == Scheme::NginxIpHash
        && !pool.key.iter().any(|source| matches!(source, KeySource::ClientIp))
    {
        field_of("key")
            .warn("the nginx_ip_hash scheme is for keys that are addresses, such as `client_ip`");
    }
    if pool.health.as_ref().is_some_and(|check| check.port.is_some())
        && pool.upstreams.iter().any(|upstream| upstream.address.is_unix_socket())
    {
        field_of("health").warn("`port` does not apply to a Unix socket, which is probed itself");
    }
}
