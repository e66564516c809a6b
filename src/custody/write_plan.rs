//! Whom a write must reach, and what to remember of those that it did not.

use std::sync::Arc;

use super::layout::{Custody, Layout, Place, Step};
use super::read_plan::ReadPlan;
use crate::config::Quorum;
use crate::ledger::{Condition, Knowledge, Record, Role};
use crate::ring::KeyHash;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WriteKind {
    /// It gives the whole value, and so mends a stale copy.
    Replace,
    /// It changes the value that is there, and so is no use to a stale copy.
    Amend,
    Delete,
}

pub(crate) struct WritePlan<'a> {
    kind: WriteKind,
    quorum: Quorum,
    known: &'a Knowledge,
    /// In the key's order.
    targets: Vec<Target<'a>>,
    /// Those that only the other side of a change of members has.
    settling: Option<(Step, Vec<Place<'a>>)>,
    /// Several replicas cannot each keep track of what one that has left misses.
    tracks_gone: bool,
}

#[derive(Clone, Copy)]
struct Target<'a> {
    place: Place<'a>,
    need: Need,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    /// One of the key's `copies`.
    Holder,
    /// A read could find an old value on it.
    Also,
    /// Only if it has to stand in, or lies before one that does.
    Spare,
}

impl<'a> WritePlan<'a> {
    /// With room for so many `stand_ins`. `settles` is whether the pool has `settle`.
    pub fn new(
        (custody, key, known): (&'a Custody, &KeyHash, &'a Knowledge),
        kind: WriteKind,
        quorum: Quorum,
        stand_ins: usize,
        settles: bool,
    ) -> Self {
        let walk = |layout: &'a Layout, stand_ins| match kind {
            WriteKind::Delete => delete_targets(layout, key, known, quorum),
            _ => put_targets(layout, key, known, quorum.copies, stand_ins),
        };
        let mut targets = walk(&custody.current, stand_ins);
        if kind == WriteKind::Amend {
            let judges = ReadPlan::new(custody, key, known, quorum).judges();
            for Target { place, need } in &mut targets {
                let is_stranger = *need == Need::Spare && !place.is_among(&judges);
                place.member.take_if(|_| is_stranger || known.has_missed(place.name));
            }
        }
        let is_own = |place: &Place<'_>| {
            let is_needed = |it: &Target<'_>| it.need != Need::Spare && it.place.role != Role::Gone;
            targets.iter().any(|it| it.place.name == place.name && is_needed(it))
        };
        let settling = custody.settling.as_ref().map(|(step, other)| {
            let places = walk(other, 0).into_iter().map(|target| target.place);
            (*step, places.filter(|place| place.role != Role::Gone && !is_own(place)).collect())
        });
        Self { kind, quorum, known, targets, settling, tracks_gone: !settles }
    }

    fn members(&self, wanted: impl Fn(&Target<'_>) -> bool) -> impl Iterator<Item = usize> {
        self.targets.iter().filter(move |it| wanted(it)).filter_map(|it| it.place.member)
    }

    /// Who may judge it before the others get it, best first.
    pub fn owners(&self) -> Vec<usize> {
        let mut owners: Vec<_> = self.members(|it| it.place.role == Role::Member).collect();
        if self.kind == WriteKind::Delete {
            owners.extend(self.members(|it| it.place.role == Role::Draining));
        }
        owners
    }

    /// All that get it whatever happens, in the key's order.
    pub fn recipients(&self) -> Vec<usize> {
        let mut all: Vec<usize> = self.members(|it| it.need != Need::Spare).collect();
        if let Some((step, places)) = &self.settling
            && (*step == Step::Second || self.kind == WriteKind::Delete)
        {
            all.extend(places.iter().filter_map(|place| place.member));
        }
        all
    }

    pub fn stand_ins(&self) -> impl Iterator<Item = usize> {
        self.members(|it| it.need == Need::Spare && it.place.role == Role::Member)
    }

    fn about_to_hold(&self) -> &[Place<'a>] {
        match &self.settling {
            Some((Step::First, places)) => places,
            _ => &[],
        }
    }

    /// Those that are only about to hold the key, which get a DELETE in place of the write.
    pub fn evictions(&self) -> impl Iterator<Item = usize> {
        let places = self.about_to_hold().iter().filter(|_| self.kind != WriteKind::Delete);
        places.filter_map(|place| place.member)
    }

    /// How many of the key's `copies` those that have `taken` it come to. For a DELETE, one that
    /// never held the key stands in for nobody.
    pub fn copies(&self, taken: &[usize]) -> usize {
        let members = self.targets.iter().filter(|it| it.place.role == Role::Member);
        let held_it = members.clone().filter(|it| !self.known.has_missed(it.place.name));
        let counts = |target: &&Target<'_>| {
            self.kind != WriteKind::Delete
                || target.need == Need::Holder
                || held_it
                    .clone()
                    .take(self.quorum.copies)
                    .any(|it| it.place.name == target.place.name)
        };
        let count = members.filter(counts).filter(|it| it.place.is_among(taken)).count();
        count.min(self.quorum.copies)
    }

    /// The ledger's depth once it has been sent to these.
    pub fn depth(&self, sent: &[usize]) -> usize {
        let written = self
            .targets
            .iter()
            .filter(|it| self.kind != WriteKind::Delete && it.place.is_among(sent));
        written.map(|it| it.place.rank + 1).max().unwrap_or(0)
    }

    /// For a write that these have `taken`, after those in `evicted` have dropped the key.
    pub fn record(&self, taken: &[usize], evicted: &[usize]) -> Record {
        let matters = |it: &Target<'_>| it.need != Need::Spare || it.place.is_among(taken);
        let reach = self.targets.iter().rposition(matters).map_or(0, |last| last + 1);
        let in_reach = self.targets[..reach].iter().map(|target| &target.place);
        let pending = self.about_to_hold().iter().filter(|place| !place.is_among(evicted));
        let missed =
            in_reach.chain(pending).filter(|it| !it.is_among(taken) && self.is_tracked(it));
        let copies = self.targets.iter().filter(|it| it.place.is_among(taken)).count();
        let record = Record { stale: Vec::new(), copies: copies.clamp(1, self.quorum.copies) };
        let earlier = self.earlier().stale.into_iter().filter(|_| self.kind == WriteKind::Amend);
        with_stale(record, missed.map(|place| place.name.clone()).chain(earlier))
    }

    /// For a DELETE that may have got only part of the way: a miss on the fresh copies must not
    /// lead to an older one. `None` if there can be none.
    pub fn record_in_doubt(&self, read: &ReadPlan<'_>) -> Option<Record> {
        let places = self.targets.iter().map(|target| &target.place);
        let mut older = places
            .filter(|it| it.rank < self.known.depth && self.is_tracked(it))
            .filter(|it| !read.is_named_fresh(it.name) && !self.known.has_missed(it.name))
            .peekable();
        older.peek()?;
        let record = Record { copies: read.fresh_copies(), ..self.earlier() };
        Some(with_stale(record, older.map(|place| place.name.clone())))
    }

    /// For a write that has changed nothing.
    pub fn earlier(&self) -> Record {
        self.known.record.as_deref().cloned().unwrap_or_default()
    }

    fn is_tracked(&self, place: &Place<'_>) -> bool {
        self.tracks_gone || place.role != Role::Gone
    }
}

