//! A key's order of nodes, produced lazily.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::iter::FusedIterator;

use rustc_hash::FxHashSet;

use super::{KeyHash, Node, Ring};

/// A key's nodes, best first. Made by [`Ring::order`].
#[derive(Debug)]
pub struct Order<'a> {
    ring: &'a Ring,
    walk: Walk<'a>,
}

impl<'a> Order<'a> {
    pub(super) fn new(ring: &'a Ring, key: KeyHash) -> Self {
        Self { ring, walk: Walk::new(ring, key) }
    }
}

impl<'a> Iterator for Order<'a> {
    type Item = &'a Node;

    fn next(&mut self) -> Option<&'a Node> {
        self.walk.next().map(|index| &self.ring.nodes[index])
    }
}

impl FusedIterator for Order<'_> {}

/// The same order as places in [`Ring::nodes`]. The first step allocates nothing.
#[derive(Debug)]
pub(crate) struct Walk<'a> {
    ring: &'a Ring,
    key: KeyHash,
    stage: Stage,
}

#[derive(Debug)]
enum Stage {
    Start,
    GaveOwner,
    Merging(Box<Merge>),
}

impl<'a> Walk<'a> {
    pub fn new(ring: &'a Ring, key: KeyHash) -> Self {
        Self { ring, key, stage: Stage::Start }
    }

    /// A walk that does not use the owner shortcut.
    pub(super) fn thorough(ring: &'a Ring, key: &KeyHash) -> Self {
        Self { ring, key: key.clone(), stage: Stage::Merging(Merge::new(ring, key)) }
    }
}

impl Iterator for Walk<'_> {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        match &mut self.stage {
            Stage::Start => {
                let owner = self.ring.owner_index(&self.key)?;
                self.stage = Stage::GaveOwner;
                Some(owner)
            }
            Stage::GaveOwner => {
                *self = Self::thorough(self.ring, &self.key);
                self.nth(1)
            }
            Stage::Merging(merge) => merge.next(self.ring),
        }
    }
}

/// Merges the points that each probe meets on its way round, nearest first.
#[derive(Debug)]
struct Merge {
    cursors: BinaryHeap<Reverse<Cursor>>,
    seen: FxHashSet<usize>,
}

/// Ordered by its fields, first to last.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Cursor {
    distance: u64,
    rank: u32,
    point: usize,
    probe: u64,
}

impl Cursor {
    fn at(ring: &Ring, probe: u64, point: usize) -> Reverse<Self> {
        let distance = ring.circle.position(point).wrapping_sub(probe);
        Reverse(Self { distance, rank: ring.ranks[ring.circle.owner(point)], point, probe })
    }
}

impl Merge {
    fn new(ring: &Ring, key: &KeyHash) -> Box<Self> {
        let probes = key.probes(ring.scheme.probes());
        let cursors = probes.map(|probe| Cursor::at(ring, probe, ring.circle.successor(probe)));
        Box::new(Self { cursors: cursors.collect(), seen: FxHashSet::default() })
    }

    fn next(&mut self, ring: &Ring) -> Option<usize> {
        // One cursor's full lap meets every node, so this ends before any cursor repeats itself.
        while self.seen.len() < ring.placed {
            let mut nearest = self.cursors.peek_mut()?;
            let Cursor { point, probe, .. } = nearest.0;
            *nearest = Cursor::at(ring, probe, ring.circle.after(point));
            let owner = ring.circle.owner(point);
            if self.seen.insert(owner) {
                return Some(owner);
            }
        }
        None
    }
}
