//! How upstreams are probed.

use std::ops::RangeInclusive;
use std::time::Duration;

use http::HeaderValue;
use http::uri::{Authority, PathAndQuery};

use super::reader::Section;
use super::scalar::{positive_duration, status_range, whole};

pub(super) const FIELDS: &[&str] =
    &["interval", "timeout", "fall", "rise", "path", "status", "host"];

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct HealthCheck {
    pub interval: Duration,
    pub timeout: Duration,
    pub fall: u32,
    pub rise: u32,
    /// With a path the probe is an HTTP GET; without, it only connects.
    pub path: Option<PathAndQuery>,
    pub status: Statuses,
    pub host: Option<HeaderValue>,
}

impl Default for HealthCheck {
    fn default() -> Self {
        Self {
            interval: Duration::from_secs(2),
            timeout: Duration::from_secs(1),
            fall: 3,
            rise: 2,
            path: None,
            status: Statuses(vec![200..=399]),
            host: None,
        }
    }
}

pub(super) fn read(section: &Section<'_>, check: &mut HealthCheck) {
    section.set("interval", &mut check.interval, positive_duration);
    section.set("timeout", &mut check.timeout, positive_duration);
    section.set("fall", &mut check.fall, whole(1..=1000));
    section.set("rise", &mut check.rise, whole(1..=1000));
    section.set("path", &mut check.path, |text| {
        let path = text.parse().ok().filter(|_| text.starts_with('/'));
        path.map(Some).ok_or_else(|| "should be a path, such as /healthz".into())
    });
    section.set("host", &mut check.host, |text| host(text).map(Some));
    check.status.read(section);
    if check.path.is_none() && section.get("path").is_none() {
        for field in ["status", "host"].into_iter().filter_map(|name| section.get(name)) {
            field.error("applies only to HTTP probes; add `path`, such as /healthz");
        }
    }
}

pub(super) fn host(text: &str) -> Result<HeaderValue, String> {
    let is_host = text.parse::<Authority>().is_ok() && !text.contains('@');
    text.parse()
        .ok()
        .filter(|_| is_host)
        .ok_or_else(|| "should be a host, such as app.example.com".into())
}

/// A set of status codes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Statuses(pub(super) Vec<RangeInclusive<u16>>);

impl Statuses {
    pub fn contains(&self, status: http::StatusCode) -> bool {
        self.0.iter().any(|range| range.contains(&status.as_u16()))
    }

    /// Reads a section's `status` field.
    pub(super) fn read(&mut self, section: &Section<'_>) {
        section.set_list("status", &mut self.0, |item| item.parse(status_range));
        if let Some(field) = section.get("status").filter(|field| field.list().is_empty()) {
            field.error("needs at least one status");
        }
    }
}
