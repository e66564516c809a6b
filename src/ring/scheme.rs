//! How points are made and how a key is hashed.

use std::io::Write;

use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::{Node, RingError};

/// A point takes about 24 bytes, so this keeps a ring near 400 MB.
pub(crate) const MAX_POINTS: usize = 1 << 24;
/// Lookup time grows in step with probes, and by here there is no balance left to gain.
pub(crate) const MAX_PROBES: u32 = 1024;

/// The rule by which a [`Ring`](super::Ring) places keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// Virtual nodes looked up with several probes. Shares deviate from the weights by about
    /// 1/√(`vnodes` × (2 × `probes` − 1)).
    Ringway {
        /// Points for each unit of weight; 256 by default.
        vnodes: u32,
        /// Positions tried for each key, 1 to 1,024; 32 by default. 1 is the textbook ring.
        probes: u32,
    },
}

impl Default for Scheme {
    fn default() -> Self {
        Self::Ringway { vnodes: Self::DEFAULT_VNODES, probes: Self::DEFAULT_PROBES }
    }
}

/// A key reduced to what lookups need, so that a request is hashed once.
#[derive(Clone, Debug)]
pub(crate) struct KeyHash {
    start: u64,
    stride: u64,
}

impl KeyHash {
    /// From 0 to 1, fixed for a key and unrelated to where it is placed.
    pub fn fraction(&self) -> f64 {
        (xxh3_64(&self.start.to_le_bytes()) >> 11) as f64 / (1u64 << 53) as f64
    }
    pub(super) fn probes(&self, count: u32) -> impl Iterator<Item = u64> + Clone + use<> {
        let Self { start, stride } = *self;
        (0..u64::from(count)).map(move |i| start.wrapping_add(i.wrapping_mul(stride)))
    }
}

impl Scheme {
    pub(crate) const DEFAULT_VNODES: u32 = 256;
    pub(crate) const DEFAULT_PROBES: u32 = 32;

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Ringway { .. } => "ringway",
        }
    }

    pub(super) fn probes(self) -> u32 {
        match self {
            Self::Ringway { probes, .. } => probes,
        }
    }

    /// Everything apart from the points that decides where a key goes.
    pub(super) fn lookup_rule(self) -> String {
        format!("{}/{}", self.name(), self.probes())
    }

    pub(crate) fn hash(self, key: &[u8]) -> KeyHash {
        let hash = xxh3_128(key);
        KeyHash { start: hash as u64, stride: (hash >> 64) as u64 | 1 }
    }

    /// What would be right, if this scheme cannot honour `weight`.
    pub(crate) fn check_weight(self, weight: f64) -> Result<(), &'static str> {
        if weight.is_finite() && weight >= 0.0 {
            Ok(())
        } else {
            Err("a weight is a number from 0 up, such as 1 or 0.5")
        }
    }

    /// How many points each node gets. Checks every limit without making a point.
    pub(crate) fn point_counts(self, nodes: &[Node]) -> Result<Vec<usize>, RingError> {
        for node in nodes {
            self.check_weight(node.weight()).map_err(|expected| RingError::Weight {
                name: node.name().to_owned(),
                weight: node.weight(),
                expected,
            })?;
        }
        let each = |count: &dyn Fn(f64) -> f64| -> Vec<f64> {
            let weights = nodes.iter().map(Node::weight);
            weights.map(|weight| if weight > 0.0 { count(weight) } else { 0.0 }).collect()
        };
        let counts = match self {
            Self::Ringway { vnodes: 0, .. } => {
                return Err(RingError::Setting("vnodes must be at least 1"));
            }
            Self::Ringway { probes, .. } if !(1..=MAX_PROBES).contains(&probes) => {
                return Err(RingError::Setting("probes must be from 1 to 1024"));
            }
            Self::Ringway { vnodes, .. } => {
                each(&|weight| (weight * f64::from(vnodes) + 0.5).floor().max(1.0))
            }
        };
        let total: f64 = counts.iter().sum();
        if total > MAX_POINTS as f64 {
            return Err(RingError::TooManyPoints(total as u64));
        }
        Ok(counts.into_iter().map(|count| count as usize).collect())
    }

    /// Emits the positions of a node's `count` points.
    pub(super) fn place(self, node: &Node, count: usize, mut emit: impl FnMut(u64)) {
        match self {
            Self::Ringway { .. } => numbered(node, '#', count, |label| emit(xxh3_64(label))),
        }
    }
}

/// Calls `each` with NAME, the separator and j in decimal, for j from 0.
fn numbered(node: &Node, separator: char, count: usize, mut each: impl FnMut(&[u8])) {
    let mut label = format!("{}{separator}", node.name()).into_bytes();
    let stem = label.len();
    for j in 0..count {
        label.truncate(stem);
        // Writing to a Vec cannot fail.
        let _ = write!(label, "{j}");
        each(&label);
    }
}
