//! A pool's upstreams as its config and DNS give them now.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use crate::config::{
    Address, Config, Discover, Discovered, PoolConfig, SocketAddress, UpstreamConfig,
};
use crate::dns::{Follower, Latest, Query, Service, Tracked, Tracker};
use crate::pool::NameError;
use crate::ring::Scheme;

/// From an SRV record, under a scheme that takes only whole weights and gives points for each unit.
const MAX_WHOLE_WEIGHT: u16 = 100;

/// An upstream, listed or discovered, with the addresses that it has now.
pub(crate) struct Resolved {
    pub config: UpstreamConfig,
    pub sockets: Vec<SocketAddress>,
    /// Why it has none, once that is known.
    pub error: Option<String>,
    pub origin: Origin,
}

/// Where an upstream came from.
#[derive(Clone, Default)]
pub(crate) struct Origin {
    /// `None` if it is listed.
    pub entry: Option<Rc<Discover>>,
    /// Of one entry's upstreams, only the best that can take keys do. The lowest is best.
    pub priority: u16,
    /// The names that gave it and its addresses.
    pub names: Vec<Follower>,
}

#[derive(Default)]
pub(crate) struct Listing {
    pub members: Vec<Resolved>,
    /// The names in the config that give no upstream with an address.
    pub barren: HashSet<Query>,
    pub errors: Vec<NameError>,
}

pub(crate) struct Discovery {
    pub(super) tracker: Tracker,
    names: HashMap<Query, Rc<Tracked>>,
}

fn host_query(upstream: &UpstreamConfig) -> Option<Query> {
    upstream.address.host_name().map(|name| Query::Host(name.to_owned()))
}

pub(crate) fn entry_query(entry: &Discovered) -> Query {
    match &entry.discover {
        Discover::Dns { name, .. } => Query::Addresses(name.clone()),
        Discover::Srv { name, .. } => Query::Service(name.clone()),
    }
}

/// Every name in the pool's config.
pub(super) fn queries(pool: &PoolConfig) -> impl Iterator<Item = Query> {
    pool.upstreams.iter().filter_map(host_query).chain(pool.discovered.iter().map(entry_query))
}

impl Discovery {
    pub fn new() -> Self {
        Self { tracker: Tracker::new(), names: HashMap::new() }
    }

    /// Tracks the names in `config` and no others. Waits up to `wait` for first answers.
    pub async fn follow(&mut self, config: &Config, wait: Duration) {
        self.track(config.pools.iter().flat_map(|pool| queries(pool)), config, wait).await;
    }

    /// The same for only the names that decide who is in a pool.
    pub async fn follow_members(&mut self, config: &Config, wait: Duration) {
        let entries = config.pools.iter().flat_map(|pool| &pool.discovered);
        self.track(entries.map(entry_query), config, wait).await;
    }

    async fn track(
        &mut self,
        wanted: impl Iterator<Item = Query>,
        config: &Config,
        wait: Duration,
    ) {
        self.tracker.reload(&config.process.resolver);
        self.names = wanted.map(|query| (query.clone(), self.tracker.track(query))).collect();
        let deadline = Instant::now() + wait;
        for tracked in self.names.values() {
            tracked.wait_for_first(deadline).await;
        }
    }

    /// One that is listed hides any discovered under the same name.
    pub fn list(&self, pool: &PoolConfig) -> Listing {
        let mut listing = Listing::default();
        for config in &pool.upstreams {
            let query = host_query(config);
            let tracked = query.as_ref().and_then(|query| self.names.get(query));
            listing.add(config.clone(), Origin::default(), tracked);
            listing.barren.extend(query.filter(|_| !has_address(&listing.members, 1)));
        }
        for entry in &pool.discovered {
            let (query, before) = (entry_query(entry), listing.members.len());
            if let Some(tracked) = self.names.get(&query) {
                listing.add_discovered(entry, tracked, pool.scheme);
            }
            if !has_address(&listing.members, listing.members.len() - before) {
                listing.barren.insert(query);
            }
        }
        let mut names = HashSet::new();
        listing.members.retain(|member| names.insert(member.config.name.clone()));
        // The config's own upstreams are known to fit.
        while listing.members.len() > pool.upstreams.len()
            && let Err(error) = pool.fits(listing.members.iter().map(|member| &member.config))
        {
            listing.errors.push(NameError::new("DNS", format!("{error}, so some are left out")));
            listing.members.truncate(pool.upstreams.len().midpoint(listing.members.len()));
        }
        listing
    }
}

