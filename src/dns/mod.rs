//! Keeping names resolved as the system would resolve them, away from the request path.

mod lookup;
mod servers;
mod system;
mod tracker;

pub(crate) use self::lookup::{Query, Service};
pub(crate) use self::tracker::{Follower, Latest, Tracked, Tracker};
