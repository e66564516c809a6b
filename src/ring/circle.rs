//! The sorted points, and finding the one that follows a position.

use std::hint::select_unpredictable;

use super::sieve::Sieve;

/// How many probes that pass the sieve are kept. About five do.
const SHORTLIST: usize = 16;

#[derive(Clone)]
pub(super) struct Circle {
    /// Ascending, then one `u64::MAX` that ends every scan.
    positions: Vec<u64>,
    owners: Vec<u32>,
    /// The first point at or after the start of each equal slice of the circle.
    buckets: Vec<u32>,
    shift: u32,
    sieve: Option<Sieve>,
}

impl Circle {
    /// `points` pairs a position with its owner's rank, and `ranks` gives each node's rank.
    pub fn new(mut points: Vec<(u64, u32)>, ranks: &[u32], probes: u32) -> Self {
        points.sort_unstable_by_key(|&(position, _)| position);
        for equal in points.chunk_by_mut(|a, b| a.0 == b.0) {
            equal.sort_unstable();
        }
        let mut node_of_rank = vec![0; ranks.len()];
        for (node, &rank) in ranks.iter().enumerate() {
            node_of_rank[rank as usize] = node as u32;
        }

        // With two to four buckets a point, most scans end at once.
        let bucket_count = (points.len().max(1) * 2).next_power_of_two();
        let shift = u64::BITS - bucket_count.ilog2();
        let mut buckets = vec![0; bucket_count];
        for &(position, _) in &points {
            buckets[(position >> shift) as usize] += 1;
        }
        let mut before = 0;
        for bucket in &mut buckets {
            before += std::mem::replace(bucket, before);
        }

        let positions: Vec<u64> = points.iter().map(|point| point.0).chain([u64::MAX]).collect();
        let owners = points.iter().map(|point| node_of_rank[point.1 as usize]).collect();
        let sieve = Sieve::new(&positions[..points.len()], probes);
        Self { positions, owners, buckets, shift, sieve }
    }

    pub fn len(&self) -> usize {
        self.owners.len()
    }

    pub fn position(&self, point: usize) -> u64 {
        self.positions[point]
    }

    pub fn owner(&self, point: usize) -> usize {
        self.owners[point] as usize
    }

    pub fn after(&self, point: usize) -> usize {
        if point + 1 == self.len() { 0 } else { point + 1 }
    }

    pub fn before(&self, point: usize) -> usize {
        point.checked_sub(1).unwrap_or(self.len() - 1)
    }

    /// The first point at or after `probe`, wrapping. The circle must not be empty.
    #[inline]
    pub fn successor(&self, probe: u64) -> usize {
        let mut point = self.buckets[(probe >> self.shift) as usize] as usize;
        // One step without a branch leaves the loop below nearly always predictable.
        point += usize::from(self.positions[point] < probe);
        while self.positions[point] < probe {
            point += 1;
        }
        if point == self.len() { 0 } else { point }
    }

    /// The earlier point wins a tie.
    pub fn closest_either_way(&self, probe: u64) -> usize {
        let ahead = self.successor(probe);
        let behind = self.before(ahead);
        let is_behind =
            probe.wrapping_sub(self.positions[behind]) <= self.positions[ahead].wrapping_sub(probe);
        if is_behind { behind } else { ahead }
    }

    /// The owner of the point that most closely follows any probe. `None` if two probes may be
    /// equally close, which names must settle.
    #[inline]
    pub fn nearest(&self, probes: impl Iterator<Item = u64> + Clone) -> Option<usize> {
        if let Some(sieve) = &self.sieve {
            let (mut shortlist, mut count) = ([0; SHORTLIST], 0);
            for probe in probes.clone() {
                shortlist[count % SHORTLIST] = probe;
                count += usize::from(sieve.passes(probe));
            }
            if count < SHORTLIST
                && let Some((distance, point)) = self.closest(shortlist[..count].iter().copied())
                && distance <= sieve.reach
            {
                return Some(self.owner(point));
            }
        }
        self.closest(probes).map(|(_, point)| self.owner(point))
    }

    #[inline]
    fn closest(&self, probes: impl Iterator<Item = u64>) -> Option<(u64, usize)> {
        let (mut least, mut winner) = (u64::MAX, 0);
        for probe in probes {
            let point = self.successor(probe);
            let distance = self.positions[point].wrapping_sub(probe);
            if distance == least {
                return None;
            }
            winner = select_unpredictable(distance < least, point, winner);
            least = least.min(distance);
        }
        Some((least, winner))
    }
}
