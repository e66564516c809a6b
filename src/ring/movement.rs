//! How many keys go elsewhere when one ring replaces another.

use std::collections::HashMap;

use super::{Node, Ring};

/// Within 0.4 points 95% of the time, in about as long as a ring of 1,000 takes to build.
const SAMPLED_KEYS: u64 = 1 << 16;

/// The fraction of keys whose owner differs: exact where shares determine it, else sampled.
pub(crate) fn moved_fraction(old: &Ring, new: &Ring) -> f64 {
    if old.fingerprint() == new.fingerprint() {
        return 0.0;
    }
    if old.is_empty() || new.is_empty() {
        return 1.0;
    }
    if moves_one_way(old, new) {
        return share_shift(old, new);
    }
    let moves = |key: &[u8; 8]| old.owner(key).map(Node::name) != new.owner(key).map(Node::name);
    (0..SAMPLED_KEYS).map(u64::to_le_bytes).filter(moves).count() as f64 / SAMPLED_KEYS as f64
}

/// A figure for each name, before and after; 0 where the name is absent.
fn paired<'a>(
    old: &'a Ring,
    new: &'a Ring,
    figure: impl Fn(&Node, f64) -> f64,
) -> impl Iterator<Item = (f64, f64)> {
    let mut pairs: HashMap<&str, (f64, f64)> = HashMap::new();
    for (node, share) in old.shares() {
        pairs.entry(node.name()).or_default().0 = figure(node, share);
    }
    for (node, share) in new.shares() {
        pairs.entry(node.name()).or_default().1 = figure(node, share);
    }
    pairs.into_values()
}

/// True if no node both gains and loses keys: nodes only join, only leave, or one is reweighted.
fn moves_one_way(old: &Ring, new: &Ring) -> bool {
    let changes: Vec<(f64, f64)> =
        paired(old, new, |node, _| node.weight()).filter(|(was, is)| was != is).collect();
    old.scheme() == new.scheme()
        && (changes.len() == 1
            || changes.iter().all(|&(was, _)| was == 0.0)
            || changes.iter().all(|&(_, is)| is == 0.0))
}

/// The total that shares grow by.
fn share_shift(old: &Ring, new: &Ring) -> f64 {
    paired(old, new, |_, share| share).map(|(was, is)| (is - was).max(0.0)).sum()
}
