//! A pool as one snapshot shows it.

use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tokio::time::Instant;

use super::handles::Handles;
use super::history::{History, RingChange};
use super::holds::HoldSlot;
use super::in_flight::{Claimant, InFlight};
use super::load::CountedIn;
use super::pins::Pins;
use super::state::PoolState;
use super::tags::Tags;
use super::upstream::Upstream;
use super::warm_up::{Handover, WarmUp};
use crate::config::{PoolConfig, QueueLimits};
use crate::custody::{Custody, Listed, Roster};
use crate::metrics::{ChangeCause, Loss, QueueExit, WorkerId};
use crate::ring::{KeyHash, Node, Ring, RingError, Scheme, Walk};
use crate::upstream::Endpoint;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Up,
    /// Added, and waiting for its first probe.
    Joining,
    /// By its probes.
    Down,
    /// For failing real requests.
    Ejected,
    /// Its host name has no address yet.
    Unresolved,
}

/// What its health and its priority come to, weight and draining apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Duty {
    /// It is up, or the pool fails open.
    Serving,
    /// It could serve, and is a backup or others have a better priority.
    Standby,
    None,
}

/// A name that does not resolve.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
pub(crate) struct NameError {
    pub name: String,
    pub reason: String,
    /// By the lookup that failed.
    #[serde(skip)]
    pub is_logged: bool,
}

impl NameError {
    pub fn new(name: &str, reason: String) -> Self {
        Self { name: name.to_owned(), reason, is_logged: false }
    }
}

#[derive(Debug)]
pub(crate) struct Member {
    pub upstream: Handles<Upstream>,
    pub endpoint: Arc<Endpoint>,
    /// With its configured weight.
    pub node: Node,
    pub drain: bool,
    pub backup: bool,
    pub queue: QueueLimits,
    pub standing: Standing,
    pub duty: Duty,
    /// Kept after it ends, as it still tells who joined when.
    pub warm_up: Option<WarmUp>,
}

impl Member {
    pub fn weight(&self) -> f64 {
        self.node.weight()
    }

    fn live_weight(&self) -> f64 {
        if self.duty == Duty::Serving && !self.drain { self.weight() } else { 0.0 }
    }

    fn wide_weight(&self) -> f64 {
        if self.can_serve() || self.standing == Standing::Ejected { self.weight() } else { 0.0 }
    }

    fn listed(&self) -> Listed<'_> {
        Listed { node: &self.node, can_serve: self.can_serve() }
    }

    pub fn can_serve(&self) -> bool {
        self.duty != Duty::None
    }

    /// It is off the ring, and worth trying once all that are on it have been.
    pub(super) fn is_last_resort(&self) -> bool {
        (self.standing == Standing::Ejected || self.duty == Duty::Standby) && !self.drain
    }

    pub fn takes_pinned(&self) -> bool {
        self.can_serve() && (self.weight() > 0.0 || self.drain)
    }

    /// A tagged session can live nowhere else, so it is worth trying an upstream that is in doubt.
    pub fn is_down(&self) -> bool {
        matches!(self.standing, Standing::Down | Standing::Unresolved) && !self.can_serve()
    }
}

#[derive(Debug)]
pub(crate) struct PoolView {
    pub config: Arc<PoolConfig>,
    pub state: Handles<PoolState>,
    pub members: Vec<Member>,
    /// Its nodes are `members` in the same order, weightless where they take no keys.
    pub ring: Arc<Ring>,
    /// The ring with ejected and standby members too, if a request could come to them.
    pub(super) wide_ring: Option<Arc<Ring>>,
    /// In a pool with `replicate` or `relay`.
    pub custody: Option<Custody>,
    pub pins: Option<Pins>,
    pub tags: Option<Tags>,
    pub history: History,
    pub name_errors: Vec<NameError>,
    /// By name. Empty unless a setting needs it.
    indexes: FxHashMap<Arc<str>, usize>,
    /// The running total of the ring's weights, to draw a member without a scan.
    cumulative: Vec<f64>,
    warm_at: Option<Instant>,
}

