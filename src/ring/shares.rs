//! The exact fraction of all keys that each node owns.

use super::circle::Circle;

const CIRCUMFERENCE: f64 = (1u128 << 64) as f64;

/// The arc that ends at `point`, in positions.
fn gap(circle: &Circle, point: usize) -> u64 {
    let gap = circle.position(point).wrapping_sub(circle.position(circle.before(point)));
    // Where all points coincide, the first has the whole circle.
    if point == 0 && gap == 0 { u64::MAX } else { gap }
}

/// Shares where the point nearest after any of K probes wins.
///
/// S(t), the sum over points of max(gap − t, 0), is the chance that one probe is further than t
/// from its successor. A point wins with probability ∫ K·S(t)^(K−1) dt from 0 to its gap. Between
/// two sorted gaps S falls in a straight line, its slope the number of longer gaps, so each piece
/// of the integral is the drop in S^K divided by that number.
pub(super) fn clockwise(circle: &Circle, probes: u32, nodes: usize) -> Vec<f64> {
    let mut gaps: Vec<(u64, usize)> =
        (0..circle.len()).map(|point| (gap(circle, point), circle.owner(point))).collect();
    gaps.sort_unstable_by_key(|&(gap, _)| gap);

    let mut shares = vec![0.0; nodes];
    // Kept in integers, so that millions of subtractions add no error.
    let mut uncovered: u128 = 1 << 64;
    let (mut previous_gap, mut previous_power, mut chance) = (0, 1.0, 0.0);
    for (shorter, &(gap, owner)) in gaps.iter().enumerate() {
        let longer = gaps.len() - shorter;
        uncovered -= u128::from(gap - previous_gap) * longer as u128;
        let power = ((uncovered >> 1) as u64 as f64 * 2.0 / CIRCUMFERENCE).powi(probes as i32);
        chance += (previous_power - power) / longer as f64;
        shares[owner] += chance;
        (previous_gap, previous_power) = (gap, power);
    }
    shares
}

/// Shares where the nearest point in either direction wins: each gap is split down the middle.
pub(super) fn either_way(circle: &Circle, nodes: usize) -> Vec<f64> {
    let mut shares = vec![0.0; nodes];
    for point in 0..circle.len() {
        let half = gap(circle, point) as f64 / CIRCUMFERENCE / 2.0;
        shares[circle.owner(point)] += half;
        shares[circle.owner(circle.before(point))] += half;
    }
    shares
}
