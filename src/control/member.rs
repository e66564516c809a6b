//! What the control task knows of one upstream.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use super::dns::{Discovery, Resolved};
use super::drain::Drain;
use super::ejection::Ejection;
use super::health::Health;
use super::probe::{Probe, Prober};
use crate::config::{HeaderCase, PoolConfig, UpstreamConfig};
use crate::metrics::ChangeCause;
use crate::pool::{Member, PoolState, Standing, Upstream, WarmUp};
use crate::upstream::Endpoint;

/// What every pool draws on.
pub(super) struct Tools {
    pub prober: Prober,
    pub discovery: Discovery,
    pub workers: usize,
    pub header_case: HeaderCase,
}

pub(super) struct MemberState {
    pub upstream: Arc<Upstream>,
    config: UpstreamConfig,
    endpoint: Arc<Endpoint>,
    pub health: Health,
    pub ejection: Ejection,
    /// What brought it in, and so the cause of the change when its first probe passes.
    pub added_by: ChangeCause,
    pub probe: Option<Probe>,
    /// Whether the last view had it on the ring.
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
        let Resolved { config, ips, pending } = wanted;
        let endpoint = Endpoint {
            sockets: ips.iter().map(|&ip| SocketAddr::new(ip, config.address.port)).collect(),
            protocol: pool.protocol,
            tls: pool.tls.clone().filter(|_| config.address.https),
            header_case: tools.header_case,
            address: config.address.clone(),
        };
        let mut member = match known {
            // The old address serves until the new one is known.
            Some(known) if pending || *known.endpoint == endpoint => Self { config, ..known },
            // What was known of the old address says nothing of the new.
            Some(known) => Self {
                health: if known.standing() == Standing::Up {
                    Health::Assumed
                } else {
                    Health::Joining
                },
                ejection: Ejection::default(),
                endpoint: Arc::new(endpoint),
                probe: None,
                added_by: cause,
                config,
                ..known
            },
            None => Self {
                upstream: Arc::new(Upstream::new(
                    state.clone(),
                    config.name.clone(),
                    tools.workers,
                )),
                config,
                endpoint: Arc::new(endpoint),
                health: Health::Joining,
                ejection: Ejection::default(),
                added_by: cause,
                probe: None,
                was_on_ring: false,
                warm_up: None,
                drain: None,
            },
        };
        match &pool.health {
            None => (member.health, member.probe) = (Health::UP, None),
            Some(check) if member.probe.is_none() && !member.endpoint.sockets.is_empty() => {
                let (upstream, endpoint) = (member.upstream.clone(), member.endpoint.clone());
                member.probe = Some(tools.prober.start(upstream, endpoint, check.clone()));
            }
            Some(_) => {}
        }
        member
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

    pub fn is_on_ring(&self) -> bool {
        self.standing() == Standing::Up && self.config.node().weight() > 0.0
    }

    pub fn is_draining(&self) -> bool {
        self.config.drain
    }

    pub fn review_drain(&mut self, pool: &PoolConfig) {
        if self.config.drain {
            let now = SystemTime::now();
            self.drain.get_or_insert(Drain::begin(now)).review(&self.upstream, pool, now);
        } else if self.drain.take().is_some() {
            self.upstream.ties.set_drain(None);
        }
    }

    pub fn member(&self) -> Member {
        Member {
            upstream: self.upstream.clone(),
            endpoint: self.endpoint.clone(),
            node: self.config.full_node(),
            drain: self.config.drain,
            standing: self.standing(),
            warm_up: self.warm_up,
        }
    }
}
