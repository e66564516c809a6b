//! How many keys go elsewhere when one ring replaces another.

use std::collections::HashMap;

use super::layout::{Points, Ring};
use super::node::Node;
use super::scheme::Search;

/// Within 0.4 points 95% of the time, in about as long as a ring of 1,000 takes to build.
const LIVE_SAMPLE: u64 = 1 << 16;
/// A rendezvous lookup hashes once for each node, so past this many the sample shrinks.
const RENDEZVOUS_NODES: u64 = 200;

/// The fraction of keys whose owner differs: exact where shares determine it, else sampled.
pub(crate) fn moved_fraction(old: &Ring, new: &Ring) -> f64 {
    exact_fraction(old, new).unwrap_or_else(|| Flows::sample(old, new, LIVE_SAMPLE).moved())
}

/// `None` if a node may both gain and lose keys, since shares then do not tell.
pub(crate) fn exact_fraction(old: &Ring, new: &Ring) -> Option<f64> {
    if old.fingerprint() == new.fingerprint() || (old.is_empty() && new.is_empty()) {
        return Some(0.0);
    }
    if old.is_empty() || new.is_empty() {
        return Some(1.0);
    }
    let mut changes = paired(old, new, |ring, index| ring.points[index]);
    changes.retain(|(was, is)| was != is);
    let one_is_resized = matches!(changes[..], [(was, is)] if was.first == is.first);
    let only_joins = changes.iter().all(|(was, _)| *was == Points::default());
    let only_leaves = changes.iter().all(|(_, is)| *is == Points::default());
    let growth = || paired(old, new, Ring::share).iter().map(|(was, is)| (is - was).max(0.0)).sum();
    let search_alike = old.scheme.lookup_rule() == new.scheme.lookup_rule()
        && old.slots.as_ref().is_none_or(|_| has_same_slots(old, new));
    (search_alike && (one_is_resized || only_joins || only_leaves)).then(growth)
}

fn has_same_slots(old: &Ring, new: &Ring) -> bool {
    let is_alike = |(was, is): (&Node, &Node)| {
        was.name() == is.name() && was.listed_weight() == is.listed_weight()
    };
    old.nodes.len() == new.nodes.len() && old.nodes.iter().zip(&new.nodes).all(is_alike)
}

/// A figure for each name, before and after; the default where the name is absent.
fn paired<T: Default>(old: &Ring, new: &Ring, figure: impl Fn(&Ring, usize) -> T) -> Vec<(T, T)> {
    let mut gone: HashMap<&str, usize> = old.nodes.iter().map(Node::name).zip(0..).collect();
    let pair = |(index, node): (usize, &Node)| {
        (
            gone.remove(node.name()).map(|was| figure(old, was)).unwrap_or_default(),
            figure(new, index),
        )
    };
    let mut pairs: Vec<(T, T)> = new.nodes.iter().enumerate().map(pair).collect();
    pairs.extend(gone.into_values().map(|was| (figure(old, was), T::default())));
    pairs
}

/// Where a fixed sample of keys moves.
pub(crate) struct Flows<'a> {
    pub keys: u64,
    /// By the names of the old and the new owner; `None` on an empty ring.
    pub counts: HashMap<(Option<&'a str>, Option<&'a str>), u64>,
}

impl<'a> Flows<'a> {
    pub fn sample(old: &'a Ring, new: &'a Ring, most: u64) -> Self {
        let scanned = |ring: &Ring| {
            if ring.scheme.search() == Search::Rendezvous { ring.placed as u64 } else { 0 }
        };
        let keys = most * RENDEZVOUS_NODES / scanned(old).max(scanned(new)).max(RENDEZVOUS_NODES);
        let mut counts = HashMap::new();
        // Scrambled, because sdbm and CRC-32 spread counting numbers badly.
        for key in
            (0..keys).map(|number| xxhash_rust::xxh3::xxh3_128(&number.to_le_bytes()).to_le_bytes())
        {
            let (was, is) = (old.owner(key).map(Node::name), new.owner(key).map(Node::name));
            if was != is {
                *counts.entry((was, is)).or_default() += 1;
            }
        }
        Self { keys, counts }
    }

    pub fn moved(&self) -> f64 {
        self.counts.values().sum::<u64>() as f64 / self.keys as f64
    }

    /// Any fraction from this sample is this close to the truth, 95% of the time or more.
    pub fn error(&self) -> f64 {
        0.98 / (self.keys as f64).sqrt()
    }
}
