//! Keeping host names resolved, away from the request path.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep, timeout_at};

use super::{Event, Handle};
use crate::config::{Config, Host};
use crate::rt::Task;

/// A TTL of 0 must not become a busy loop, and a long one must not hide a move for hours.
const MIN_TTL: Duration = Duration::from_secs(1);
const MAX_TTL: Duration = Duration::from_secs(300);
const MAX_RETRY: Duration = Duration::from_secs(10);
const CONCURRENT: usize = 64;

#[derive(Clone, Debug, PartialEq)]
enum Lookup {
    Pending,
    /// It has never had an answer.
    Failed,
    Found(Rc<[IpAddr]>),
}

pub(super) struct Discovery {
    control: Handle,
    resolver: Option<TokioResolver>,
    slots: Rc<Semaphore>,
    names: HashMap<String, (watch::Receiver<Lookup>, Task)>,
}

impl Discovery {
    pub fn new(control: Handle) -> Self {
        Self {
            control,
            resolver: None,
            slots: Rc::new(Semaphore::new(CONCURRENT)),
            names: HashMap::new(),
        }
    }

    /// Tracks the names in `config` and no others. Waits up to `wait` for first answers.
    pub async fn follow(&mut self, config: &Config, wait: Duration) {
        let upstreams = config.pools.iter().flat_map(|pool| &pool.upstreams);
        let wanted: HashSet<&String> = upstreams
            .filter_map(|upstream| match &upstream.address.host {
                Host::Name(name) => Some(name),
                Host::Ip(_) => None,
            })
            .collect();
        self.names.retain(|name, _| wanted.contains(name));
        for name in wanted {
            if self.names.contains_key(name) {
                continue;
            }
            if self.resolver.is_none() {
                self.resolver = build_resolver();
            }
            let Some(resolver) = self.resolver.clone() else { return };
            let (sender, lookup) = watch::channel(Lookup::Pending);
            let task =
                track(name.clone(), resolver, self.slots.clone(), sender, self.control.clone());
            self.names.insert(name.clone(), (lookup, Task::spawn(task)));
        }
        let deadline = Instant::now() + wait;
        for (lookup, _) in self.names.values_mut() {
            let _ =
                timeout_at(deadline, lookup.wait_for(|lookup| *lookup != Lookup::Pending)).await;
        }
    }

    /// The last good answer, sorted, with IPv4 first.
    pub fn addresses(&self, host: &Host) -> Rc<[IpAddr]> {
        match host {
            Host::Ip(ip) => Rc::new([*ip]),
            Host::Name(name) => {
                match self.names.get(name).map(|(lookup, _)| lookup.borrow().clone()) {
                    Some(Lookup::Found(ips)) => ips,
                    _ => Rc::new([]),
                }
            }
        }
    }
}

fn build_resolver() -> Option<TokioResolver> {
    let mut builder = TokioResolver::builder_tokio().unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot read the system's DNS settings; only the hosts file is used");
        let none = ResolverConfig::from_name_servers(Vec::new());
        TokioResolver::builder_with_config(none, TokioRuntimeProvider::default())
    });
    builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    builder.options_mut().cache_size = 0;
    builder.build().inspect_err(|error| tracing::error!(%error, "cannot set up DNS")).ok()
}

async fn track(
    name: String,
    resolver: TokioResolver,
    slots: Rc<Semaphore>,
    lookup: watch::Sender<Lookup>,
    control: Handle,
) {
    let mut failures = 0;
    loop {
        let slot = slots.acquire().await;
        let answer = Box::pin(resolver.lookup_ip(name.as_str())).await;
        drop(slot);
        let wait = match answer {
            Ok(answer) => {
                failures = 0;
                let mut ips: Vec<IpAddr> = answer.iter().collect();
                ips.sort_unstable();
                let found = Lookup::Found(ips.into());
                if lookup.send_replace(found.clone()) != found {
                    let _ = control.0.send(Event::Resolved).await;
                }
                answer
                    .valid_until()
                    .saturating_duration_since(Instant::now().into_std())
                    .clamp(MIN_TTL, MAX_TTL)
            }
            Err(error) => {
                if failures == 0 {
                    tracing::warn!(name, %error, "DNS lookup failed; the last good answer stays");
                }
                if *lookup.borrow() == Lookup::Pending {
                    lookup.send_replace(Lookup::Failed);
                }
                failures += 1;
                (MIN_TTL * failures).min(MAX_RETRY)
            }
        };
        sleep(wait).await;
    }
}
