//! The settings of the process as a whole.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use serde_json::json;

use super::limits::ClientLimits;
use super::listeners::{self, ListenAddress, ListenerConfig};
use super::reader::{Field, Section};
use super::scalar::{boolean, duration, size, text, whole};
use super::setting::{list, section, settings};
use crate::tls::Expiry;

settings! {
    #[derive(Clone, Debug)]
    pub(crate) struct ProcessConfig {
        /// Where clients connect
        listeners as "listen": Vec<ListenerConfig> = vec![ListenerConfig::default()], listeners::syntax();
        /// The admin listener
        admin: Option<ListenAddress> = Some(ListenAddress::loopback(9180)), listeners::admin();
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
        /// Where stateful pools keep their record of stale copies across restarts
        state_dir: Option<PathBuf> = None, Syntax::new(
            json!({"anyOf": [{"type": "string"}, {"enum": ["off", false]}]}),
            |field, path| *path = state_dir(field),
        );
        /// For all the bodies that are held to find their keys
        key_body_memory: usize = 64 << 20, size(0..=1 << 40).map(|bytes| bytes as usize);
        /// Limits on clients
        client: ClientLimits = ClientLimits::default(), section();
    }
    derived {
        /// Those in the files of the whole config.
        certificates: Vec<Expiry> = Vec::new();
        /// Sockets that were passed in take its place.
        listen_is_default: bool = true;
    }
    checked by check_listeners;
}

impl ProcessConfig {
    /// A port of 0, or a socket that is passed in, could turn out to be any.
    pub(super) fn may_listen_on(&self, port: u16) -> bool {
        let has_it =
            |it: &ListenerConfig| it.address.port().is_some_and(|own| own == port || own == 0);
        self.listen_is_default || self.listeners.iter().any(has_it)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum LogTarget {
    Stdout,
    File(PathBuf),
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

fn network(text: &str) -> Result<IpNet, String> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| "should be an address or a network, such as 10.0.0.0/8".into())
}

fn check_listeners(process: &mut ProcessConfig, section: &Section<'_>) {
    process.listen_is_default = section.get("listen").is_none();
    let field = section.get("listen").or(section.get("admin")).unwrap_or(&section.field);
    listeners::check_overlaps(&process.listeners, process.admin.as_ref(), field);
    let trusts_loopback =
        process.trusted_proxies.iter().any(|it| it.contains(&IpAddr::from(Ipv4Addr::LOCALHOST)));
    for listener in process.listeners.iter().filter(|listener| listener.proxy_protocol) {
        if matches!(listener.address, ListenAddress::Unix(_)) && !trusts_loopback {
            field.error(
                "`proxy_protocol` on a Unix socket needs 127.0.0.1 in `trusted_proxies`, which is \
                 the address that its clients count as",
            );
        } else if section.get("trusted_proxies").is_none_or(|it| it.list().is_empty()) {
            field.error(
                "`proxy_protocol` needs `trusted_proxies`, the balancers that may say who the client is",
            );
        }
    }
}

fn name_server(text: &str) -> Result<SocketAddr, String> {
    let server = text.parse().or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, 53)));
    server.map_err(|_| "should be IP:PORT, such as 10.0.0.2:53".into())
}

fn state_dir(field: &Field<'_>) -> Option<PathBuf> {
    match field.switch() {
        Some(false) => None,
        None if !field.text()?.is_empty() => field.path(),
        _ => field.fail("should be a folder, such as /var/lib/ringway"),
    }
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
