//! Upstreams that are ringway's own listeners.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use super::discovery::Listing;
use crate::config::{Config, HostRule, ListenAddress, PoolConfig, SocketAddress};

/// A message for each upstream of `pool` whose requests would come back to it for ever.
pub(crate) fn find_loops(config: &Config, pool: &PoolConfig, listing: &Listing) -> Vec<String> {
    if config.routes.may_lead_elsewhere(pool.host != HostRule::Preserve) {
        return Vec::new();
    }
    let listeners = || config.process.listeners.iter().map(|listener| &listener.address);
    let found = listing.members.iter().filter_map(|member| {
        let address = member.sockets.first()?;
        let listener = listeners().find(|listener| takes(listener, address))?;
        Some(format!(
            "pool {}: the upstream {} is ringway's own listener {listener}, so requests would go \
             round in a circle; give the application's address",
            pool.name, member.config.name
        ))
    });
    found.collect()
}

fn takes(listener: &ListenAddress, address: &SocketAddress) -> bool {
    let address = match address {
        SocketAddress::Tcp(address) => address,
        SocketAddress::Unix(path) => {
            return matches!(listener, ListenAddress::Unix(own) if own == path);
        }
    };
    let ip = address.ip().to_canonical();
    listener.port() == Some(address.port())
        && match listener {
            ListenAddress::At(at) if !at.ip().is_unspecified() => {
                at.ip() == ip || (ip.is_unspecified() && at.ip().is_loopback())
            }
            ListenAddress::At(SocketAddr::V4(_)) => ip.is_ipv4() && is_local(ip),
            _ => is_local(ip),
        }
}

/// The route to an address of this machine starts at that address. Finding it sends nothing.
fn is_local(ip: IpAddr) -> bool {
    let source = || {
        let socket = UdpSocket::bind(if ip.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
        socket.connect((ip, 1))?;
        socket.local_addr()
    };
    ip.is_loopback() || ip.is_unspecified() || source().is_ok_and(|source| source.ip() == ip)
}
