//! How points are made and how a key is hashed.

use std::io::Write;

use xxhash_rust::xxh3::{xxh3_64, xxh3_128};
use xxhash_rust::xxh64::xxh64;

use super::error::{MAX_POINTS, RingError};
use super::ip_hash::{self, Rehash};
use super::node::Node;
use super::other_proxies;

/// Lookup time grows in step with probes, and by here there is no balance left to gain.
pub(crate) const MAX_PROBES: u32 = 1024;

/// The rule by which a [`Ring`](super::Ring) places keys.
///
/// All but the first give the same owners as another program, and take only whole weights.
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
    /// nginx's `hash KEY consistent`.
    Nginx,
    /// HAProxy's `hash-type consistent`. A node is placed by its [id](Node::with_id), not its name,
    /// and so by list order unless it is given one. Weights go up to 256.
    Haproxy,
    /// Envoy's `RING_HASH` with xxHash. Each node's points depend on the whole list, so a change
    /// also moves keys between nodes that stay.
    Envoy {
        /// Envoy's `minimum_ring_size`; 1,024 by default.
        min_size: u32,
        /// Envoy's `maximum_ring_size`; 8,388,608 by default.
        max_size: u32,
    },
    /// Caddy's rendezvous hashing. Weights are 0 or 1, and a lookup hashes once for each node.
    Caddy,
    /// libketama and spymemcached. Unequal weights make each node's points depend on the rest.
    Ketama,
    /// nginx's `ip_hash`, for keys that are IP addresses as text. It is not consistent: any change
    /// to the list's order or weights moves most keys.
    NginxIpHash,
}

impl Default for Scheme {
    fn default() -> Self {
        Self::Ringway { vnodes: 256, probes: 32 }
    }
}

/// How a key finds its node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Search {
    /// The point that most closely follows any of so many probes.
    Clockwise(u32),
    EitherWay,
    /// The highest hash of name and key. The points are not used.
    Rendezvous,
}

/// A key reduced to what lookups need, so that a request is hashed once.
#[derive(Clone, Debug)]
pub(crate) struct KeyHash {
    start: u64,
    /// From one probe to the next, or under `ip_hash` from one try to the next.
    stride: u64,
    /// Empty but for rendezvous.
    pub(super) bytes: Box<[u8]>,
}

impl KeyHash {
    /// Equal for equal keys.
    pub fn identity(&self) -> u64 {
        self.start
    }

    /// From 0 to 1, fixed for a key and unrelated to where it is placed.
    pub fn fraction(&self) -> f64 {
        (xxh3_64(&self.identity().to_le_bytes()) >> 11) as f64 / (1u64 << 53) as f64
    }

    pub(super) fn rehash(&self) -> Rehash {
        Rehash::from_bits(self.stride)
    }

    pub(super) fn probes(&self, count: u32) -> impl Iterator<Item = u64> + Clone + use<> {
        let Self { start, stride, .. } = *self;
        (0..u64::from(count)).map(move |i| start.wrapping_add(i.wrapping_mul(stride)))
    }
}

