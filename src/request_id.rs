//! An id for one request: 128 random bits, in hexadecimal.

use std::cell::RefCell;
use std::fmt;

/// Asking for random bytes costs much the same for one id as for this many.
const BATCH: usize = 64;

thread_local! {
    static UNUSED: RefCell<Vec<RequestId>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RequestId(u128);

impl RequestId {
    /// Unpredictable, since people use such ids as nonces.
    pub fn new() -> Self {
        UNUSED.with_borrow_mut(|unused| {
            if unused.is_empty() {
                let mut bytes = [[0; 16]; BATCH];
                if aws_lc_rs::rand::fill(bytes.as_flattened_mut()).is_err() {
                    fastrand::fill(bytes.as_flattened_mut());
                }
                unused.extend(bytes.map(u128::from_ne_bytes).map(Self));
            }
            unused.pop().unwrap_or_default()
        })
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}
