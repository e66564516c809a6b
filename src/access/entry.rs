//! One line of the access log.

use std::fmt::Display;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::request::Parts;
use http::{Method, Version};
use serde::{Serialize, Serializer};

use crate::request_id::RequestId;

/// Longer text from a client is cut, so that the queue's memory is bounded.
const MAX_PATH_BYTES: usize = 2048;
const MAX_METHOD_BYTES: usize = 32;

/// The query and the headers are left out, because that is where keys and credentials are.
#[derive(Debug, Serialize)]
pub(crate) struct Entry {
    #[serde(serialize_with = "timestamp")]
    time: SystemTime,
    pub client: IpAddr,
    #[serde(serialize_with = "displayed")]
    method: Method,
    path: Box<str>,
    protocol: &'static str,
    pub status: u16,
    pub bytes_in: u64,
    pub bytes_out: u64,
    #[serde(rename = "duration_ms", serialize_with = "milliseconds")]
    pub duration: Option<Duration>,
    #[serde(rename = "first_byte_ms", serialize_with = "milliseconds")]
    pub first_byte: Option<Duration>,
    pub pool: Option<Arc<str>>,
    pub upstream: Option<Arc<str>>,
    pub routed_by: Option<&'static str>,
    pub attempts: u32,
    pub rerouted: Option<&'static str>,
    pub error: Option<&'static str>,
    pub last_failure: Option<Box<str>>,
    #[serde(rename = "queued_ms", serialize_with = "milliseconds")]
    pub queued: Option<Duration>,
    #[serde(serialize_with = "displayed")]
    pub request_id: RequestId,
}

impl Entry {
    pub fn begin(head: &Parts, client: IpAddr) -> Box<Self> {
        let (method, path) = (&head.method, head.uri.path());
        let cut_method = || method.as_str()[..MAX_METHOD_BYTES].parse().unwrap_or_default();
        Box::new(Self {
            time: SystemTime::now(),
            client,
            method: if method.as_str().len() > MAX_METHOD_BYTES {
                cut_method()
            } else {
                method.clone()
            },
            path: path[..path.floor_char_boundary(MAX_PATH_BYTES)].into(),
            protocol: match head.version {
                Version::HTTP_10 => "HTTP/1.0",
                Version::HTTP_2 => "HTTP/2",
                _ => "HTTP/1.1",
            },
            status: 0,
            bytes_in: 0,
            bytes_out: 0,
            duration: None,
            first_byte: None,
            pool: None,
            upstream: None,
            routed_by: None,
            attempts: 0,
            rerouted: None,
            error: None,
            last_failure: None,
            queued: None,
            request_id: RequestId::new(),
        })
    }
}

fn displayed<S: Serializer>(value: &impl Display, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(value)
}

fn timestamp<S: Serializer>(time: &SystemTime, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(&crate::rt::timestamp(*time))
}

fn milliseconds<S: Serializer>(duration: &Option<Duration>, out: S) -> Result<S::Ok, S::Error> {
    duration.map(|duration| duration.as_micros() as f64 / 1000.0).serialize(out)
}
