//! Keeping names resolved, away from the request path.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use hickory_resolver::TokioResolver;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::{Instant, sleep, timeout_at};

use super::lookup::{self, Target};
use crate::config::{Address, Config, Discover, Host, PoolConfig, UpstreamConfig};
use crate::rt::Task;

/// A TTL of 0 must not become a busy loop, and a long one must not hide a move for hours.
const MIN_TTL: Duration = Duration::from_secs(1);
const MAX_TTL: Duration = Duration::from_secs(300);
const MAX_RETRY: Duration = Duration::from_secs(10);
const CONCURRENT: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Query {
    Host(String),
    Service(String),
}

impl Query {
    fn of_host(host: &Host) -> Option<Self> {
        match host {
            Host::Name(name) => Some(Self::Host(name.clone())),
            Host::Ip(_) => None,
        }
    }

    fn of_discovery(discover: &Discover) -> Option<Self> {
        match discover {
            Discover::Dns(address) => Self::of_host(&address.host),
            Discover::Srv { name, .. } => Some(Self::Service(name.clone())),
        }
    }
}

/// The last good answer. `None` until the first lookup ends, and empty until one succeeds.
type Latest = Rc<watch::Sender<Option<Rc<[Target]>>>>;

/// An upstream, listed or discovered, with the addresses that it has now.
pub(crate) struct Resolved {
    pub config: UpstreamConfig,
    pub ips: Vec<IpAddr>,
    /// Its name's first lookup has not ended.
    pub pending: bool,
}

pub(crate) struct Discovery {
    /// Notified when an answer changes.
    pub(super) changed: Rc<Notify>,
    servers: Vec<SocketAddr>,
    resolver: Option<TokioResolver>,
    slots: Rc<Semaphore>,
    queries: HashMap<Query, (Latest, Option<Task>)>,
}

impl Discovery {
    pub fn new() -> Self {
        Self {
            changed: Rc::default(),
            servers: Vec::new(),
            resolver: None,
            slots: Rc::new(Semaphore::new(CONCURRENT)),
            queries: HashMap::new(),
        }
    }

    /// Tracks the names in `config` and no others. Waits up to `wait` for first answers.
    pub async fn follow(&mut self, config: &Config, wait: Duration) {
        let listed = config.pools.iter().flat_map(|pool| &pool.upstreams);
        let hosts = listed.filter_map(|upstream| Query::of_host(&upstream.address.host));
        self.track(hosts.chain(discovery_queries(config)).collect(), config, wait).await;
    }

    /// The same for only the names that decide who is in a pool.
    pub async fn follow_members(&mut self, config: &Config, wait: Duration) {
        self.track(discovery_queries(config).collect(), config, wait).await;
    }

    async fn track(&mut self, wanted: HashSet<Query>, config: &Config, wait: Duration) {
        self.queries.retain(|query, _| wanted.contains(query));
        if self.servers != config.process.resolver {
            (self.servers, self.resolver) = (config.process.resolver.clone(), None);
            self.queries.values_mut().for_each(|(_, task)| *task = None);
        }
        if self.resolver.is_none() && !wanted.is_empty() {
            let built = lookup::resolver(&self.servers);
            self.resolver =
                built.inspect_err(|error| tracing::error!(%error, "cannot set up DNS")).ok();
        }
        let Some(resolver) = &self.resolver else { return };
        for query in wanted {
            let (latest, task) = self.queries.entry(query.clone()).or_default();
            let (slots, changed) = (self.slots.clone(), self.changed.clone());
            task.get_or_insert_with(|| {
                Task::spawn(refresh(query, resolver.clone(), slots, latest.clone(), changed))
            });
        }
        let deadline = Instant::now() + wait;
        for (latest, _) in self.queries.values() {
            let _ = timeout_at(deadline, latest.subscribe().wait_for(Option::is_some)).await;
        }
    }

    fn targets(&self, query: Option<Query>) -> Rc<[Target]> {
        query.and_then(|query| self.queries.get(&query)?.0.borrow().clone()).unwrap_or_default()
    }

    fn ips(&self, host: &Host) -> Vec<IpAddr> {
        match host {
            Host::Ip(ip) => vec![*ip],
            Host::Name(_) => {
                self.targets(Query::of_host(host)).iter().flat_map(|t| t.ips.clone()).collect()
            }
        }
    }

