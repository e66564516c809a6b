//! nginx's `ip_hash`, which is no ring: the list is laid out by weight, and an address picks a slot.

use std::net::IpAddr;

use super::node::Node;

const SEED: u64 = 89;
const MULTIPLIER: u64 = 113;
const MODULUS: u64 = 6271;
/// nginx hashes this many times before it gives up and lets the servers take turns.
const TRIES: usize = 21;
/// So that a client keeps its server while it moves within its /24.
const IPV4_BYTES: usize = 3;

/// What hashing an address does to the hash so far: one multiplication and one addition.
#[derive(Clone, Copy)]
pub(super) struct Rehash {
    factor: u64,
    offset: u64,
}

/// Calls `hash` with what nginx would hash of an address. Any other key is taken as it is.
pub(super) fn with_address_bytes<T>(key: &[u8], hash: impl FnOnce(&[u8]) -> T) -> T {
    let ip = str::from_utf8(key).ok().and_then(|text| text.parse::<IpAddr>().ok());
    match ip.map(|ip| ip.to_canonical()) {
        Some(IpAddr::V4(ip)) => hash(&ip.octets()[..IPV4_BYTES]),
        Some(IpAddr::V6(ip)) => hash(&ip.octets()),
        None => hash(key),
    }
}

impl Rehash {
    pub fn of(address: &[u8]) -> Self {
        address.iter().fold(Self { factor: 1, offset: 0 }, |rehash, &byte| Self {
            factor: rehash.factor * MULTIPLIER % MODULUS,
            offset: (rehash.offset * MULTIPLIER + u64::from(byte)) % MODULUS,
        })
    }

    pub fn to_bits(self) -> u64 {
        self.factor << 32 | self.offset
    }

    pub fn from_bits(bits: u64) -> Self {
        Self { factor: bits >> 32, offset: bits & u64::from(u32::MAX) }
    }

    fn hashes(self) -> impl Iterator<Item = u64> {
        let next = move |hash: &u64| Some((hash * self.factor + self.offset) % MODULUS);
        std::iter::successors(Some(SEED), next).skip(1).take(TRIES)
    }
}

/// Where each node's slots end. One that is down keeps its own, so that the others' stay put.
#[derive(Clone)]
pub(super) struct Slots(Vec<u64>);

impl Slots {
    pub fn new(nodes: &[Node]) -> Self {
        let ends = nodes.iter().scan(0u64, |end, node| {
            *end = end.saturating_add(node.listed_weight() as u64);
            Some(*end)
        });
        Self(ends.collect())
    }

    /// The nodes that nginx would try and could use, repeats included.
    pub fn tries(&self, nodes: &[Node], rehash: Rehash) -> impl Iterator<Item = usize> {
        let total = self.0.last().copied().unwrap_or(0);
        let slots = rehash.hashes().filter_map(move |hash| hash.checked_rem(total));
        slots
            .map(|slot| self.0.partition_point(|&end| end <= slot))
            .filter(|&node| nodes[node].weight() > 0.0)
    }

    /// Over IPv4 addresses. Those whose tries all fail are split as `fallback` is.
    pub fn shares(&self, nodes: &[Node], fallback: &[f64]) -> Vec<f64> {
        let (mut counts, mut unplaced) = (vec![0.0; nodes.len()], 0.0);
        let factor = Rehash::of(&[0; IPV4_BYTES]).factor;
        for offset in 0..MODULUS {
            match self.tries(nodes, Rehash { factor, offset }).next() {
                Some(node) => counts[node] += 1.0,
                None => unplaced += 1.0,
            }
        }
        let share = |(count, part): (f64, &f64)| (count + unplaced * part) / MODULUS as f64;
        counts.into_iter().zip(fallback).map(share).collect()
    }
}
