//! Building a ring, and what it says of itself. Looking a key up is in `order`.

use std::fmt;
use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3;

use super::circle::Circle;
use super::error::RingError;
use super::ip_hash::Slots;
use super::node::Node;
use super::scheme::{Scheme, Search};
use super::{other_proxies, shares};

/// An immutable, weighted consistent-hash ring. Lookups take no lock and allocate nothing.
#[derive(Clone)]
pub struct Ring {
    pub(super) scheme: Scheme,
    pub(super) nodes: Vec<Node>,
    /// Each node's place among the names sorted bytewise, which settles ties.
    pub(super) ranks: Vec<u32>,
    /// How many nodes own any keys.
    pub(super) placed: usize,
    pub(super) points: Vec<Points>,
    pub(super) circle: Circle,
    /// Under `ip_hash`, these come before the circle.
    pub(super) slots: Option<Slots>,
    shares: Vec<f64>,
    fingerprint: u64,
}

/// Stands for all of one node's points. The default is for none.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Points {
    count: u64,
    pub first: u64,
}

impl Ring {
    /// Builds a ring with the default [`Scheme`].
    ///
    /// # Errors
    /// As [`Ring::with_scheme`].
    pub fn new(nodes: impl IntoIterator<Item = Node>) -> Result<Self, RingError> {
        Self::with_scheme(Scheme::default(), nodes)
    }

    /// Builds a ring. Nodes of weight 0 stay listed but own no keys.
    ///
    /// # Errors
    /// If a name is repeated, a weight or setting is out of range, or the ring would have more
    /// than 2<sup>24</sup> points. All of that is checked before any point is allocated.
    pub fn with_scheme(
        scheme: Scheme,
        nodes: impl IntoIterator<Item = Node>,
    ) -> Result<Self, RingError> {
        let nodes: Vec<Node> = nodes.into_iter().collect();
        let counts = scheme.point_counts(&nodes)?;

        let mut by_name: Vec<usize> = (0..nodes.len()).collect();
        by_name.sort_unstable_by_key(|&index| nodes[index].name());
        if let Some(pair) = by_name.windows(2).find(|w| nodes[w[0]].name() == nodes[w[1]].name()) {
            return Err(RingError::DuplicateName(nodes[pair[0]].name().to_owned()));
        }
        let mut ranks = vec![0; nodes.len()];
        for (rank, &index) in by_name.iter().enumerate() {
            ranks[index] = rank as u32;
        }
        by_name.retain(|&index| counts[index] > 0);

        let ids = if scheme == Scheme::Haproxy {
            other_proxies::haproxy_ids(&nodes)?
        } else {
            vec![0; nodes.len()]
        };
        let mut all = Vec::with_capacity(counts.iter().sum());
        let mut points = vec![Points::default(); nodes.len()];
        let mut identity = Xxh3::new();
        identity.update(scheme.lookup_rule().as_bytes());
        for &index in &by_name {
            let (name, first) = (nodes[index].name(), all.len());
            scheme.place(&nodes[index], ids[index], counts[index], |position| {
                all.push((position, ranks[index]))
            });
            points[index] = Points { count: counts[index] as u64, first: all[first].0 };
            for number in [name.len() as u64, points[index].count, points[index].first] {
                identity.update(&number.to_le_bytes());
            }
            identity.update(name.as_bytes());
        }

        let slots = (scheme == Scheme::NginxIpHash).then(|| Slots::new(&nodes));
        if slots.is_some() {
            for node in nodes.iter().filter(|node| node.listed_weight() > 0.0) {
                let name = if node.weight() > 0.0 { node.name() } else { "" };
                identity.update(format!("{name}\n{}\n", node.listed_weight()).as_bytes());
            }
        }

        let circle = Circle::new(all, &ranks, scheme.probes());
        let (placed, fingerprint) = (by_name.len(), identity.digest());
        let mut shares = match scheme.search() {
            Search::Clockwise(probes) => shares::clockwise(&circle, probes, nodes.len()),
            Search::EitherWay => shares::either_way(&circle, nodes.len()),
            Search::Rendezvous => {
                counts.iter().map(|&count| count as f64 / placed.max(1) as f64).collect()
            }
        };
        // Rounding can take a sum just past it.
        shares.iter_mut().for_each(|share| *share = share.min(1.0));
        if let Some(slots) = &slots {
            shares = slots.shares(&nodes, &shares);
        }
        Ok(Self { scheme, nodes, ranks, placed, points, circle, slots, shares, fingerprint })
    }

    /// Each node with the fraction of all keys that it owns. Computed exactly, not sampled.
    pub fn shares(&self) -> impl ExactSizeIterator<Item = (&Node, f64)> {
        self.nodes.iter().zip(self.shares.iter().copied())
    }

    /// The nodes, in the order given.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The rule by which this ring places keys.
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// Equal for rings with the same points and lookup rule, in any process or release.
    pub fn fingerprint(&self) -> u64 {
        self.fingerprint
    }

    /// One of `built` if it fits, or else a new one.
    pub(crate) fn reuse(
        built: &[&Arc<Self>],
        scheme: Scheme,
        nodes: Vec<Node>,
    ) -> Result<Arc<Self>, RingError> {
        match built.iter().find(|ring| ring.scheme == scheme && ring.nodes == nodes) {
            Some(&ring) => Ok(ring.clone()),
            None => Self::with_scheme(scheme, nodes).map(Arc::new),
        }
    }

    pub(crate) fn share(&self, index: usize) -> f64 {
        self.shares[index]
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.placed == 0
    }
}

impl fmt::Debug for Ring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ring")
            .field("scheme", &self.scheme)
            .field("nodes", &self.nodes)
            .finish_non_exhaustive()
    }
}
