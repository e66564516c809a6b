//! Addresses to listen on and to connect to.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::scalar::{Scalar, keyword};

/// Where a listener binds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum ListenAddress {
    /// Every interface, IPv4 and IPv6.
    Everywhere(u16),
    At(SocketAddr),
}

impl ListenAddress {
    pub fn parse(text: &str) -> Result<Self, String> {
        let port = |digits: &str| digits.parse::<u16>().ok();
        let named = |(host, digits): (&str, &str)| match host.to_ascii_lowercase().as_str() {
            "" | "*" => port(digits).map(Self::Everywhere),
            "localhost" => port(digits).map(|port| Self::At((Ipv4Addr::LOCALHOST, port).into())),
            _ => None,
        };
        let address = text.parse().ok().map(Self::At);
        address.or_else(|| named(text.split_once(':').unwrap_or(("", text)))).ok_or_else(|| {
            "should be IP:PORT, such as 127.0.0.1:8080, or :PORT for every interface".into()
        })
    }

    pub fn port(self) -> u16 {
        match self {
            Self::Everywhere(port) => port,
            Self::At(address) => address.port(),
        }
    }

    /// True if binding one would keep the other from being bound.
    pub(super) fn overlaps(self, other: Self) -> bool {
        self.port() == other.port()
            && match (self, other) {
                (Self::At(one), Self::At(other)) => {
                    let is_wildcard = one.ip().is_unspecified() || other.ip().is_unspecified();
                    one == other || (is_wildcard && one.is_ipv4() == other.is_ipv4())
                }
                _ => true,
            }
    }
}

impl fmt::Display for ListenAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Everywhere(port) => write!(f, ":{port}"),
            Self::At(address) => address.fmt(f),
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
    pub host: Host,
    pub port: u16,
    pub https: bool,
    /// Host and port as written, which is the upstream's default name.
    pub authority: String,
}

impl Address {
    pub fn with_port(self, port: u16) -> Self {
        let authority = match &self.host {
            Host::Ip(ip) => SocketAddr::new(*ip, port).to_string(),
            Host::Name(name) => format!("{name}:{port}"),
        };
        Self { port, authority, ..self }
    }

    pub fn parse(text: &str) -> Result<Self, String> {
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
        Ok(Self { host, port, https: default_port == Some(443), authority: authority.to_owned() })
    }
}
