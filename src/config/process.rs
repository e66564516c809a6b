//! The settings of the process as a whole.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::address::ListenAddress;
use super::certificates;
use super::limits::{self, ClientLimits};
use super::reader::{Field, Section};
use super::scalar::{boolean, duration, or_auto, or_off, whole};

pub(super) const FIELDS: &[&str] = &[
    "listen",
    "admin",
    "workers",
    "shutdown_timeout",
    "trusted_proxies",
    "preserve_header_case",
    "resolver",
    "access_log",
    "shutdown_delay",
    "client",
];
pub(super) const LISTENER_FIELDS: &[&str] = &["address", "tls"];

#[derive(Clone, Debug)]
pub(crate) struct ProcessConfig {
    pub listeners: Vec<ListenerConfig>,
    pub admin: Option<ListenAddress>,
    /// `None` for one on each CPU that the process may use.
    pub workers: Option<usize>,
    pub shutdown_timeout: Duration,
    pub shutdown_delay: Duration,
    pub client: ClientLimits,
    pub trusted_proxies: Vec<IpNet>,
    pub header_case: HeaderCase,
    /// Empty for the system's.
    pub resolver: Vec<SocketAddr>,
    pub access_log: Option<LogTarget>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum LogTarget {
    Stdout,
    File(std::path::PathBuf),
}

impl std::fmt::Display for LogTarget {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Stdout => f.write_str("standard output"),
            Self::File(path) => write!(f, "{path:?}"),
        }
    }
}

/// How header names are written on HTTP/1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum HeaderCase {
    Lower,
    Preserved,
}

#[derive(Clone, Debug)]
pub(crate) struct ListenerConfig {
    pub address: ListenAddress,
    pub tls: Option<Arc<rustls::ServerConfig>>,
}

impl Default for ProcessConfig {
    fn default() -> Self {
        let loopback = |port| ListenAddress::At((Ipv4Addr::LOCALHOST, port).into());
        Self {
            listeners: vec![ListenerConfig { address: loopback(8080), tls: None }],
            trusted_proxies: Vec::new(),
            resolver: Vec::new(),
            access_log: None,
            header_case: HeaderCase::Lower,
            admin: Some(loopback(9180)),
            workers: None,
            shutdown_timeout: Duration::from_secs(30),
            client: ClientLimits::default(),
            shutdown_delay: Duration::ZERO,
        }
    }
}

pub(super) fn read(section: &Section<'_>) -> ProcessConfig {
    let mut process = ProcessConfig::default();
    section.set_list("listen", &mut process.listeners, listener);
    section.set("admin", &mut process.admin, or_off(ListenAddress::parse));
    section.set("workers", &mut process.workers, or_auto(whole(1..=1024)));
    section.set("shutdown_timeout", &mut process.shutdown_timeout, duration);
    section.set("shutdown_delay", &mut process.shutdown_delay, duration);
    if let Some(field) = section.get("client") {
        limits::read(field, &mut process.client);
    }
    section.set_list("trusted_proxies", &mut process.trusted_proxies, |item| item.parse(network));
    section.set_list("resolver", &mut process.resolver, |item| item.parse(name_server));
    process.access_log = section.get("access_log").and_then(log_target);
    if section.parse("preserve_header_case", boolean) == Some(true) {
        process.header_case = HeaderCase::Preserved;
    }
    check_addresses(section, &process);
    process
}

fn listener(item: &Field<'_>) -> Option<ListenerConfig> {
    if !item.is_map() {
        return item
            .parse(ListenAddress::parse)
            .map(|address| ListenerConfig { address, tls: None });
    }
    let section = item.section(LISTENER_FIELDS);
    let tls = section.get("tls").filter(|field| field.switch() != Some(false));
    let tls = tls.and_then(certificates::read_listener);
    Some(ListenerConfig { address: section.require("address")?.parse(ListenAddress::parse)?, tls })
}

fn network(text: &str) -> Result<IpNet, String> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| "should be an address or a network, such as 10.0.0.0/8".into())
}

fn check_addresses(section: &Section<'_>, process: &ProcessConfig) {
    if let Some(field) = section.get("listen").filter(|field| field.list().is_empty()) {
        field.error("needs at least one address, such as 127.0.0.1:8080");
    }
    let listening = process.listeners.iter().map(|listener| listener.address);
    let addresses: Vec<ListenAddress> =
        listening.chain(process.admin).filter(|address| address.port() != 0).collect();
    let everywhere: HashSet<&ListenAddress> =
        addresses.iter().filter(|each| matches!(each, ListenAddress::Everywhere(_))).collect();
    let mut seen = HashSet::new();
    for address in &addresses {
        let wildcard = ListenAddress::Everywhere(address.port());
        if !seen.insert(address) || (*address != wildcard && everywhere.contains(&wildcard)) {
            let field = section.get("listen").or(section.get("admin")).unwrap_or(&section.field);
            field.error(format!("{address} is used twice among `listen` and `admin`"));
        }
    }
}

fn name_server(text: &str) -> Result<SocketAddr, String> {
    let server = text.parse().or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, 53)));
    server.map_err(|_| "should be IP:PORT, such as 10.0.0.2:53".into())
}

fn log_target(field: &Field<'_>) -> Option<LogTarget> {
    match field.switch() {
        Some(false) => None,
        Some(true) => Some(LogTarget::Stdout),
        None if field.text()?.eq_ignore_ascii_case("stdout") => Some(LogTarget::Stdout),
        None if field.text()?.eq_ignore_ascii_case("stderr") => {
            field.fail("should be stdout or a path; standard error has the proxy's own log")
        }
        None => {
            let path = field.path()?;
            if path.parent().is_some_and(|folder| folder != "" && !folder.is_dir()) {
                field.warn("its folder does not exist on this machine");
            }
            Some(LogTarget::File(path))
        }
    }
}