    /// A pool's upstreams. One that is listed hides any discovered under the same name.
    pub fn members(&self, pool: &PoolConfig) -> Vec<Resolved> {
        let listed = |config: &UpstreamConfig| Resolved {
            ips: self.ips(&config.address.host),
            config: config.clone(),
            pending: Query::of_host(&config.address.host)
                .and_then(|query| self.queries.get(&query))
                .is_some_and(|(latest, _)| latest.borrow().is_none()),
        };
        let mut members: Vec<Resolved> = pool.upstreams.iter().map(listed).collect();
        for entry in &pool.discovered {
            match &entry.discover {
                Discover::Dns(address) => {
                    members.extend(self.ips(&address.host).into_iter().map(|ip| {
                        let name = SocketAddr::new(ip, address.port).to_string();
                        Resolved {
                            config: entry.upstream(&name, address.clone()),
                            ips: vec![ip],
                            pending: false,
                        }
                    }))
                }
                Discover::Srv { https, .. } => {
                    for Target { host, port, ips } in
                        &*self.targets(Query::of_discovery(&entry.discover))
                    {
                        let scheme = if *https { "https" } else { "http" };
                        // A target that is no valid host name cannot be connected to or shown.
                        if let Ok(address) = Address::parse(&format!("{scheme}://{host}:{port}")) {
                            let config = entry.upstream(&address.authority.clone(), address);
                            members.push(Resolved { config, ips: ips.clone(), pending: false });
                        }
                    }
                }
            }
        }
        let mut names = HashSet::new();
        members.retain(|member| names.insert(member.config.name.clone()));
        // The config's own upstreams are known to fit.
        let fits = |members: &[Resolved]| {
            pool.scheme.point_counts(
                &members.iter().map(|each| each.config.full_node()).collect::<Vec<_>>(),
            )
        };
        while members.len() > pool.upstreams.len()
            && let Err(error) = fits(&members)
        {
            tracing::error!(pool = &*pool.name, %error, "DNS gives too many upstreams; leaving out half");
            members.truncate(pool.upstreams.len().midpoint(members.len()));
        }
        members
    }

    /// The `dns` and `srv` entries of `pool` that have given no upstream.
    pub fn unanswered<'a>(&self, pool: &'a PoolConfig) -> impl Iterator<Item = &'a Discover> {
        let entries = pool.discovered.iter().map(|entry| &entry.discover);
        entries.filter(|discover| self.targets(Query::of_discovery(discover)).is_empty())
    }
}

fn discovery_queries(config: &Config) -> impl Iterator<Item = Query> {
    let entries = config.pools.iter().flat_map(|pool| &pool.discovered);
    entries.filter_map(|entry| Query::of_discovery(&entry.discover))
}

async fn refresh(
    query: Query,
    resolver: TokioResolver,
    slots: Rc<Semaphore>,
    latest: Latest,
    changed: Rc<Notify>,
) {
    let mut failures = 0u32;
    loop {
        let last = latest.borrow().clone().unwrap_or_default();
        let slot = slots.acquire().await;
        let (name, answer) = match &query {
            Query::Host(name) => {
                let known = last.first().map_or(&[][..], |target| &target.ips);
                (name, Box::pin(lookup::host(&resolver, name, known)).await)
            }
            Query::Service(name) => (name, Box::pin(lookup::service(&resolver, name, &last)).await),
        };
        drop(slot);
        let wait = match answer {
            Ok(answer) => {
                failures = 0;
                if *last != *answer.targets {
                    latest.send_replace(Some(answer.targets.into()));
                    changed.notify_one();
                }
                (Instant::from_std(answer.valid_until) - Instant::now()).clamp(MIN_TTL, MAX_TTL)
            }
            Err(error) => {
                if failures == 0 {
                    tracing::warn!(name, %error, "DNS lookup failed; any earlier answer stays");
                }
                if latest.send_replace(Some(last)).is_none() {
                    changed.notify_one();
                }
                failures = failures.saturating_add(1);
                MIN_TTL.saturating_mul(failures).min(MAX_RETRY)
            }
        };
        sleep(wait).await;
    }
}