/// True if any of the last `count` has one.
fn has_address(members: &[Resolved], count: usize) -> bool {
    members.iter().rev().take(count).any(|member| !member.sockets.is_empty())
}

impl Listing {
    /// Notes why, if the name does not resolve.
    fn latest(&mut self, name: &str, tracked: &Tracked) -> Rc<Latest> {
        let latest = tracked.latest();
        match latest.as_ref().map(|latest| &latest.error) {
            None => self.errors.push(NameError::new(name, "DNS has not replied yet".into())),
            Some(Some(error)) => {
                self.errors
                    .push(NameError { is_logged: true, ..NameError::new(name, error.to_string()) });
            }
            Some(None) => {}
        }
        latest.unwrap_or_default()
    }

    fn add(&mut self, config: UpstreamConfig, mut origin: Origin, host: Option<&Rc<Tracked>>) {
        origin.names.extend(host.map(|host| host.follower()));
        let latest = match (config.address.host_name(), host) {
            (Some(name), Some(host)) => self.latest(name, host),
            _ => Rc::default(),
        };
        let sockets = config.address.sockets(&latest.ips);
        let error = latest.error.as_ref().map(ToString::to_string);
        self.members.push(Resolved { config, sockets, error, origin });
    }

    fn add_discovered(&mut self, entry: &Discovered, tracked: &Tracked, scheme: Scheme) {
        let latest = self.latest(&entry_query(entry).to_string(), tracked);
        let (from, names) = (Some(Rc::new(entry.discover.clone())), vec![tracked.follower()]);
        let origin = Origin { entry: from, priority: 0, names };
        match &entry.discover {
            Discover::Dns { address, .. } => {
                self.members.extend(address.sockets(&latest.ips).into_iter().map(|socket| {
                    let config = entry.upstream(&socket.to_string(), address.clone());
                    Resolved { config, sockets: vec![socket], error: None, origin: origin.clone() }
                }))
            }
            Discover::Srv { https, .. } => {
                let weight_of = weigher(latest.targets.iter().map(|(service, _)| service), scheme);
                for (service @ Service { host, port, .. }, target) in &latest.targets {
                    let url = format!("{}://{host}:{port}", if *https { "https" } else { "http" });
                    let Ok(address) = Address::parse_tcp(&url) else {
                        let reason = "this SRV target is not a valid host name".to_owned();
                        self.errors.push(NameError::new(host, reason));
                        continue;
                    };
                    let mut config = entry.upstream(&address.authority.clone(), address);
                    let mut origin = origin.clone();
                    if entry.uses_priority {
                        config.weight *= weight_of(service);
                        origin.priority = service.priority;
                    }
                    self.add(config, origin, Some(target));
                }
            }
        }
    }
}

/// Turns records' weights into upstreams'. They are scaled within each priority, since they go up
/// to 65,535, and CoreDNS changes them all with the number of pods.
fn weigher<'a>(
    services: impl Iterator<Item = &'a Service>,
    scheme: Scheme,
) -> impl Fn(&Service) -> f64 {
    let common_divisor = |mut a: u16, mut b: u16| {
        while b > 0 {
            (a, b) = (b, a % b);
        }
        a
    };
    // RFC 2782 gives a weight of 0 a very small chance.
    let weight = |service: &Service| service.weight.max(1);
    let mut scales: HashMap<u16, (u16, u16)> = HashMap::new();
    for service in services {
        let (largest, divisor) = scales.entry(service.priority).or_default();
        (*largest, *divisor) =
            (weight(service).max(*largest), common_divisor(weight(service), *divisor));
    }
    move |service| {
        let (largest, divisor) = scales.get(&service.priority).copied().unwrap_or((1, 1));
        let fraction = f64::from(weight(service)) / f64::from(largest);
        match scheme {
            Scheme::Ringway { .. } => fraction,
            Scheme::Caddy => 1.0,
            _ => (fraction * f64::from((largest / divisor).min(MAX_WHOLE_WEIGHT))).round().max(1.0),
        }
    }
}
