//! From probes' results to up or down.

use crate::config::HealthCheck;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Health {
    /// Takes no keys until its first probe, which decides alone.
    Joining,
    /// Takes keys until its first probe, which decides alone.
    Assumed,
    Up {
        failures: u32,
    },
    Down {
        passes: u32,
    },
}

impl Health {
    pub const UP: Self = Self::Up { failures: 0 };
    const DOWN: Self = Self::Down { passes: 0 };

    pub fn after(self, passed: bool, check: &HealthCheck) -> Self {
        match (self, passed) {
            (Self::Up { failures }, false) if failures + 1 < check.fall => {
                Self::Up { failures: failures + 1 }
            }
            (Self::Down { passes }, true) if passes + 1 < check.rise => {
                Self::Down { passes: passes + 1 }
            }
            (_, true) => Self::UP,
            (_, false) => Self::DOWN,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `+` is a pass and `-` a failure; the result has `u` for up and `d` for down after each.
    fn trace(mut health: Health, results: &str) -> String {
        let step = |result| {
            health = health.after(result == '+', &HealthCheck::default());
            if matches!(health, Health::Up { .. }) { 'u' } else { 'd' }
        };
        results.chars().map(step).collect()
    }

    #[test]
    fn only_consecutive_results_count() {
        assert_eq!(trace(Health::UP, "--+---+-++"), "uuuuuddddu");
    }

    #[test]
    fn the_first_probe_decides_alone() {
        assert_eq!(trace(Health::Assumed, "-++"), "ddu");
        assert_eq!(trace(Health::Joining, "+--"), "uuu");
    }
}
