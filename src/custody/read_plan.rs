//! Whom a read asks, and which of their responses it may believe.

use std::sync::Arc;

use super::layout::Custody;
use crate::config::Quorum;
use crate::ledger::{Condition, Knowledge, Role};
use crate::ring::KeyHash;

pub(crate) struct ReadPlan<'a> {
    /// In the key's order, less those that are known to have missed its last write.
    candidates: Vec<Candidate<'a>>,
    quorum: Quorum,
    /// How many of them have that write. While fewer than this are unheard, one that has it is not.
    fresh: usize,
    /// Members that are passed over as stale.
    stale: Vec<usize>,
}

struct Candidate<'a> {
    name: &'a Arc<str>,
    /// `None` if it cannot be asked.
    member: Option<usize>,
    kind: Kind,
    holding: Holding,
    gave_miss: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Member,
    Draining,
    Outranked,
    Stale,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Holding {
    /// The last write, or nothing.
    Fresh,
    /// Either of those, or an older value.
    Any,
    /// Nothing that is known to have been sent through here.
    Unknown,
}

impl<'a> ReadPlan<'a> {
    pub fn new(custody: &'a Custody, key: &KeyHash, known: &Knowledge, quorum: Quorum) -> Self {
        let fresh = known.record.as_ref().map_or(quorum.copies, |record| record.copies);
        let mut plan = Self { candidates: Vec::new(), quorum, fresh, stale: Vec::new() };
        let (mut passed, mut members) = (0, 0);
        for place in custody.current.order(key) {
            let kind = match place.role {
                _ if known.is_in(Condition::Stale, place.name) => Kind::Stale,
                Role::Draining if known.is_in(Condition::Outranked, place.name) => Kind::Outranked,
                Role::Draining => Kind::Draining,
                Role::Member | Role::Gone => Kind::Member,
            };
            if kind == Kind::Stale || known.has_missed(place.name) {
                plan.stale.extend(place.member);
            }
            if known.has_missed(place.name) {
                continue;
            }
            let holding = match passed < fresh {
                true => Holding::Fresh,
                false if place.rank < known.depth || members < quorum.copies => Holding::Any,
                false => Holding::Unknown,
            };
            passed += 1;
            if place.role != Role::Gone {
                let member = place.member.filter(|_| kind != Kind::Stale);
                plan.candidates.push(Candidate {
                    name: place.name,
                    member,
                    kind,
                    holding,
                    gave_miss: false,
                });
                members += usize::from(kind == Kind::Member);
            }
            if members == quorum.copies + quorum.hops {
                break;
            }
        }
        plan
    }

    /// Those that can be asked, best first. Only among the fresh is there any choice, and there one
    /// that `is_cold` goes last.
    pub fn ask_order(&self, is_cold: impl Fn(usize) -> bool) -> Vec<usize> {
        let mut order: Vec<_> = self.candidates.iter().filter(|it| it.member.is_some()).collect();
        order.sort_by_key(|it| match it.holding {
            _ if it.kind == Kind::Outranked => (2, Kind::Outranked, false),
            Holding::Fresh => (0, it.kind, it.member.is_some_and(&is_cold)),
            Holding::Any | Holding::Unknown => (1, Kind::Member, false),
        });
        order.iter().filter_map(|it| it.member).collect()
    }

    fn candidate(&self, member: usize) -> Option<&Candidate<'a>> {
        self.candidates.iter().find(|it| it.member == Some(member))
    }

    /// True if whatever it has is the last write.
    pub fn is_fresh(&self, member: usize) -> bool {
        self.candidate(member).is_some_and(|it| it.holding == Holding::Fresh)
    }

    pub fn is_draining(&self, member: usize) -> bool {
        self.candidate(member).is_some_and(|it| it.kind != Kind::Member)
    }

    pub fn is_stale(&self, member: usize) -> bool {
        self.stale.contains(&member)
    }

    /// The draining stores that a read would ask before `member`, whether or not they are up.
    pub fn draining_before(&self, member: usize) -> impl Iterator<Item = &'a Arc<str>> {
        self.before(member).filter(|it| it.kind == Kind::Draining).map(|it| it.name)
    }

    fn before(&self, member: usize) -> impl Iterator<Item = &Candidate<'a>> {
        self.candidates.iter().take_while(move |it| it.member != Some(member))
    }

    pub(super) fn is_named_fresh(&self, name: &Arc<str>) -> bool {
        self.candidates.iter().any(|it| it.name == name && it.holding == Holding::Fresh)
    }

    pub(super) fn fresh_copies(&self) -> usize {
        self.fresh
    }

    pub fn note_miss(&mut self, member: usize) {
        for candidate in self.candidates.iter_mut().filter(|it| it.member == Some(member)) {
            candidate.gave_miss = true;
        }
    }

    /// `hops` bounds how many are asked on the mere chance that they have it.
    pub fn is_worth_asking(&self, member: usize) -> bool {
        let misses = self.candidates.iter().filter(|it| it.gave_miss).count();
        misses <= self.quorum.hops
            || self.candidate(member).is_some_and(|it| it.holding != Holding::Unknown)
    }

    /// False if all that have the last write may be among those before it that were not heard.
    pub fn is_sure_of(&self, member: usize) -> bool {
        // Writes pass these by, and with one copy there would be no other to hear from.
        let is_awaited = |it: &&Candidate<'_>| self.quorum.copies > 1 || it.kind <= Kind::Draining;
        self.is_fresh(member)
            || self.before(member).filter(|it| it.is_unheard()).filter(is_awaited).count()
                < self.fresh
    }

    /// One that no write has reached may still respond by itself, as a cache does.
    pub fn believes_hit(&self, member: usize) -> bool {
        self.is_sure_of(member)
            || self.candidate(member).is_some_and(|it| it.holding == Holding::Unknown)
    }

    /// Those that a write which depends on the value may start at, best first.
    pub fn judges(&self) -> Vec<usize> {
        let mut judges = self.ask_order(|_| false);
        judges.retain(|&member| self.is_sure_of(member));
        judges
    }

    pub fn believes_miss(&self) -> bool {
        self.candidates.iter().filter(|it| it.is_unheard()).count() < self.fresh
    }
}

impl Candidate<'_> {
    fn is_unheard(&self) -> bool {
        !self.gave_miss && self.holding != Holding::Unknown
    }
}
