//! A pool as one snapshot shows it.

use std::sync::Arc;

use super::{History, PoolState, RingChange, Upstream};
use crate::config::PoolConfig;
use crate::metrics::ChangeCause;
use crate::ring::{Node, Ring, RingError, Scheme};
use crate::upstream::Endpoint;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Up,
    /// Added, and waiting for its first probe.
    Joining,
    Down,
    /// Its host name has no address yet.
    Unresolved,
}

#[derive(Clone, Debug)]
pub(crate) struct Member {
    pub upstream: Arc<Upstream>,
    pub endpoint: Arc<Endpoint>,
    pub weight: f64,
    pub standing: Standing,
}

impl Member {
    /// Its weight on the ring.
    fn live_weight(&self) -> f64 {
        if self.standing == Standing::Up { self.weight } else { 0.0 }
    }
}

#[derive(Debug)]
pub(crate) struct PoolView {
    pub config: Arc<PoolConfig>,
    pub state: Arc<PoolState>,
    pub members: Vec<Member>,
    /// Its nodes are `members` in the same order, weightless where they take no keys.
    pub ring: Arc<Ring>,
    pub history: History,
    /// The running total of the ring's weights, to draw a member without a scan.
    cumulative: Vec<f64>,
}

impl PoolView {
    /// The view that follows `previous`, and how its ring differs. Slow for a large pool.
    pub fn succeed(
        previous: Option<Arc<Self>>,
        config: Arc<PoolConfig>,
        state: Arc<PoolState>,
        members: Vec<Member>,
        cause: ChangeCause,
    ) -> (Arc<Self>, Option<RingChange>) {
        let old_ring = previous.as_ref().map(|view| &view.ring);
        let ring = match ring_of(&members, Member::live_weight, config.scheme, old_ring) {
            Ok(ring) => ring,
            // Loading a config checks all that a ring does, so only DNS can bring this about.
            Err(error) => {
                tracing::error!(pool = &*state.name, %error, "cannot build the ring");
                let empty = || Self::succeed(None, config, state, Vec::new(), cause).0;
                return (previous.unwrap_or_else(empty), None);
            }
        };
        let change = old_ring.and_then(|old| RingChange::between(old, &ring, cause));
        let mut history = previous.map(|view| view.history.clone()).unwrap_or_default();
        change.iter().for_each(|change| history.record(change.clone()));
        let totals = members.iter().scan(0.0, |total, member| {
            *total += member.live_weight();
            Some(*total)
        });
        let cumulative = totals.collect();
        (Arc::new(Self { config, state, members, ring, history, cumulative }), change)
    }

    pub fn fingerprint(&self) -> String {
        format!("{:016x}", self.ring.fingerprint())
    }

    /// A member on the ring, at random in proportion to weight.
    pub(super) fn draw(&self) -> Option<usize> {
        let total = *self.cumulative.last().filter(|&&total| total > 0.0)?;
        let mark = fastrand::f64() * total;
        Some(self.cumulative.partition_point(|&sum| sum <= mark && sum < total))
    }
}

/// A ring with a node for every member. `old` is used again if it fits.
fn ring_of(
    members: &[Member],
    weight: impl Fn(&Member) -> f64,
    scheme: Scheme,
    old: Option<&Arc<Ring>>,
) -> Result<Arc<Ring>, RingError> {
    let node = |member: &Member| Node::new(member.upstream.name.clone(), weight(member));
    let nodes: Vec<Node> = members.iter().map(node).collect();
    match old {
        Some(ring) if ring.scheme() == scheme && ring.nodes() == nodes => Ok(ring.clone()),
        _ => Ring::with_scheme(scheme, nodes).map(Arc::new),
    }
}
