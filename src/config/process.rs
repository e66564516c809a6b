//! The settings of the process as a whole.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::address::ListenAddress;
use super::reader::Section;
use super::scalar::{duration, or_auto, or_off, whole};

pub(super) const FIELDS: &[&str] = &["listen", "admin", "workers", "shutdown_timeout"];

#[derive(Clone, Debug)]
pub(crate) struct ProcessConfig {
    pub listeners: Vec<ListenerConfig>,
    pub admin: Option<ListenAddress>,
    /// `None` for one on each CPU that the process may use.
    pub workers: Option<usize>,
    pub shutdown_timeout: Duration,
    pub client: ClientLimits,
}

#[derive(Clone, Debug)]
pub(crate) struct ListenerConfig {
    pub address: ListenAddress,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ClientLimits {
    pub header_timeout: Duration,
    pub idle_timeout: Duration,
    pub max_header_bytes: usize,
}

impl Default for ProcessConfig {
    fn default() -> Self {
        let loopback = |port| ListenAddress::At((Ipv4Addr::LOCALHOST, port).into());
        Self {
            listeners: vec![ListenerConfig { address: loopback(8080) }],
            admin: Some(loopback(9180)),
            workers: None,
            shutdown_timeout: Duration::from_secs(30),
            client: ClientLimits {
                header_timeout: Duration::from_secs(10),
                idle_timeout: Duration::from_secs(75),
                max_header_bytes: 64 << 10,
            },
        }
    }
}

pub(super) fn read(section: &Section<'_>) -> ProcessConfig {
    let mut process = ProcessConfig::default();
    section.set_list("listen", &mut process.listeners, |item| {
        item.parse(ListenAddress::parse).map(|address| ListenerConfig { address })
    });
    section.set("admin", &mut process.admin, or_off(ListenAddress::parse));
    section.set("workers", &mut process.workers, or_auto(whole(1..=1024)));
    section.set("shutdown_timeout", &mut process.shutdown_timeout, duration);
    check_addresses(section, &process);
    process
}

fn check_addresses(section: &Section<'_>, process: &ProcessConfig) {
    if let Some(field) = section.get("listen").filter(|field| field.list().is_empty()) {
        field.error("needs at least one address, such as 127.0.0.1:8080");
    }
    let listening = process.listeners.iter().map(|listener| listener.address);
    let mut seen = std::collections::HashSet::new();
    for address in listening.chain(process.admin).filter(|address| address.port() != 0) {
        if !seen.insert(address.to_string()) {
            let field = section.get("listen").or(section.get("admin")).unwrap_or(&section.field);
            field.error(format!("{address} is used twice among `listen` and `admin`"));
        }
    }
}
