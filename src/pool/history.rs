//! What a pool's ring has been through.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::SystemTime;

use crate::metrics::{ChangeCause, Label};
use crate::ring::{Ring, moved_fraction};

/// Keeps a log line short when a whole rack goes.
const NAMES_SHOWN: usize = 10;
const CHANGES_KEPT: usize = 20;

#[derive(Clone, Debug)]
pub(crate) struct RingChange {
    pub time: SystemTime,
    pub cause: ChangeCause,
    /// Who joined, left, began to drain or changed weight.
    pub summary: String,
    pub moved: f64,
}

impl RingChange {
    /// `None` if the two rings place keys alike.
    pub fn between(
        old: &Ring,
        new: &Ring,
        draining: &HashSet<&str>,
        cause: ChangeCause,
    ) -> Option<Self> {
        (old.fingerprint() != new.fingerprint()).then(|| Self {
            time: SystemTime::now(),
            cause,
            summary: summarise(old, new, draining),
            moved: moved_fraction(old, new),
        })
    }
}

fn summarise(old: &Ring, new: &Ring, draining: &HashSet<&str>) -> String {
    let mut before: HashMap<&str, f64> = weighted(old).collect();
    let mut events = Vec::new();
    for (name, weight) in weighted(new) {
        match before.remove(name) {
            None => events.push(format!("{name} joined")),
            Some(was) if was != weight => events.push(format!("{name} weight {was} to {weight}")),
            Some(_) => {}
        }
    }
    let left = weighted(old).filter(|(name, _)| before.contains_key(name));
    let how = |name| if draining.contains(name) { "is draining" } else { "left" };
    events.extend(left.map(|(name, _)| format!("{name} {}", how(name))));
    if old.scheme() != new.scheme() || events.is_empty() {
        events.insert(0, "ring settings changed".to_owned());
    }
    if events.len() > NAMES_SHOWN {
        let rest = events.split_off(NAMES_SHOWN).len();
        events.push(format!("and {rest} more"));
    }
    events.join(", ")
}

fn weighted(ring: &Ring) -> impl Iterator<Item = (&str, f64)> {
    ring.nodes().iter().map(|node| (node.name(), node.weight())).filter(|&(_, weight)| weight > 0.0)
}

#[derive(Clone, Debug, Default)]
pub(crate) struct History {
    counts: [u64; ChangeCause::ALL.len()],
    recent: VecDeque<RingChange>,
}

impl History {
    pub fn record(&mut self, change: RingChange) {
        self.counts[change.cause as usize] += 1;
        self.recent.push_front(change);
        self.recent.truncate(CHANGES_KEPT);
    }

    pub fn newest_first(&self) -> impl Iterator<Item = &RingChange> {
        self.recent.iter()
    }

    pub fn count(&self, cause: ChangeCause) -> u64 {
        self.counts[cause as usize]
    }

    pub fn last_moved(&self) -> f64 {
        self.recent.front().map_or(0.0, |change| change.moved)
    }
}
