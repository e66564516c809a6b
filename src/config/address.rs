//! Addresses to connect to.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use super::scalar::{Scalar, keyword};
use super::unix_socket;

/// What a socket is bound or connected to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum SocketAddress {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl SocketAddress {
    pub fn tcp(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(address) => Some(*address),
            Self::Unix(_) => None,
        }
    }
}

impl fmt::Display for SocketAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Host {
    Ip(IpAddr),
    Name(String),
}

impl Host {
    pub fn parse(text: &str) -> Result<Self, String> {
        if let Some(inner) = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            let ip = inner.parse::<Ipv6Addr>().map_err(|_| "is not a valid IPv6 address")?;
            return Ok(Self::Ip(ip.into()));
        }
        if let Ok(ip) = text.parse::<Ipv4Addr>() {
            return Ok(Self::Ip(ip.into()));
        }
        let name = text.strip_suffix('.').unwrap_or(text);
        let label_is_valid = |label: &str| {
            (1..=63).contains(&label.len())
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        if name.contains(':') {
            Err("needs brackets round an IPv6 address, as in \"[::1]:8080\"".into())
        } else if name.len() > 253 || !name.split('.').all(label_is_valid) {
            Err("has no valid host; write HOST:PORT, such as 127.0.0.1:9001".into())
        } else if name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
            Err("has no valid IP address; write HOST:PORT, such as 127.0.0.1:9001".into())
        } else {
            Ok(Self::Name(text.to_ascii_lowercase()))
        }
    }
}

/// What an upstream speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    Http1,
    Http2,
}

pub(super) fn protocol() -> Scalar<Protocol> {
    keyword([("http1", Protocol::Http1), ("http2", Protocol::Http2)])
}

/// Where an upstream is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Address {
    pub location: Location,
    pub https: bool,
    /// As written, less any scheme, which is the upstream's default name.
    pub authority: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Location {
    Tcp(Host, u16),
    Unix(PathBuf),
}

impl Address {
    /// The name to look up, if it has one.
    pub fn host_name(&self) -> Option<&str> {
        match &self.location {
            Location::Tcp(Host::Name(name), _) => Some(name),
            Location::Tcp(Host::Ip(_), _) | Location::Unix(_) => None,
        }
    }

    pub fn is_unix_socket(&self) -> bool {
        matches!(self.location, Location::Unix(_))
    }

    /// Where to connect, given the addresses of any host name.
    pub fn sockets(&self, resolved: &[IpAddr]) -> Vec<SocketAddress> {
        let (ips, port) = match &self.location {
            Location::Unix(path) => return vec![SocketAddress::Unix(path.clone())],
            Location::Tcp(Host::Ip(ip), port) => (std::slice::from_ref(ip), *port),
            Location::Tcp(Host::Name(_), port) => (resolved, *port),
        };
        ips.iter().map(|&ip| SocketAddress::Tcp((ip, port).into())).collect()
    }

    /// A Unix socket has none to change.
    pub fn with_port(self, port: u16) -> Self {
        let Location::Tcp(host, _) = self.location else { return self };
        let authority = match &host {
            Host::Ip(ip) => SocketAddr::new(*ip, port).to_string(),
            Host::Name(name) => format!("{name}:{port}"),
        };
        Self { location: Location::Tcp(host, port), authority, ..self }
    }

    /// A relative path starts at `folder`.
    pub(super) fn parse(text: &str, folder: &Path) -> Result<Self, String> {
        let Some(path) = unix_socket::parse(text, folder) else { return Self::parse_tcp(text) };
        let authority = format!("unix:{}", text.split_once(':').map_or(text, |(_, path)| path));
        Ok(Self { location: Location::Unix(path?), https: false, authority })
    }

    pub fn parse_tcp(text: &str) -> Result<Self, String> {
        let is_option =
            |word: &str| word.contains('=') || ["backup", "check", "down"].contains(&word);
        if text.split(' ').skip(1).any(is_option) {
            return Err(
                "has options after it; write them as in {address: a:80, backup: true}".into()
            );
        }
        if text.contains([',', ' ']) {
            return Err("should be one address; write several as a list, as in [a:80, b:80]".into());
        }
        let (default_port, rest) = match text.split_once("://") {
            None => (None, text),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (Some(80), rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (Some(443), rest),
            Some(_) => return Err("has an unknown scheme; use http:// or https://".into()),
        };
        let authority = rest.strip_suffix('/').unwrap_or(rest);
        if authority.contains(['/', '?', '#']) {
            return Err("has a path, but requests keep their own; give only host and port".into());
        }
        if authority.contains('@') {
            return Err("has a user name; give only host and port".into());
        }
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, digits)) if !digits.contains(']') => {
                let port = digits.parse::<u16>().ok().filter(|&port| port > 0);
                let port = port.filter(|_| !digits.starts_with('+'));
                (host, Some(port.ok_or("should end in a port from 1 to 65535")?))
            }
            _ => (authority, default_port),
        };
        let host = Host::parse(host)?;
        let port = port.ok_or("has no port; write HOST:PORT or http://HOST")?;
        let (location, https) = (Location::Tcp(host, port), default_port == Some(443));
        Ok(Self { location, https, authority: authority.to_owned() })
    }
}
