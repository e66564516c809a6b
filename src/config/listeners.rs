//! Where ringway listens.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Value, json};

use super::certificates::listener_tls;
use super::reader::Field;
use super::scalar::boolean;
use super::setting::{Settings, Syntax, one_or_more, read_later, settings};
use super::unix_socket::{self, Mode};

/// Bounds the time that comparing addresses takes.
const MAX_ON_A_PORT: usize = 1000;

settings! {
    #[derive(Clone, Debug)]
    pub(crate) struct ListenerConfig {
        /// IP:PORT, :PORT for every interface, or unix:PATH
        address: ListenAddress = ListenAddress::loopback(8080), read_later(address_schema());
        /// Chosen by SNI
        tls: Option<Arc<rustls::ServerConfig>> = None, listener_tls();
        /// Every connection must start with a PROXY header, and come from one of trusted_proxies
        proxy_protocol: bool = false, boolean();
        /// The permissions of a Unix socket, in octal
        mode: Option<Mode> = None, unix_socket::mode().map(Some);
    }
}

/// Where a listener binds.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum ListenAddress {
    /// Every interface, IPv4 and IPv6.
    Everywhere(u16),
    At(SocketAddr),
    Unix(PathBuf),
}

impl ListenAddress {
    pub(super) fn loopback(port: u16) -> Self {
        Self::At((Ipv4Addr::LOCALHOST, port).into())
    }

    /// A relative path starts at `folder`.
    pub(super) fn parse(text: &str, folder: &Path) -> Result<Self, String> {
        if let Some(path) = unix_socket::parse(text, folder) {
            return path.map(Self::Unix);
        }
        let port = |digits: &str| digits.parse::<u16>().ok();
        let named = |(host, digits): (&str, &str)| match host.to_ascii_lowercase().as_str() {
            "" | "*" => port(digits).map(Self::Everywhere),
            "localhost" => port(digits).map(Self::loopback),
            _ => None,
        };
        let address = text.parse().ok().map(Self::At);
        address.or_else(|| named(text.split_once(':').unwrap_or(("", text)))).ok_or_else(|| {
            "should be IP:PORT, such as 127.0.0.1:8080, :PORT for every interface, or unix:PATH"
                .into()
        })
    }

    pub fn port(&self) -> Option<u16> {
        match self {
            Self::Everywhere(port) => Some(*port),
            Self::At(address) => Some(address.port()),
            Self::Unix(_) => None,
        }
    }

    /// `[::]` takes IPv4 too, unless one of `listeners` does so on its port.
    pub fn takes_both_families(&self, listeners: &[ListenerConfig]) -> bool {
        let takes_ipv4 = |other: &ListenerConfig| {
            matches!(other.address, Self::At(SocketAddr::V4(_)))
                && other.address.port() == self.port()
        };
        match self {
            Self::Everywhere(_) => true,
            Self::At(at) => at.ip() == Ipv6Addr::UNSPECIFIED && !listeners.iter().any(takes_ipv4),
            Self::Unix(_) => false,
        }
    }

    /// For two on one port: true if binding one would keep the other from being bound.
    fn overlaps(&self, other: &Self, listeners: &[ListenerConfig]) -> bool {
        let (Self::At(one), Self::At(two)) = (self, other) else { return true };
        let is_wildcard = one.ip().is_unspecified() || two.ip().is_unspecified();
        one == two
            || (is_wildcard && one.is_ipv4() == two.is_ipv4())
            || self.takes_both_families(listeners)
            || other.takes_both_families(listeners)
    }
}

impl fmt::Display for ListenAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Everywhere(port) => write!(f, ":{port}"),
            Self::At(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

fn address_schema() -> Value {
    json!({"type": ["string", "integer"]})
}

pub(super) fn admin() -> Syntax<Option<ListenAddress>> {
    let schema = json!({"anyOf": [address_schema(), {"enum": ["off", false]}]});
    Syntax::new(schema, |field, admin| {
        let parse = |text: &str| {
            ListenAddress::parse(text, field.folder()).map_err(|why| format!("{why}; or write off"))
        };
        *admin = if field.switch() == Some(false) { None } else { field.parse(parse) };
    })
}

pub(super) fn syntax() -> Syntax<Vec<ListenerConfig>> {
    let item = json!({"anyOf": [address_schema(), ListenerConfig::schema(&["address"])]});
    Syntax::new(one_or_more(item), |field, listeners| {
        *listeners = field.list().iter().filter_map(read_one).collect();
        if field.list().is_empty() {
            field.error("needs at least one address, such as 127.0.0.1:8080");
        }
    })
}

fn read_one(item: &Field<'_>) -> Option<ListenerConfig> {
    let address =
        |field: &Field<'_>| field.parse(|text| ListenAddress::parse(text, field.folder()));
    if !item.is_map() {
        return Some(ListenerConfig { address: address(item)?, ..ListenerConfig::default() });
    }
    let (listener, section) = ListenerConfig::read(item);
    let address = address(section.require("address")?)?;
    if let (Some(field), Some(_)) = (section.get("mode"), address.port()) {
        field.error("applies only to a Unix socket, as in `address: unix:/run/ringway/http.sock`");
    }
    Some(ListenerConfig { address, ..listener })
}

/// Tells `field` of any two that cannot both be bound.
pub(super) fn check_overlaps(
    listeners: &[ListenerConfig],
    admin: Option<&ListenAddress>,
    field: &Field<'_>,
) {
    let (mut seen, mut by_port) = (HashSet::new(), HashMap::<u16, Vec<&ListenAddress>>::new());
    let all = listeners.iter().map(|listener| &listener.address).chain(admin);
    for address in all.filter(|address| address.port() != Some(0)) {
        if !seen.insert(address) {
            field.error(format!("{address} is used twice among `listen` and `admin`"));
        } else if let Some(port) = address.port() {
            let earlier = by_port.entry(port).or_default();
            match earlier.iter().find(|earlier| earlier.overlaps(address, listeners)) {
                Some(other) => field.error(format!(
                    "{address} and {other} overlap, so that port is used twice among `listen` and `admin`; \
                     a bare port already takes every interface, IPv6 included"
                )),
                None if earlier.len() < MAX_ON_A_PORT => earlier.push(address),
                None => {}
            }
        }
    }
}
