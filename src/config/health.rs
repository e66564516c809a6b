//! How upstreams are probed, and when one that fails real requests is ejected.

use std::ops::RangeInclusive;
use std::time::Duration;

use http::uri::{Authority, PathAndQuery};
use http::{HeaderMap, HeaderValue, Method};
use serde_json::{Value, json};

use super::address::{Protocol, protocol};
use super::header_rules::{by_name, header_name, header_value, value_schema};
use super::reader::Section;
use super::scalar::{Scalar, boolean, parse_boolean, positive_duration, status_range, text, whole};
use super::setting::{Syntax, list, one_or_more, settings};

const MAX_HEADERS: usize = 100;
const MAX_SERVICE_BYTES: usize = 1000;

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
        /// When every upstream fails its probes, all of them take keys
        fail_open: bool = false, boolean();
        /// In place of the upstream's own
        port: Option<u16> = None, whole(1..=u16::MAX).map(Some);
        /// In place of the pool's
        protocol: Option<Protocol> = None, protocol().map(Some);
        /// false probes an https upstream without TLS
        tls: bool = true, boolean();
        /// Makes the probe gRPC's health check: true for the whole server, or a service's name
        grpc: Option<String> = None, grpc_service();
        /// Makes the probe an HTTP request; without it, a probe only connects
        path: Option<PathAndQuery> = None, text(path).map(Some);
        /// The probe's method
        method: Method = Method::GET, text(method);
        /// The statuses that pass
        status: Statuses = Statuses(vec![200..=399]), statuses();
        /// The probe's Host
        host: Option<HeaderValue> = None, text(host).map(Some);
        /// Further headers of the probe
        headers: HeaderMap = HeaderMap::new(), fields();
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

fn check(check: &mut HealthCheck, section: &Section<'_>) {
    let given = |names: &'static [&str]| names.iter().filter_map(|name| section.get(name));
    // A pool's own kind of probe replaces the one at the top level.
    if section.get("path").is_some() && section.get("grpc").is_none() {
        check.grpc = None;
    }
    if check.grpc.is_some() {
        for field in given(&["path", "method", "status", "protocol"]) {
            field.error("does not apply to the gRPC health check; remove it, or `grpc`");
        }
    } else if check.path.is_none() && section.get("path").is_none() {
        for field in given(&["status", "host", "method", "headers"]) {
            field.error("applies only to HTTP probes; add `path`, such as /healthz");
        }
    }
}

fn grpc_service() -> Scalar<Option<String>> {
    Scalar::new(json!({"type": ["boolean", "string"]}), |text| match parse_boolean(text) {
        Some(is_on) => Ok(is_on.then(String::new)),
        None if text.len() > MAX_SERVICE_BYTES => Err("is too long for a service's name".into()),
        None => Ok(Some(text.to_owned())),
    })
}

pub(super) fn method(text: &str) -> Result<Method, String> {
    let method = text.to_ascii_uppercase().parse().ok().filter(|method| method != Method::CONNECT);
    method.ok_or_else(|| "should be a method, such as GET, HEAD or OPTIONS".into())
}

fn fields() -> Syntax<HeaderMap> {
    Syntax::new(by_name(value_schema()), |field, fields: &mut HeaderMap| {
        let entries = field.entries();
        if entries.len() > MAX_HEADERS {
            return field.error(format!("may have at most {MAX_HEADERS} headers"));
        }
        fields.clear();
        for (name, value) in entries {
            let text = value.text().and_then(|text| header_value(text, &value));
            fields.extend(header_name(name, &value).zip(text));
        }
    })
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

/// `off`, or an empty list, is none.
pub(super) fn retry_statuses() -> Syntax<Option<Statuses>> {
    let schema = json!({"anyOf": [one_or_more(status_range().schema), {"enum": ["off", false]}]});
    Syntax::new(schema, |field, statuses| {
        let errors = Scalar::new(Value::Null, |text| {
            (status_range().parse)(text).ok().filter(|it| *it.start() >= 400).ok_or_else(|| {
                "should be a status from 400 to 599, such as 503; errors and timeouts are always retried".into()
            })
        });
        let mut ranges = Vec::new();
        if field.switch() != Some(false) {
            list(errors).read(field, &mut ranges);
        }
        *statuses = (!ranges.is_empty()).then_some(Statuses(ranges));
    })
}
