//! Which requests may share an HTTP/2 connection, so that no client can harm another.
//!
//! Responses cannot get in each other's way: each is read as it arrives, into a window of its own.
//! Requests can. A body that the upstream is not reading uses up the window of the whole
//! connection, and many servers close a connection over one large head.

use crate::upstream::attempt::{Attempt, Owner};

/// Every server grants a connection 65,535 bytes, and may keep half before it grants more.
const SHARED_BODY_BYTES: u64 = 32 << 10;
/// nginx's default limit for one field, which is the lowest in common use.
const SHARED_HEAD_BYTES: usize = 8 << 10;

/// What one stream asks of its connection.
#[derive(Clone)]
pub(super) struct Demand {
    pub client: Owner,
    /// How much of the connection's window it can take. `None` if it may harm others.
    window: Option<u64>,
}

impl Demand {
    pub fn of(attempt: &Attempt<'_>) -> Self {
        let target = attempt.head.uri.path_and_query().map_or(0, |target| target.as_str().len());
        let fields =
            attempt.head.headers.iter().map(|(name, value)| name.as_str().len() + value.len());
        let is_plain =
            target + fields.sum::<usize>() <= SHARED_HEAD_BYTES && !attempt.caller.signs_in;
        let body = attempt.body.upload().map_or(Some(0), |upload| upload.known_length());
        let window = body.filter(|&bytes| is_plain && bytes <= SHARED_BODY_BYTES);
        Self { client: attempt.caller.connection.clone(), window }
    }

    /// One client's streams may always be together, as they would be with no proxy.
    pub fn fits<'a>(&self, mut others: impl Iterator<Item = &'a Self> + Clone) -> bool {
        let window: Option<u64> =
            [self.window].into_iter().chain(others.clone().map(|other| other.window)).sum();
        window.is_some_and(|bytes| bytes <= SHARED_BODY_BYTES)
            || others.all(|other| other.client.number() == self.client.number())
    }
}
