//! Choosing upstreams for one request: walk its key's order to the first that is eligible.

use tokio::time::Instant;

use super::upstream::InFlight;
use super::view::{Member, PoolView};
use super::warm_up::Handover;
use crate::metrics::Reroute;
use crate::ring::{KeyHash, Ring, Walk};

pub(crate) struct Choice<'a> {
    pub index: usize,
    pub member: &'a Member,
    pub claim: InFlight,
}

/// Gives no upstream twice.
pub(crate) struct Choices<'a> {
    pool: &'a PoolView,
    /// A request with no key gets a random one, if it comes to need an order.
    key: Option<KeyHash>,
    has_key: bool,
    /// Bounded load may send the request this far down the order, the owner included.
    spill: usize,
    /// Where a pin, a tag or a hold points.
    pinned: Option<usize>,
    /// A request that has reached its first choice may go to no other.
    pub is_bound: bool,
    now: Instant,
    /// The latest is kept apart, so that the usual single choice allocates nothing.
    latest: Option<usize>,
    earlier: Vec<usize>,
    /// Why the latest choice is not the key's owner.
    pub reroute: Option<Reroute>,
}

impl<'a> Choices<'a> {
    pub fn new(
        pool: &'a PoolView,
        key: Option<KeyHash>,
        pinned: Option<usize>,
        now: Instant,
    ) -> Self {
        Self {
            pool,
            has_key: key.is_some(),
            key,
            spill: usize::MAX,
            pinned,
            is_bound: false,
            now,
            latest: None,
            earlier: Vec::new(),
            reroute: None,
        }
    }

    pub fn spilling_within(self, spill: usize) -> Self {
        Self { spill, ..self }
    }

    pub fn has_key(&self) -> bool {
        self.has_key
    }

    pub fn is_owner(&self, index: usize) -> bool {
        self.key.as_ref().and_then(|key| self.pool.ring.owner_index(key)) == Some(index)
    }

    /// The members not yet chosen, in the key's order.
    pub fn copy_order(&self) -> impl Iterator<Item = usize> {
        self.untried_in(&self.pool.ring)
    }

    /// The same with draining members at their places, since they may still hold the key's data.
    pub fn relay_order(&self) -> impl Iterator<Item = usize> {
        let ring = self.pool.wide_ring.as_ref().unwrap_or(&self.pool.ring);
        self.untried_in(ring).filter(|&index| self.pool.members[index].can_serve())
    }

    fn untried_in(&self, ring: &'a Ring) -> impl Iterator<Item = usize> {
        let order = self.key.iter().flat_map(|key| Walk::new(ring, key.clone()));
        order.filter(|&index| self.is_untried(index))
    }

    /// `None` if no further upstream is eligible.
    #[inline]
    pub fn next(&mut self) -> Option<Choice<'a>> {
        let pool = self.pool;
        let is_plain = self.latest.is_none()
            && pool.config.bounded_load.is_none()
            && !pool.is_warming(self.now);
        let (index, claim) = match (self.pinned.take(), &self.key) {
            (Some(pinned), _) => self.claim(pinned),
            (None, Some(key)) if is_plain => self.claim(pool.ring.owner_index(key)?),
            (None, None) if is_plain => self.claim(self.less_busy_of_two()?),
            _ => self.walk()?,
        };
        if let Some(failed) = self.latest.replace(index) {
            self.earlier.push(failed);
            self.reroute = Some(Reroute::Retry);
        }
        Some(Choice { index, member: &pool.members[index], claim })
    }

    fn claim(&self, index: usize) -> (usize, InFlight) {
        (index, self.pool.claim(index))
    }

    fn claim_within_cap(&self, index: usize) -> Option<(usize, InFlight)> {
        let Some(bound) = self.pool.config.bounded_load else { return Some(self.claim(index)) };
        let member = &self.pool.members[index];
        Some((index, InFlight::within(&member.upstream, bound, self.pool.fair_share(member))?))
    }

    fn is_untried(&self, index: usize) -> bool {
        self.latest != Some(index) && !self.earlier.contains(&index)
    }

    #[inline(never)]
    fn walk(&mut self) -> Option<(usize, InFlight)> {
        let (pool, has_key) = (self.pool, self.has_key);
        if !has_key
            && self.latest.is_none()
            && !pool.is_warming(self.now)
            && let Some(claimed) = self.claim_within_cap(self.less_busy_of_two()?)
        {
            return Some(claimed);
        }
        let random = || pool.config.scheme.hash(&fastrand::u64(..).to_le_bytes());
        let key = self.key.get_or_insert_with(random).clone();
        let mut handover =
            pool.is_warming(self.now).then(|| Handover::new(key.fraction(), self.now));

        // What to settle for if every upstream is passed over.
        let (mut first_full, mut first_cold, mut reroute) = (None, None, None);
        let order = Walk::new(&pool.ring, key).enumerate();
        for (depth, index) in order.filter(|&(_, index)| self.is_untried(index)) {
            if first_full.is_some() && depth >= self.spill {
                break;
            }
            let member = &pool.members[index];
            if handover.as_mut().is_some_and(|handover| !handover.has_reached(member.warm_up)) {
                first_cold = first_cold.or(Some(index));
                reroute = reroute.or(Some(Reroute::Warming));
                continue;
            }
            if let Some(claimed) = self.claim_within_cap(index) {
                self.reroute = reroute.filter(|_| has_key);
                return Some(claimed);
            }
            first_full = first_full.or(Some(index));
            reroute = Some(Reroute::Overload);
        }
        self.reroute = first_full.and(first_cold).map(|_| Reroute::Warming).filter(|_| has_key);
        first_full.or(first_cold).or_else(|| self.last_resort()).map(|index| self.claim(index))
    }

    /// In a rolling restart, those ejected first are up again by the time that the last on the
    /// ring goes down.
    fn last_resort(&self) -> Option<usize> {
        let mut wide_order = self.untried_in(self.pool.wide_ring.as_ref()?);
        wide_order.find(|&index| self.pool.members[index].is_last_resort())
    }

    /// A tie goes to the first draw, so that a quiet pool is used in proportion to its weights.
    fn less_busy_of_two(&self) -> Option<usize> {
        let load = |index: usize| {
            let member = &self.pool.members[index];
            member.upstream.in_flight() as f64 / member.weight()
        };
        let (first, second) = (self.pool.draw()?, self.pool.draw()?);
        Some(if load(second) < load(first) { second } else { first })
    }
}
