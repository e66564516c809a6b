//! Who is in a pool, and in what state.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use super::dns::Discovery;
use super::health::Health;
use super::probe::{Probe, Prober, Report};
use crate::config::{HeaderCase, PoolConfig, UpstreamConfig};
use crate::metrics::{ChangeCause, Label};
use crate::pool::{Member, PoolState, PoolView, RingChange, Standing, Upstream};
use crate::rt::run_blocking;
use crate::upstream::Endpoint;

/// What every pool's membership draws on.
pub(super) struct Tools {
    pub prober: Prober,
    pub discovery: Discovery,
    pub workers: usize,
    pub header_case: HeaderCase,
}

struct Tracked {
    upstream: Arc<Upstream>,
    endpoint: Arc<Endpoint>,
    weight: f64,
    health: Health,
    /// What brought it in, and so the cause of the change when its first probe passes.
    added_by: ChangeCause,
    probe: Option<Probe>,
}

impl Tracked {
    fn standing(&self) -> Standing {
        match self.health {
            _ if self.endpoint.sockets.is_empty() => Standing::Unresolved,
            Health::Joining => Standing::Joining,
            Health::Assumed | Health::Up { .. } => Standing::Up,
            Health::Down { .. } => Standing::Down,
        }
    }

    fn is_on_ring(&self) -> bool {
        self.standing() == Standing::Up && self.weight > 0.0
    }

    fn member(&self) -> Member {
        Member {
            upstream: self.upstream.clone(),
            endpoint: self.endpoint.clone(),
            weight: self.weight,
            standing: self.standing(),
        }
    }
}

pub(super) struct Membership {
    config: Arc<PoolConfig>,
    state: Arc<PoolState>,
    members: Vec<Tracked>,
    places: HashMap<Arc<str>, usize>,
    view: Option<Arc<PoolView>>,
    /// Why `view` is out of date, if it is.
    outdated: Option<ChangeCause>,
    unannounced: Option<RingChange>,
}

impl Membership {
    pub fn new(config: Arc<PoolConfig>, workers: usize) -> Self {
        Self {
            state: Arc::new(PoolState::new(config.name.clone(), workers)),
            config,
            members: Vec::new(),
            places: HashMap::new(),
            view: None,
            outdated: None,
            unannounced: None,
        }
    }

    pub fn name(&self) -> &str {
        &self.state.name
    }

    pub fn owns(&self, upstream: &Upstream) -> bool {
        Arc::ptr_eq(&upstream.pool, &self.state)
    }

    pub fn is_outdated(&self) -> bool {
        self.outdated.is_some()
    }

    pub fn has_joiners(&self) -> bool {
        self.members.iter().any(|member| member.standing() == Standing::Joining)
    }

    fn outdate(&mut self, cause: ChangeCause) {
        self.outdated = Some(self.outdated.map_or(cause, |earlier| earlier.min(cause)));
    }

    /// Makes the members those that `config` and DNS now give. An upstream is its name.
    pub fn sync(&mut self, config: Arc<PoolConfig>, cause: ChangeCause, tools: &Tools) {
        let new_probes = config.health != self.config.health;
        self.config = config;
        let by_name = |member: Tracked| (member.upstream.name.clone(), member);
        let mut old: HashMap<_, _> = self.members.drain(..).map(by_name).collect();
        for wanted in &self.config.upstreams {
            let endpoint = endpoint(wanted, &self.config, tools);
            let mut member = match old.remove(&wanted.name) {
                Some(mut member) => {
                    if *member.endpoint != endpoint {
                        // What was known of the old address says nothing of the new.
                        let on = member.standing() == Standing::Up;
                        member.health = if on { Health::Assumed } else { Health::Joining };
                        (member.endpoint, member.probe) = (Arc::new(endpoint), None);
                        member.added_by = cause;
                    }
                    member
                }
                None => Tracked {
                    upstream: Arc::new(Upstream::new(
                        self.state.clone(),
                        wanted.name.clone(),
                        tools.workers,
                    )),
                    endpoint: Arc::new(endpoint),
                    weight: 0.0,
                    health: Health::Joining,
                    added_by: cause,
                    probe: None,
                },
            };
            member.weight = wanted.weight;
            match &self.config.health {
                None => (member.health, member.probe) = (Health::UP, None),
                Some(_) if member.endpoint.sockets.is_empty() => {}
                Some(check) if new_probes || member.probe.is_none() => {
                    let (upstream, endpoint) = (member.upstream.clone(), member.endpoint.clone());
                    member.probe = Some(tools.prober.start(upstream, endpoint, check.clone()));
                }
                Some(_) => {}
            }
            self.members.push(member);
        }
        let names = self.members.iter().map(|member| member.upstream.name.clone());
        self.places = names.zip(0..).collect();
        self.outdate(cause);
        self.admit_joiners_if_empty();
    }

    /// This is also what makes every upstream count as healthy at start-up.
    fn admit_joiners_if_empty(&mut self) {
        if !self.members.iter().any(Tracked::is_on_ring) {
            for member in
                self.members.iter_mut().filter(|member| member.standing() == Standing::Joining)
            {
                member.health = Health::Assumed;
            }
        }
    }

    pub fn observe(&mut self, report: &Report) {
        let Some(check) = &self.config.health else { return };
        let member = self.places.get(&report.upstream.name).map(|&place| &mut self.members[place]);
        let is_current =
            |member: &&mut Tracked| member.probe.as_ref().is_some_and(|p| p.id == report.id);
        let Some(member) = member.filter(is_current) else { return };

        let before = member.standing();
        member.health = member.health.after(report.result.is_ok(), check);
        if member.standing() == before {
            return;
        }
        let (pool, upstream) = (&*self.state.name, &*member.upstream.name);
        match &report.result {
            Ok(()) if before == Standing::Down => tracing::info!(pool, upstream, "upstream is up"),
            Ok(()) => {}
            Err(error) => tracing::warn!(pool, upstream, %error, "upstream is down"),
        }
        let cause = if before == Standing::Joining { member.added_by } else { ChangeCause::Health };
        self.outdate(cause);
    }

    /// The pool as requests should now see it. A new ring is built on a helper thread.
    pub async fn view(&mut self) -> Arc<PoolView> {
        let cause = match (self.outdated.take(), &self.view) {
            (None, Some(view)) => return view.clone(),
            (cause, _) => cause.unwrap_or(ChangeCause::Reload),
        };
        self.admit_joiners_if_empty();
        let members = self.members.iter().map(Tracked::member).collect();
        let (config, state, previous) =
            (self.config.clone(), self.state.clone(), self.view.clone());
        let (view, change) =
            run_blocking(move || PoolView::succeed(previous, config, state, members, cause)).await;
        self.unannounced = change;
        self.view.insert(view).clone()
    }

    /// Logs the change that the last [`Self::view`] made.
    pub fn announce(&mut self) {
        if let Some(change) = self.unannounced.take() {
            let moved = (change.moved * 1e4).round() / 1e4;
            let (pool, cause) = (self.name(), change.cause.text());
            tracing::info!(pool, cause, upstreams = change.summary, moved, "ring changed");
        }
    }
}

fn endpoint(wanted: &UpstreamConfig, pool: &PoolConfig, tools: &Tools) -> Endpoint {
    let address = wanted.address.clone();
    let ips = tools.discovery.addresses(&address.host);
    Endpoint {
        sockets: ips.iter().map(|&ip| SocketAddr::new(ip, address.port)).collect(),
        protocol: pool.protocol,
        tls: pool.tls.clone().filter(|_| address.https),
        header_case: tools.header_case,
        address,
    }
}
