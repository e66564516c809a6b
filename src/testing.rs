//! What the unit tests share.

use proptest::test_runner::{Config, RngSeed};

/// Property-test settings under which every run tries the same cases.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}
