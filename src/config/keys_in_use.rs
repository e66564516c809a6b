//! The `close_moved` and `hold_keys` settings, for keys that are in use when the ring changes.

use std::time::Duration;

use super::scalar::{duration, whole};
use super::setting::settings;

/// The whole table is swept once a second.
const MAX_HELD_KEYS: usize = 20_000_000;

settings! {
    #[derive(Clone, Copy, Debug)]
    pub(crate) struct CloseMoved {
        /// The time over which closings are spread
        over: Duration = Duration::from_secs(30), duration();
    }
}

settings! {
    #[derive(Clone, Copy, Debug)]
    pub(crate) struct HoldKeys {
        /// How long a key is held with nothing open
        idle: Duration = Duration::from_secs(600), duration();
        /// Further keys are not held
        max: usize = 1_000_000, whole(1..=MAX_HELD_KEYS);
    }
}
