//! What a client may cost: the `client` settings.

use std::time::Duration;

use super::scalar::{duration, positive_duration, size, whole};
use super::setting::settings;

/// An HTTP/2 head of this size has at most 16,384 fields, which a header map can still hold.
const MAX_HEADER_BYTES: u64 = 512 << 10;

settings! {
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub(crate) struct ClientLimits {
        /// For a TLS handshake, and for a request's head
        header_timeout: Duration = Duration::from_secs(10), positive_duration();
        /// How long a client may do nothing when it is its turn
        idle_timeout: Duration = Duration::from_secs(75), positive_duration();
        /// A larger head gets 431
        max_header_bytes: usize = 64 << 10, size(1024..=MAX_HEADER_BYTES).map(|bytes| bytes as usize);
        /// A larger body gets 413
        max_body_bytes: Option<u64> = None, size(1..=1 << 50).or_off();
        /// Bytes a second that an upload must average
        min_body_rate: Option<u64> = Some(64), size(1..=1 << 30).or_off();
        /// How far an upload may fall behind that rate
        body_grace: Duration = Duration::from_secs(60), duration();
        /// Further clients get 503; auto is what the limit on descriptors allows
        max_connections: Option<usize> = None, whole(1..=100_000_000).or_auto();
    }
}
