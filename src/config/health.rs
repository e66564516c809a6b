//! How upstreams are probed, and when one that fails real requests is ejected.

use std::ops::RangeInclusive;
use std::time::Duration;

use http::HeaderValue;
use http::uri::{Authority, PathAndQuery};

use super::reader::Section;
use super::scalar::{positive_duration, status_range, text, whole};
use super::setting::{Syntax, list, one_or_more, settings};

settings! {
    #[derive(Clone, Debug, PartialEq)]
    pub(crate) struct HealthCheck {
        /// Between probes
        interval: Duration = Duration::from_secs(2), positive_duration();
        /// For one probe
        timeout: Duration = Duration::from_secs(1), positive_duration();
        /// Failures in a row that take an upstream off the ring
        fall: u32 = 3, whole(1..=1000);
        /// Passes in a row that put it back
        rise: u32 = 2, whole(1..=1000);
        /// Makes the probe an HTTP GET; without it, a probe only connects
        path: Option<PathAndQuery> = None, text(path).map(Some);
        /// The statuses that pass
        status: Statuses = Statuses(vec![200..=399]), statuses();
        /// The probe's Host
        host: Option<HeaderValue> = None, text(host).map(Some);
    }
    checked by check;
}

settings! {
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub(crate) struct Eject {
        /// Failures in a row
        after: u32 = 5, whole(1..=1_000_000);
        /// How long, the first time
        duration as "for": Duration = Duration::from_secs(10), positive_duration();
    }
}

fn check(check: &HealthCheck, section: &Section<'_>) {
    if check.path.is_none() && section.get("path").is_none() {
        for field in ["status", "host"].into_iter().filter_map(|name| section.get(name)) {
            field.error("applies only to HTTP probes; add `path`, such as /healthz");
        }
    }
}

fn path(text: &str) -> Result<PathAndQuery, String> {
    let path = text.parse().ok().filter(|_| text.starts_with('/'));
    path.ok_or_else(|| "should be a path, such as /healthz".into())
}

pub(super) fn host(text: &str) -> Result<HeaderValue, String> {
    let is_host = text.parse::<Authority>().is_ok() && !text.contains('@');
    let host = text.parse().ok().filter(|_| is_host);
    host.ok_or_else(|| "should be a host, such as app.example.com".into())
}

/// A set of status codes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Statuses(pub(super) Vec<RangeInclusive<u16>>);

impl Statuses {
    pub fn contains(&self, status: http::StatusCode) -> bool {
        self.0.iter().any(|range| range.contains(&status.as_u16()))
    }
}

pub(super) fn statuses() -> Syntax<Statuses> {
    Syntax::new(one_or_more(status_range().schema), |field, Statuses(ranges)| {
        list(status_range()).read(field, ranges);
        if field.list().is_empty() {
            field.error("needs at least one status");
        }
    })
}
