//! The `replicate` and `relay` settings.

use std::time::Duration;

use http::Method;

use super::health::{Statuses, statuses};
use super::reader::Section;
use super::scalar::{duration, size, text, whole};
use super::setting::{list, settings};

/// Each is a further request for every write or miss.
const MAX_FAN_OUT: usize = 16;

settings! {
    #[derive(Clone, Debug)]
    pub(crate) struct Replicate {
        /// The owner's included
        copies: usize = 2, whole(1..=MAX_FAN_OUT);
        /// Fewer is an error
        min_copies: usize = 1, whole(1..=MAX_FAN_OUT);
        /// The methods that are copied
        methods: Vec<Method> = vec![Method::PUT, Method::DELETE], list(text(write_method));
        /// A larger body gets 413
        max_body_bytes: u64 = Self::DEFAULT_MAX_BODY_BYTES, size(0..=1 << 40);
        /// The longest that replicas may take to see the same change of members
        settle: Option<Duration> = None, duration().or_off().map(|length| length.filter(|it| !it.is_zero()));
    }
    checked by check_replicate;
}

/// A pool's `replicate.copies` and `relay.hops`, which are 1 and 0 where those are off.
#[derive(Clone, Copy)]
pub(crate) struct Quorum {
    pub copies: usize,
    pub hops: usize,
}

impl Replicate {
    pub const DEFAULT_MAX_BODY_BYTES: u64 = 64 << 20;
}

settings! {
    #[derive(Clone, Debug)]
    pub(crate) struct Relay {
        /// The statuses that are a miss
        status: Statuses = Statuses(vec![404..=404]), statuses();
        /// Further upstreams to ask
        hops: usize = 2, whole(1..=MAX_FAN_OUT);
    }
    checked by check_relay;
}

fn check_replicate(replicate: &Replicate, section: &Section<'_>) {
    if replicate.min_copies > replicate.copies {
        section.field.error("`min_copies` cannot be more than `copies`");
    }
    let Some(field) = section.get("methods") else { return };
    if field.list().is_empty() {
        field.error("needs at least one method, such as PUT");
    } else if !replicate.methods.contains(&Method::DELETE) {
        field.warn("DELETE is not among them, so deleted data can come back from a copy");
    }
}

fn check_relay(relay: &Relay, section: &Section<'_>) {
    if relay.status.0.iter().any(|range| *range.start() < 300) {
        section.field.error("`status` lists the responses that are a miss, which a 2xx is not");
    }
}

fn write_method(text: &str) -> Result<Method, String> {
    let method = text.to_ascii_uppercase().parse::<Method>().ok();
    let method = method.filter(|method| !method.is_safe() && method != Method::CONNECT);
    method.ok_or_else(|| "should be a method that writes, such as PUT, POST or DELETE".into())
}