impl Place<'_> {
    fn is_among(&self, members: &[usize]) -> bool {
        self.member.is_some_and(|member| members.contains(&member))
    }
}

fn with_stale(mut record: Record, names: impl Iterator<Item = Arc<str>>) -> Record {
    record.stale.extend(names);
    record.stale.sort_unstable();
    record.stale.dedup();
    record
}

fn put_targets<'a>(
    layout: &'a Layout,
    key: &KeyHash,
    known: &Knowledge,
    copies: usize,
    stand_ins: usize,
) -> Vec<Target<'a>> {
    let (mut targets, mut holders, mut spares) = (Vec::new(), 0, 0);
    for place in layout.order(key).filter(|it| !known.is_in(Condition::Stale, it.name)) {
        let need = match place.role {
            _ if holders == copies => Need::Spare,
            Role::Member => Need::Holder,
            Role::Draining | Role::Gone => Need::Also,
        };
        if need == Need::Spare && spares == stand_ins {
            break;
        }
        holders += usize::from(need == Need::Holder);
        spares += usize::from(
            need == Need::Spare && place.role == Role::Member && place.member.is_some(),
        );
        targets.push(Target { place, need });
    }
    targets
}

/// Those that a read could reach, and every other that has ever been high enough to get a write.
fn delete_targets<'a>(
    layout: &'a Layout,
    key: &KeyHash,
    known: &Knowledge,
    Quorum { copies, hops }: Quorum,
) -> Vec<Target<'a>> {
    let (mut targets, mut holders, mut members, mut oldest) = (Vec::new(), 0, 0, 0);
    for place in layout.order(key) {
        let is_in_reach = members < copies + hops;
        if !is_in_reach && oldest >= known.depth {
            break;
        }
        oldest += usize::from(place.is_oldest);
        if known.is_in(Condition::Stale, place.name) {
            continue;
        }
        if place.rank < known.depth || (is_in_reach && place.role != Role::Gone) {
            let is_holder = place.role == Role::Member && holders < copies;
            holders += usize::from(is_holder);
            targets.push(Target { place, need: if is_holder { Need::Holder } else { Need::Also } });
        }
        members += usize::from(place.role == Role::Member && !known.has_missed(place.name));
    }
    targets
}