impl PoolView {
    /// The view that follows `previous`, and how its ring differs. Slow for a large pool.
    pub fn succeed(
        previous: Option<Arc<Self>>,
        config: Arc<PoolConfig>,
        state: Arc<PoolState>,
        (members, roster): (Vec<Member>, Option<Roster>),
        name_errors: Vec<NameError>,
        cause: ChangeCause,
    ) -> (Arc<Self>, Option<RingChange>) {
        let built: Vec<&Arc<Ring>> = previous.iter().flat_map(|view| view.rings()).collect();
        let rings =
            ring_of(&members, Member::live_weight, config.scheme, &built).and_then(|ring| {
                let listed: Vec<_> = members.iter().map(Member::listed).collect();
                let built = [&built[..], &[&ring]].concat();
                let custody = roster.map(|it| Custody::new(it, &listed, config.scheme, &built));
                Ok((custody.transpose()?, ring))
            });
        let (custody, ring) = match rings {
            Ok(rings) => rings,
            // Loading a config checks all that a ring does, so only DNS can bring this about.
            Err(error) => {
                tracing::error!(pool = &*state.name, %error, "cannot build the ring");
                let empty =
                    || Self::succeed(None, config, state, (Vec::new(), None), name_errors, cause).0;
                return (previous.unwrap_or_else(empty), None);
            }
        };
        let wide_ring = needs_wide_ring(&config, &members)
            .then(|| ring_of(&members, Member::wide_weight, config.scheme, &built).ok())
            .flatten();

        let draining =
            members.iter().filter(|member| member.drain).map(|it| &*it.upstream.name).collect();
        let change = previous
            .as_ref()
            .and_then(|old| RingChange::between(&old.ring, &ring, &draining, cause));
        let mut history = previous.map(|view| view.history.clone()).unwrap_or_default();
        change.iter().for_each(|change| history.record(change.clone()));
        let totals = members.iter().scan(0.0, |total, member| {
            *total += member.live_weight();
            Some(*total)
        });
        let names: Vec<&str> = members.iter().map(|member| &*member.upstream.name).collect();
        let is_indexed = config.hold_keys.is_some() || config.close_moved.is_some();
        let indexed =
            members.iter().filter(|_| is_indexed).map(|member| member.upstream.name.clone());
        let view = Self {
            cumulative: totals.collect(),
            warm_at: members.iter().filter_map(|member| member.warm_up.map(WarmUp::end)).max(),
            pins: config
                .sticky_cookie
                .as_ref()
                .map(|cookie| Pins::new(&cookie.secrets, &state.name, &names)),
            tags: config
                .session
                .as_ref()
                .map(|session| Tags::new(&session.secrets, &state.name, &names)),
            indexes: indexed.zip(0..).collect(),
            config,
            state: Handles::new(state.clone(), state.counts.workers()),
            members,
            ring,
            wide_ring,
            custody,
            history,
            name_errors,
        };
        (Arc::new(view), change)
    }

    fn rings(&self) -> impl Iterator<Item = &Arc<Ring>> {
        self.wide_ring
            .iter()
            .chain([&self.ring])
            .chain(self.custody.iter().flat_map(Custody::rings))
    }

    /// True if slow start has yet to bring the key to that member.
    pub fn is_cold(&self, member: usize, key: &KeyHash, now: Instant) -> bool {
        self.is_warming(now)
            && !Handover::new(key.fraction(), now).has_reached(self.members[member].warm_up)
    }

    /// Counts a request as in flight on a member, unless that is at its `max_in_flight`.
    #[inline]
    pub fn claim(&self, index: usize, worker: WorkerId) -> Option<InFlight> {
        self.claimant(index, worker).claim(CountedIn::Worker(worker))
    }

