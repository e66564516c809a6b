//! A key's order of nodes, produced lazily.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::iter::FusedIterator;

use rustc_hash::FxHashSet;
use xxhash_rust::xxh64::xxh64;

use super::layout::Ring;
use super::node::Node;
use super::other_proxies;
use super::scheme::{KeyHash, Search};

impl Ring {
    /// The node that `key` goes to, or `None` if no node has any weight.
    pub fn owner(&self, key: impl AsRef<[u8]>) -> Option<&Node> {
        self.owner_index(&self.scheme.hash(key.as_ref())).map(|index| &self.nodes[index])
    }

    /// Every weighted node once, best first. Each step is worked out only when it is asked for.
    pub fn order(&self, key: impl AsRef<[u8]>) -> Order<'_> {
        Order { ring: self, walk: Walk::new(self, self.scheme.hash(key.as_ref())) }
    }

    /// The owner's place in [`Ring::nodes`].
    pub(crate) fn owner_index(&self, key: &KeyHash) -> Option<usize> {
        if self.is_empty() {
            return None;
        }
        if let Some(slots) = &self.slots
            && let Some(owner) = slots.tries(&self.nodes, key.rehash()).next()
        {
            return Some(owner);
        }
        let nearest = match self.scheme.search() {
            Search::Clockwise(probes) => self.circle.nearest(key.probes(probes)),
            Search::EitherWay => {
                Some(self.circle.owner(self.circle.closest_either_way(key.identity())))
            }
            Search::Rendezvous => scores(self, key).min().map(|(_, _, node)| node),
        };
        nearest.or_else(|| Walk::thorough(self, key).next())
    }
}

/// A key's nodes, best first. Made by [`Ring::order`].
#[derive(Debug)]
pub struct Order<'a> {
    ring: &'a Ring,
    walk: Walk<'a>,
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
    /// Worst first.
    Scored(Vec<Score>),
}

impl<'a> Walk<'a> {
    pub fn new(ring: &'a Ring, key: KeyHash) -> Self {
        Self { ring, key, stage: Stage::Start }
    }

    /// A walk that does not use the owner shortcut.
    pub(super) fn thorough(ring: &'a Ring, key: &KeyHash) -> Self {
        let stage = if ring.scheme.search() == Search::Rendezvous {
            let mut scores: Vec<Score> = scores(ring, key).collect();
            scores.sort_unstable_by(|a, b| b.cmp(a));
            Stage::Scored(scores)
        } else {
            Stage::Merging(Merge::new(ring, key))
        };
        Self { ring, key: key.clone(), stage }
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
            Stage::Scored(scores) => scores.pop().map(|(_, _, node)| node),
        }
    }
}

/// A node's hash, rank and place. The least is the best.
type Score = (Reverse<u64>, u32, usize);

/// For rendezvous hashing.
pub(super) fn scores(ring: &Ring, key: &KeyHash) -> impl Iterator<Item = Score> {
    let mut input = Vec::new();
    ring.nodes.iter().enumerate().filter(|(_, node)| node.weight() > 0.0).map(
        move |(index, node)| {
            input.clear();
            for part in other_proxies::caddy_address(node) {
                input.extend_from_slice(part.as_bytes());
            }
            input.extend_from_slice(&key.bytes);
            (Reverse(xxh64(&input, 0)), ring.ranks[index], index)
        },
    )
}

/// Merges the points that each probe meets on its way round, nearest first.
#[derive(Debug)]
struct Merge {
    /// Under `ip_hash`, nginx's tries, which come first.
    tries: std::vec::IntoIter<usize>,
    cursors: BinaryHeap<Reverse<Cursor>>,
    seen: FxHashSet<usize>,
}

/// Ordered by its fields, first to last.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Cursor {
    distance: u64,
    heading: Heading,
    rank: u32,
    point: usize,
    probe: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Heading {
    Back,
    Clockwise,
}

impl Cursor {
    fn at(ring: &Ring, probe: u64, heading: Heading, point: usize) -> Reverse<Self> {
        let ahead = ring.circle.position(point).wrapping_sub(probe);
        let distance = if heading == Heading::Back { ahead.wrapping_neg() } else { ahead };
        Reverse(Self {
            distance,
            heading,
            rank: ring.ranks[ring.circle.owner(point)],
            point,
            probe,
        })
    }
}

impl Merge {
    fn new(ring: &Ring, key: &KeyHash) -> Box<Self> {
        let mut cursors = BinaryHeap::new();
        for probe in key.probes(ring.scheme.probes()) {
            let point = ring.circle.successor(probe);
            cursors.push(Cursor::at(ring, probe, Heading::Clockwise, point));
            if ring.scheme.search() == Search::EitherWay {
                cursors.push(Cursor::at(ring, probe, Heading::Back, ring.circle.before(point)));
            }
        }
        let tries = ring.slots.iter().flat_map(|slots| slots.tries(&ring.nodes, key.rehash()));
        let tries = tries.collect::<Vec<_>>().into_iter();
        Box::new(Self { tries, cursors, seen: FxHashSet::default() })
    }

    fn next(&mut self, ring: &Ring) -> Option<usize> {
        if let Some(tried) = self.tries.find(|&node| self.seen.insert(node)) {
            return Some(tried);
        }
        // One cursor's full lap meets every node, so this ends before any cursor repeats itself.
        while self.seen.len() < ring.placed {
            let mut nearest = self.cursors.peek_mut()?;
            let Cursor { point, probe, heading, .. } = nearest.0;
            let further = if heading == Heading::Back {
                ring.circle.before(point)
            } else {
                ring.circle.after(point)
            };
            *nearest = Cursor::at(ring, probe, heading, further);
            let owner = ring.circle.owner(point);
            if self.seen.insert(owner) {
                return Some(owner);
            }
        }
        None
    }
}
