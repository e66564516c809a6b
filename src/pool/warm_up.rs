//! Slow start: an upstream takes its keys one by one, and each key moves once.

use std::time::Duration;

use tokio::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct WarmUp {
    pub since: Instant,
    pub length: Duration,
}

impl WarmUp {
    pub fn end(self) -> Instant {
        self.since + self.length
    }
}

/// Asked of each upstream down one key's order, says whether the key has moved to it yet.
pub(super) struct Handover {
    /// The key's own moment in any warm-up, from 0 to 1.
    moment: f64,
    cutoff: Instant,
}

impl Handover {
    pub fn new(moment: f64, now: Instant) -> Self {
        Self { moment, cutoff: now }
    }

    pub fn has_reached(&mut self, warm_up: Option<WarmUp>) -> bool {
        let Some(WarmUp { since, length }) = warm_up else { return true };
        let reached = since + length.mul_f64(self.moment) <= self.cutoff;
        // From the time that a better upstream joined, the key waits for that one. Moving to a
        // worse newcomer in the meantime would be a second move.
        self.cutoff = self.cutoff.min(since);
        reached
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(500))]

        /// The order is the newcomers, joining at these seconds, and then a settled upstream.
        #[test]
        fn once_the_last_has_joined_a_key_moves_only_to_its_owner(
            joins in prop::collection::vec(0..30u64, 1..5),
            moment in 0.0..1.0,
        ) {
            let start = Instant::now();
            let at = |seconds| start + Duration::from_secs(seconds);
            let warm_up = |&join: &u64| Some(WarmUp { since: at(join), length: Duration::from_secs(20) });
            let holder = |now| {
                let mut handover = Handover::new(moment, at(now));
                joins.iter().map(warm_up).chain([None]).position(|each| handover.has_reached(each))
            };
            let mut holders: Vec<_> = (*joins.iter().max().unwrap()..60).map(holder).collect();
            holders.dedup();
            prop_assert!(matches!(holders[..], [Some(0)] | [Some(_), Some(0)]), "{holders:?}");
        }
    }
}