    #[inline]
    pub(super) fn claimant(&self, index: usize, worker: WorkerId) -> Claimant<'_> {
        Claimant {
            upstream: &self.members[index].upstream,
            bound: self.config.bounded_load,
            worker,
        }
    }

    /// Claims it after waiting in its queue, for what `waited` has left of the timeout, or until
    /// `moved` is ready.
    pub async fn claim_in_turn(
        &self,
        index: usize,
        worker: WorkerId,
        waited: Duration,
        moved: impl Future,
    ) -> Result<InFlight, QueueExit> {
        let member = &self.members[index];
        let queue =
            QueueLimits { timeout: member.queue.timeout.saturating_sub(waited), ..member.queue };
        self.claimant(index, worker).claim_in_turn(queue, moved).await
    }

    /// The index here of a member of another view.
    pub fn find(&self, member: &Member) -> Option<usize> {
        self.members.iter().position(|own| Arc::ptr_eq(&own.upstream, &member.upstream))
    }

    /// Only under `hold_keys` or `close_moved`.
    pub fn index_of(&self, name: &str) -> Option<usize> {
        self.indexes.get(name).copied()
    }

    /// The member that holds the slot's key. `None` if the key is not held.
    pub fn holder(&self, slot: &HoldSlot<'_>) -> Option<Result<usize, Loss>> {
        let index = self.index_of(&slot.upstream(self.config.hold_keys?.idle)?.upstream);
        Some(index.filter(|&index| self.members[index].can_serve()).ok_or(Loss::Unavailable))
    }

    /// The same for a key, without using it.
    pub fn holder_of(&self, key: &[u8]) -> Option<usize> {
        self.config.hold_keys?;
        self.holder(&self.state.holds.slot(key))?.ok()
    }

    /// Where the ring sends a key at `now`, load and failures apart.
    pub fn owner(&self, key: KeyHash, now: Instant) -> Option<usize> {
        let mut handover = Handover::new(key.fraction(), now);
        let mut order = Walk::new(&self.ring, key).peekable();
        let first = *order.peek()?;
        Some(
            order.find(|&index| handover.has_reached(self.members[index].warm_up)).unwrap_or(first),
        )
    }

    pub fn fingerprint(&self) -> String {
        format!("{:016x}", self.ring.fingerprint())
    }

    #[inline]
    pub fn is_warming(&self, now: Instant) -> bool {
        self.warm_at.is_some_and(|warm_at| now < warm_at)
    }

    fn total_weight(&self) -> f64 {
        self.cumulative.last().copied().unwrap_or(0.0)
    }

    /// By weight, so that a cap does not depend on the luck of the ring.
    pub(super) fn fair_share(&self, member: &Member) -> f64 {
        member.weight() / self.total_weight()
    }

    /// A member on the ring, at random in proportion to weight.
    pub(super) fn draw(&self) -> Option<usize> {
        let total = Some(self.total_weight()).filter(|&total| total > 0.0)?;
        let mark = fastrand::f64() * total;
        Some(self.cumulative.partition_point(|&sum| sum <= mark && sum < total))
    }
}

/// True if retries could run past the end of the ring or to a backup.
fn needs_wide_ring(config: &PoolConfig, members: &[Member]) -> bool {
    let on_ring = members.iter().filter(|member| member.live_weight() > 0.0).count();
    (on_ring <= config.retries && members.iter().any(Member::is_last_resort))
        || members.iter().any(|member| member.backup && member.duty == Duty::Standby)
}

/// A ring with a node for every member. One of `built` is used again if it fits.
fn ring_of(
    members: &[Member],
    weight: impl Fn(&Member) -> f64,
    scheme: Scheme,
    built: &[&Arc<Ring>],
) -> Result<Arc<Ring>, RingError> {
    let node = |member: &Member| member.node.with_weight(weight(member));
    Ring::reuse(built, scheme, members.iter().map(node).collect())
}
