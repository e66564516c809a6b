//! What the control task knows of one upstream.

use std::sync::Arc;
use std::time::SystemTime;

use tokio::time::Instant;

use super::discovery::{Discovery, Origin, Resolved};
use super::drain::Drain;
use super::ejection::Ejection;
use super::health::Health;
use super::probe::{Probe, Prober};
use crate::config::{HeaderCase, PoolConfig, UpstreamConfig};
use crate::dns::Follower;
use crate::ledger::Ledgers;
use crate::metrics::ChangeCause;
use crate::pool::{Duty, Handles, Member, PoolState, Standing, Upstream, WarmUp};
use crate::upstream::Endpoint;

/// What every pool draws on.
pub(super) struct Tools {
    pub prober: Prober,
    pub discovery: Discovery,
    pub ledgers: Ledgers,
    pub workers: usize,
    pub header_case: HeaderCase,
}

/// Why an upstream is in its pool.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    Given,
    /// Its name has no address now, and it keeps the last.
    AtOldAddress,
    /// Its entry gives no upstream at all now.
    Unconfirmed,
    /// A reload has put a name in its place that has yet to resolve.
    Replaced,
    /// It has left DNS, and drains.
    Leaving {
        until: Instant,
    },
    /// It has been removed, and other replicas may not know that yet.
    Settling,
}

pub(super) struct MemberState {
    pub upstream: Arc<Upstream>,
    pub config: UpstreamConfig,
    pub origin: Origin,
    pub presence: Presence,
    endpoint: Arc<Endpoint>,
    pub health: Health,
    pub ejection: Ejection,
    /// What brought it in, and so the cause of the change when its first probe passes.
    pub added_by: ChangeCause,
    pub probe: Option<Probe>,
    /// As of the last view.
    pub duty: Duty,
    pub was_on_ring: bool,
    pub warm_up: Option<WarmUp>,
    drain: Option<Drain>,
}

impl MemberState {
    /// `known` brought up to date, or a newcomer.
    pub fn from(
        known: Option<Self>,
        wanted: Resolved,
        (pool, state): (&PoolConfig, &Arc<PoolState>),
        cause: ChangeCause,
        tools: &Tools,
    ) -> Self {
        let Resolved { config, sockets, error, origin } = wanted;
        let error = error.filter(|_| sockets.is_empty());
        let endpoint = Endpoint {
            sockets,
            protocol: pool.protocol,
            tls: pool.tls.clone().filter(|_| config.address.https),
            header_case: tools.header_case,
            address: config.address.clone(),
        };
        let mut member = match known {
            Some(known) => {
                let mut member = Self { config, origin, ..known };
                member.move_to(endpoint, cause);
                member
            }
            None => Self {
                upstream: Arc::new(Upstream::new(
                    state.clone(),
                    config.name.clone(),
                    tools.workers,
                )),
                config,
                origin,
                presence: Presence::Given,
                endpoint: Arc::new(endpoint),
                health: Health::Joining,
                ejection: Ejection::default(),
                added_by: cause,
                probe: None,
                duty: Duty::None,
                was_on_ring: false,
                warm_up: None,
                drain: None,
            },
        };
        if let Some(error) = error {
            member.upstream.note_failure(format!("DNS: {error}"));
        }
        member.start_probes(pool, tools);
        member
    }

    fn move_to(&mut self, mut endpoint: Endpoint, cause: ChangeCause) {
        let keeps_address = endpoint.sockets.is_empty() && !self.endpoint.sockets.is_empty();
        self.enter(if keeps_address { Presence::AtOldAddress } else { Presence::Given });
        if keeps_address && endpoint.address != self.endpoint.address {
            return;
        } else if keeps_address {
            endpoint.sockets = self.endpoint.sockets.clone();
        }
        // What was known of the old address says nothing of the new.
        if endpoint.sockets.first() != self.endpoint.sockets.first() {
            let was_up = self.standing() == Standing::Up;
            self.health = if was_up { Health::Assumed } else { Health::Joining };
            (self.ejection, self.added_by) = (Ejection::default(), cause);
            self.upstream.succeeded();
        }
        if *self.endpoint != endpoint {
            (self.endpoint, self.probe) = (Arc::new(endpoint), None);
        }
    }

    pub fn start_probes(&mut self, pool: &PoolConfig, tools: &Tools) {
        match &pool.health {
            None => (self.health, self.probe) = (Health::UP, None),
            Some(check) if self.probe.is_none() && !self.endpoint.sockets.is_empty() => {
                self.probe =
                    Some(tools.prober.start(self.upstream.clone(), &self.endpoint, check.clone()));
            }
            Some(_) => {}
        }
    }

    pub fn enter(&mut self, presence: Presence) {
        self.config.drain |= matches!(presence, Presence::Leaving { .. } | Presence::Settling);
        let (pool, upstream) = (&*self.upstream.pool.name, &*self.upstream.name);
        match presence {
            _ if presence == self.presence => {}
            Presence::Replaced => {
                tracing::info!(pool, upstream, "upstream stays until a new name resolves");
            }
            Presence::Unconfirmed | Presence::AtOldAddress => {
                tracing::info!(pool, upstream, "upstream is not in DNS, and stays while it works");
            }
            Presence::Given | Presence::Leaving { .. } | Presence::Settling => {}
        }
        self.presence = presence;
    }

    /// It has failed, so DNS may know better by now.
    pub fn look_again(&self) {
        self.origin.names.iter().for_each(Follower::look_again);
    }

    /// True if nothing vouches for its address any more, which a stranger may be given next.
    pub fn has_lapsed(&self, now: Instant) -> bool {
        match self.presence {
            Presence::Given => false,
            Presence::Leaving { until } if until <= now => true,
            _ => {
                self.upstream.is_unreachable()
                    || matches!(
                        self.standing(),
                        Standing::Down | Standing::Ejected | Standing::Unresolved
                    )
            }
        }
    }

    pub fn forget_address(&mut self) {
        let endpoint = Endpoint { sockets: Vec::new(), ..Endpoint::clone(&self.endpoint) };
        (self.endpoint, self.probe, self.presence) = (Arc::new(endpoint), None, Presence::Given);
    }

    pub fn standing(&self) -> Standing {
        match self.health {
            _ if self.endpoint.sockets.is_empty() => Standing::Unresolved,
            Health::Joining => Standing::Joining,
            Health::Down { .. } => Standing::Down,
            _ if self.ejection.until.is_some() => Standing::Ejected,
            Health::Assumed | Health::Up { .. } => Standing::Up,
        }
    }

    /// Its config gives it a share.
    pub fn is_weighted(&self) -> bool {
        self.config.node().weight() > 0.0
    }

    /// It takes keys, or would if those of a better priority did not.
    pub fn is_eligible(&self) -> bool {
        self.standing() == Standing::Up && self.is_weighted()
    }

    pub fn review_drain(&mut self, pool: &PoolConfig) {
        if self.config.drain {
            let now = SystemTime::now();
            let drain = self.drain.get_or_insert_with(|| Drain::begin(&self.upstream, now));
            drain.review(&self.upstream, pool, now);
        } else if self.drain.take().is_some() {
            self.upstream.ties.set_drain(None);
        }
    }

    pub fn member(&self) -> Member {
        Member {
            upstream: Handles::new(self.upstream.clone(), self.upstream.traffic.workers()),
            endpoint: self.endpoint.clone(),
            node: self.config.full_node(),
            drain: self.config.drain,
            backup: self.config.backup,
            queue: self.config.capacity.queue,
            standing: self.standing(),
            duty: self.duty,
            warm_up: self.warm_up,
        }
    }
}
