//! Choosing upstreams for one request: walk its key's order to the first that is eligible.

use tokio::time::Instant;

use super::in_flight::InFlight;
use super::load::CountedIn;
use super::view::{Duty, Member, PoolView};
use super::warm_up::Handover;
use crate::metrics::{Reroute, WorkerId};
use crate::ring::{KeyHash, Ring, Walk};

pub(crate) struct Choice<'a> {
    pub index: usize,
    pub member: &'a Member,
    /// `None` if the request has to wait for its turn there.
    pub claim: Option<InFlight>,
}

/// Whether a request has to stay with its first choice.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Binding {
    None,
    OnceReached,
    Always,
}

type Claim = (usize, Option<InFlight>);

/// Gives no upstream twice.
pub(crate) struct Choices<'a> {
    pool: &'a PoolView,
    worker: WorkerId,
    /// A request with no key gets a random one, if it comes to need an order.
    key: Option<KeyHash>,
    has_key: bool,
    /// In place of the key's order on the ring.
    listed: Option<&'a [usize]>,
    /// Bounded load may send the request this far down the order, the owner included.
    spill: usize,
    /// Where a pin, a tag or a hold points.
    pinned: Option<usize>,
    pub binding: Binding,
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
        worker: WorkerId,
        key: Option<KeyHash>,
        pinned: Option<usize>,
        now: Instant,
    ) -> Self {
        Self {
            pool,
            worker,
            has_key: key.is_some(),
            key,
            listed: None,
            spill: usize::MAX,
            pinned,
            binding: Binding::None,
            now,
            latest: None,
            earlier: Vec::new(),
            reroute: None,
        }
    }

    /// Only these members, in this order. Bounded load may pick any of the first `spill`.
    pub fn among(
        pool: &'a PoolView,
        worker: WorkerId,
        members: &'a [usize],
        spill: usize,
        now: Instant,
    ) -> Self {
        Self {
            has_key: true,
            listed: Some(members),
            spill,
            ..Self::new(pool, worker, None, None, now)
        }
    }

    pub fn spilling_within(self, spill: usize) -> Self {
        Self { spill, ..self }
    }

    /// All that have been chosen.
    pub fn tried(&self) -> Vec<usize> {
        self.earlier.iter().copied().chain(self.latest).collect()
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
            && self.listed.is_none()
            && pool.config.bounded_load.is_none()
            && !pool.is_warming(self.now);
        let claim = match (self.pinned.take(), &self.key) {
            (Some(pinned), _) => self.claim(pinned),
            (None, Some(key)) if is_plain => self.claim(pool.ring.owner_index(key)?),
            (None, None) if is_plain => match self.claim(self.less_busy_of_two()?) {
                (_, None) => self.walk()?,
                claimed => claimed,
            },
            _ => self.walk()?,
        };
        Some(self.choose(claim))
    }

    /// For a request that has no retries left: its key's backup, unless that has been tried.
    pub fn backup(&mut self) -> Option<Choice<'a>> {
        let (pool, key) = (self.pool, self.key.clone()?);
        let is_ready =
            |member: &Member| member.backup && member.duty == Duty::Standby && !member.drain;
        let index =
            Walk::new(pool.wide_ring.as_ref()?, key).find(|&it| is_ready(&pool.members[it]))?;
        self.is_untried(index).then(|| self.choose(self.claim(index)))
    }

    #[inline]
    fn choose(&mut self, (index, claim): Claim) -> Choice<'a> {
        if let Some(failed) = self.latest.replace(index) {
            self.earlier.push(failed);
            self.reroute = Some(Reroute::Retry);
        }
        Choice { index, member: &self.pool.members[index], claim }
    }

    #[inline]
    fn claim(&self, index: usize) -> Claim {
        // Requests with no key compare totals, which are cheaper to read from one place.
        let counted_in =
            if self.has_key { CountedIn::Worker(self.worker) } else { CountedIn::Shared };
        (index, self.pool.claimant(index, self.worker).claim(counted_in))
    }

    /// `None` if the request should look further. Without bounded load, only one with no key does.
    fn claim_within_cap(&self, index: usize) -> Option<Claim> {
        let claim = match self.pool.config.bounded_load {
            Some(bound) => {
                let share = self.pool.fair_share(&self.pool.members[index]);
                self.pool.claimant(index, self.worker).claim_within(bound, share)
            }
            None if self.has_key => return Some(self.claim(index)),
            None => self.claim(index).1,
        };
        claim.is_some().then_some((index, claim))
    }

    fn is_untried(&self, index: usize) -> bool {
        self.latest != Some(index) && !self.earlier.contains(&index)
    }

    #[inline(never)]
    fn walk(&mut self) -> Option<Claim> {
        if let Some(listed) = self.listed {
            return self.first_of(listed);
        }
        let (pool, has_key) = (self.pool, self.has_key);
        let may_draw = !has_key && self.latest.is_none() && !pool.is_warming(self.now);
        let drawn = if may_draw { Some(self.less_busy_of_two()?) } else { None };
        if let Some(claimed) = drawn.and_then(|index| self.claim_within_cap(index)) {
            return Some(claimed);
        }
        let random = || pool.config.scheme.hash(&fastrand::u64(..).to_le_bytes());
        let key = self.key.get_or_insert_with(random).clone();
        let mut handover =
            pool.is_warming(self.now).then(|| Handover::new(key.fraction(), self.now));

        // What to settle for if every upstream is passed over.
        let (mut first_full, mut first_with_room, mut first_cold) = (None, None, None);
        let mut reroute = None;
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
            first_with_room = first_with_room.or(member.upstream.load.has_room().then_some(index));
            reroute = Some(Reroute::Overload);
        }
        self.reroute = match (first_full, first_with_room) {
            _ if !has_key => None,
            (Some(full), Some(roomy)) if full != roomy => Some(Reroute::Overload),
            _ => first_full.and(first_cold).map(|_| Reroute::Warming),
        };
        let best = first_with_room.or(drawn).or(first_full).or(first_cold);
        best.or_else(|| self.last_resort()).map(|index| self.claim(index))
    }

    fn first_of(&mut self, listed: &[usize]) -> Option<Claim> {
        let first = listed.iter().copied().find(|&index| self.is_untried(index))?;
        let mut near = listed.iter().copied().take(self.spill).filter(|&it| self.is_untried(it));
        let claim = near.find_map(|index| self.claim_within_cap(index));
        drop(near);
        self.reroute =
            claim.as_ref().filter(|(index, _)| *index != first).map(|_| Reroute::Overload);
        Some(claim.unwrap_or_else(|| self.claim(first)))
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
            (member.upstream.in_flight() + member.upstream.load.queued()) as f64 / member.weight()
        };
        let (first, second) = (self.pool.draw()?, self.pool.draw()?);
        Some(if load(second) < load(first) { second } else { first })
    }
}
