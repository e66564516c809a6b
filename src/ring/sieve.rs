//! Ruling out most of a key's probes with one bit each.
//!
//! The best of K probes is typically 1/K of a gap from a point. A bitmap small enough to stay in
//! cache says which places are anywhere near that close, and only probes there are looked up.

/// With fewer probes there is too little to rule out.
const MIN_PROBES: u32 = 8;
/// At least this many, and fewer than twice as many.
const CELLS_A_GAP: usize = 16;
/// In units of the best probe's mean distance. It lands further out in e⁻³, or 5%, of lookups.
const REACH: f64 = 3.0;

#[derive(Clone)]
pub(super) struct Sieve {
    /// A bit for each equal cell of the circle.
    words: Vec<u64>,
    shift: u32,
    /// A probe that does not pass is further than this from its successor.
    pub reach: u64,
}

impl Sieve {
    pub fn new(positions: &[u64], probes: u32) -> Option<Self> {
        if probes < MIN_PROBES || positions.len() < u64::BITS as usize {
            return None;
        }
        let cells = (positions.len() * CELLS_A_GAP).next_power_of_two();
        let shift = u64::BITS - cells.ilog2();
        let cells_a_gap = cells as f64 / positions.len() as f64;
        let reach = (REACH * cells_a_gap / f64::from(probes)).ceil() as u64;
        let mut words = vec![0; cells / 64];
        for position in positions {
            for back in 0..=reach {
                let cell = position.wrapping_sub(back << shift) >> shift;
                words[(cell / 64) as usize] |= 1 << (cell % 64);
            }
        }
        Some(Self { words, shift, reach: reach << shift })
    }

    #[inline]
    pub fn passes(&self, probe: u64) -> bool {
        let cell = probe >> self.shift;
        self.words[(cell / 64) as usize] >> (cell % 64) & 1 == 1
    }
}