impl Scheme {
    pub(crate) const ENVOY: Self = Self::Envoy { min_size: 1024, max_size: Self::ENVOY_MAX_SIZE };
    pub(crate) const ENVOY_MAX_SIZE: u32 = 1 << 23;

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Ringway { .. } => "ringway",
            Self::Nginx => "nginx",
            Self::Haproxy => "haproxy",
            Self::Envoy { .. } => "envoy",
            Self::Caddy => "caddy",
            Self::Ketama => "ketama",
            Self::NginxIpHash => "nginx_ip_hash",
        }
    }

    /// True if a node's keys depend on its place in the list.
    pub(crate) fn places_by_line(self) -> bool {
        matches!(self, Self::Haproxy | Self::NginxIpHash)
    }

    pub(super) fn search(self) -> Search {
        match self {
            Self::Haproxy => Search::EitherWay,
            Self::Caddy => Search::Rendezvous,
            _ => Search::Clockwise(self.probes()),
        }
    }

    pub(super) fn probes(self) -> u32 {
        if let Self::Ringway { probes, .. } = self { probes } else { 1 }
    }

    /// Everything apart from the points that decides where a key goes.
    pub(super) fn lookup_rule(self) -> String {
        format!("{}/{}", self.name(), self.probes())
    }

    #[inline]
    pub(crate) fn hash(self, key: &[u8]) -> KeyHash {
        let (start, stride) = match self {
            Self::Ringway { .. } => {
                let hash = xxh3_128(key);
                (hash as u64, (hash >> 64) as u64 | 1)
            }
            _ => self.other_hash(key),
        };
        KeyHash {
            start,
            stride,
            bytes: if self == Self::Caddy { key.into() } else { Box::default() },
        }
    }

    #[inline(never)]
    fn other_hash(self, key: &[u8]) -> (u64, u64) {
        match self {
            Self::Nginx => (other_proxies::widen(crc32fast::hash(key)), 0),
            Self::Haproxy => (other_proxies::haproxy_mix(other_proxies::sdbm(key)), 0),
            Self::Ketama => (other_proxies::ketama_hashes(key)[0], 0),
            Self::NginxIpHash => ip_hash::with_address_bytes(key, |address| {
                (xxh3_64(address), Rehash::of(address).to_bits())
            }),
            _ => (xxh64(key, 0), 0),
        }
    }

    /// What would be right, if this scheme cannot honour `weight`.
    fn check_weight(self, weight: f64) -> Result<(), &'static str> {
        match self {
            _ if !(weight.is_finite() && weight >= 0.0) => {
                Err("a weight is a number from 0 up, such as 1 or 0.5")
            }
            Self::Ringway { .. } => Ok(()),
            Self::Caddy if weight != 0.0 && weight != 1.0 => {
                Err("the caddy scheme has no weights but 0 and 1")
            }
            _ if weight.fract() != 0.0 => Err("this scheme takes only whole weights"),
            Self::Haproxy if weight > 256.0 => Err("the haproxy scheme takes weights up to 256"),
            _ if weight > 1e15 => {
                Err("weights are relative, and this scheme takes them up to 10^15")
            }
            _ => Ok(()),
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
            Self::Nginx | Self::NginxIpHash => each(&|weight| 160.0 * weight),
            Self::Haproxy => {
                other_proxies::haproxy_ids(nodes).map(|_| each(&|weight| 16.0 * weight))?
            }
            Self::Envoy { min_size, max_size } if !(1..=max_size).contains(&min_size) => {
                return Err(RingError::Setting("min_size must be from 1 to max_size"));
            }
            Self::Envoy { min_size, max_size } => {
                other_proxies::envoy_counts(nodes, min_size, max_size)
            }
            Self::Caddy => each(&|_| 1.0),
            Self::Ketama => other_proxies::ketama_counts(nodes),
        };
        let total: f64 = counts.iter().sum();
        if total > MAX_POINTS as f64 {
            return Err(RingError::TooManyPoints(total as u64));
        }
        Ok(counts.into_iter().map(|count| count as usize).collect())
    }

    /// Emits the positions of a node's `count` points. Only HAProxy's depend on `id`.
    pub(super) fn place(self, node: &Node, id: u32, count: usize, mut emit: impl FnMut(u64)) {
        let name = node.name();
        match self {
            // Under `ip_hash` they take the keys that nginx would give to its servers in turn.
            Self::Ringway { .. } | Self::NginxIpHash => {
                numbered(name, '#', count, |label| emit(xxh3_64(label)))
            }
            Self::Nginx => other_proxies::nginx_points(node).take(count).for_each(emit),
            Self::Haproxy => (0..count as u32)
                .for_each(|j| emit(other_proxies::haproxy_mix(id.wrapping_mul(4096) + j))),
            Self::Envoy { .. } | Self::Caddy => {
                numbered(node.socket_path().unwrap_or(name), '_', count, |label| {
                    emit(xxh64(label, 0))
                })
            }
            Self::Ketama => numbered(name, '-', count / 4, |label| {
                other_proxies::ketama_hashes(label).into_iter().for_each(&mut emit)
            }),
        }
    }
}

/// Calls `each` with the name, the separator and j in decimal, for j from 0.
fn numbered(name: &str, separator: char, count: usize, mut each: impl FnMut(&[u8])) {
    let mut label = format!("{name}{separator}").into_bytes();
    let stem = label.len();
    for j in 0..count {
        label.truncate(stem);
        // Writing to a Vec cannot fail.
        let _ = write!(label, "{j}");
        each(&label);
    }
}
