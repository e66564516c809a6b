//! The settings of the process as a whole.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use serde_json::json;

use super::address::ListenAddress;
use super::certificates::listener_tls;
use super::limits::ClientLimits;
use super::reader::{Field, Section};
use super::scalar::{Scalar, boolean, duration, size, text, whole};
use super::setting::{Settings, Syntax, list, one_or_more, section, settings};
use crate::tls::Expiry;

/// Bounds the time that comparing addresses takes.
const MAX_ON_A_PORT: usize = 1000;

settings! {
    #[derive(Clone, Debug)]
    pub(crate) struct ProcessConfig {
        /// Where clients connect
        listeners as "listen": Vec<ListenerConfig> = vec![ListenerConfig::default()], listeners();
        /// The admin listener
        admin: Option<ListenAddress> = Some(loopback(9180)), address().or_off();
        /// Threads that serve; auto is one for each CPU that the process may use
        workers: Option<usize> = None, whole(1..=1024).or_auto();
        /// How long a stop waits for what is in flight
        shutdown_timeout: Duration = Duration::from_secs(30), duration();
        /// How long a stop goes on accepting first
        shutdown_delay: Duration = Duration::ZERO, duration();
        /// Networks whose X-Forwarded-* headers are believed
        trusted_proxies: Vec<IpNet> = Vec::new(), list(text(network));
        /// Keeps the spelling of header names on HTTP/1
        header_case as "preserve_header_case": HeaderCase = HeaderCase::Lower,
            boolean().map(|keeps| if keeps { HeaderCase::Preserved } else { HeaderCase::Lower });
        /// DNS servers, as IP:PORT; the system's by default
        resolver: Vec<SocketAddr> = Vec::new(), list(text(name_server));
        /// stdout, or a path
        access_log: Option<LogTarget> = None, Syntax::new(
            json!({"anyOf": [{"type": "string"}, {"enum": ["off", false]}]}),
            |field, target| *target = log_target(field),
        );
        /// For all the bodies that are held to find their keys
        key_body_memory: usize = 64 << 20, size(0..=1 << 40).map(|bytes| bytes as usize);
        /// Limits on clients
        client: ClientLimits = ClientLimits::default(), section();
    }
    derived {
        /// Those in the files of the whole config.
        certificates: Vec<Expiry> = Vec::new();
    }
    checked by check_addresses;
}

settings! {
    #[derive(Clone, Debug)]
    pub(crate) struct ListenerConfig {
        /// IP:PORT, or :PORT for every interface
        address: ListenAddress = loopback(8080), address();
        /// Chosen by SNI
        tls: Option<Arc<rustls::ServerConfig>> = None, listener_tls();
    }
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

fn loopback(port: u16) -> ListenAddress {
    ListenAddress::At((Ipv4Addr::LOCALHOST, port).into())
}

fn address() -> Scalar<ListenAddress> {
    Scalar::new(json!({"type": ["string", "integer"]}), ListenAddress::parse)
}

fn listeners() -> Syntax<Vec<ListenerConfig>> {
    let listener = |item: &Field<'_>| {
        if !item.is_map() {
            return Some(ListenerConfig { address: item.parse(ListenAddress::parse)?, tls: None });
        }
        // With no valid address, the default one would be taken for a clash.
        let (listener, section) = ListenerConfig::read(item);
        section.require("address")?.parse(ListenAddress::parse).map(|_| listener)
    };
    let schema =
        one_or_more(json!({"anyOf": [address().schema, ListenerConfig::schema(&["address"])]}));
    Syntax::new(schema, move |field, all| *all = field.list().iter().filter_map(listener).collect())
}

fn network(text: &str) -> Result<IpNet, String> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| "should be an address or a network, such as 10.0.0.0/8".into())
}

fn check_addresses(process: &ProcessConfig, section: &Section<'_>) {
    if let Some(field) = section.get("listen").filter(|field| field.list().is_empty()) {
        field.error("needs at least one address, such as 127.0.0.1:8080");
    }
    let listening = process.listeners.iter().map(|listener| listener.address);
    let field = section.get("listen").or(section.get("admin")).unwrap_or(&section.field);
    // `[::]` takes IPv4 too, unless a listener does so on its port.
    if let Some(admin @ ListenAddress::At(SocketAddr::V4(at))) = process.admin {
        let on_port = || listening.clone().filter(|it| it.port() == at.port() && at.port() != 0);
        let both = ListenAddress::At((Ipv6Addr::UNSPECIFIED, at.port()).into());
        if on_port().any(|it| it == both)
            && !on_port().any(|it| matches!(it, ListenAddress::At(SocketAddr::V4(_))))
        {
            field.error(overlap(admin, both));
        }
    }
    let mut by_port: HashMap<u16, Vec<ListenAddress>> = HashMap::new();
    for address in listening.chain(process.admin).filter(|address| address.port() != 0) {
        let earlier = by_port.entry(address.port()).or_default();
        match earlier.iter().find(|earlier| earlier.overlaps(address)) {
            Some(&other) if other == address => {
                field.error(format!("{address} is used twice among `listen` and `admin`"));
            }
            Some(&other) => field.error(overlap(address, other)),
            None if earlier.len() < MAX_ON_A_PORT => earlier.push(address),
            None => {}
        }
    }
}

fn overlap(one: ListenAddress, other: ListenAddress) -> String {
    format!("{one} and {other} overlap, so that port is used twice among `listen` and `admin`")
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
        None => field.path().map(LogTarget::File),
    }
}
