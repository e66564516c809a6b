//! How long an upstream that fails real requests is kept off the ring.

use std::time::Duration;

use tokio::time::Instant;

/// Each repeat doubles the time, up to 2 to this power.
const MAX_DOUBLINGS: u32 = 5;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Ejection {
    pub until: Option<Instant>,
    doublings: u32,
    /// An ejection before this counts as a repeat.
    on_probation_until: Option<Instant>,
}

impl Ejection {
    /// Returns how long it lasts.
    pub fn begin(&mut self, base: Duration, now: Instant) -> Duration {
        let is_repeat = self.on_probation_until.is_some_and(|until| now < until);
        self.doublings = if is_repeat { (self.doublings + 1).min(MAX_DOUBLINGS) } else { 0 };
        let length = base * (1 << self.doublings);
        self.until = Some(now + length);
        self.on_probation_until = Some(now + length + (2 * length).max(Duration::from_secs(60)));
        length
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_double_up_to_a_limit_and_calm_forgives() {
        let (mut ejection, mut now) = (Ejection::default(), Instant::now());
        let mut after_calm = |seconds| {
            now += Duration::from_secs(seconds);
            let length = ejection.begin(Duration::from_secs(10), now);
            now += length;
            length.as_secs()
        };
        assert_eq!(
            [0, 1, 59, 1, 1, 1, 1, 640].map(&mut after_calm),
            [10, 20, 40, 80, 160, 320, 320, 10]
        );
    }
}
