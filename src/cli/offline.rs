//! A config's pools as they would be with every upstream healthy. Contacts DNS, but no upstream.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use super::error::Error;
use crate::config::{Config, Discovered, PoolConfig, UpstreamConfig};
use crate::control::{Discovery, Listing, entry_query, standby};
use crate::ring::Ring;
use crate::rt;

/// Time for a second server to be asked after the first has not replied.
const DNS_WAIT: Duration = Duration::from_secs(8);

/// Which names to look up.
#[derive(Clone, Copy)]
pub(super) enum Names {
    All,
    /// Those that decide who is in a pool.
    OfMembers,
}

pub(super) struct Pool {
    pub config: Arc<PoolConfig>,
    pub ring: Ring,
    /// Its members are in the order of the ring's nodes.
    pub listing: Listing,
    /// For each member, true if others come before it.
    pub standby: Vec<bool>,
}

impl Pool {
    /// Listed and discovered.
    pub fn upstreams(&self) -> impl Iterator<Item = &UpstreamConfig> {
        self.listing.members.iter().map(|member| &member.config)
    }

    /// A result from a ring that lacks some of its members would be wrong without looking it.
    pub fn ensure_complete(&self) -> Result<&Self, Error> {
        let has_none = |entry: &&Discovered| {
            !self
                .listing
                .members
                .iter()
                .any(|it| it.origin.entry.as_deref() == Some(&entry.discover))
                && self.listing.barren.contains(&entry_query(entry))
        };
        let Some(entry) = self.config.discovered.iter().find(has_none) else { return Ok(self) };
        let name = entry_query(entry).to_string();
        let error = self.listing.errors.iter().find(|error| error.name == name);
        Err(Error::Input(format!(
            "`{}` gives no upstream from here, so the members of pool {} are not known{}",
            entry.discover,
            self.config.name,
            error.map(|error| format!(": {}", error.reason)).unwrap_or_default()
        )))
    }
}

pub(super) fn warn(message: &str) {
    let _ = writeln!(io::stderr(), "warning: {message}");
}

pub(super) fn pools(config: &Config, names: Names) -> Result<Vec<Pool>, Error> {
    config.warnings.iter().for_each(|warning| warn(warning));
    let runtime = rt::runtime()?;
    let pools = runtime.block_on(async {
        let mut discovery = Discovery::new();
        match names {
            Names::All => discovery.follow(config, DNS_WAIT).await,
            Names::OfMembers => discovery.follow_members(config, DNS_WAIT).await,
        }
        let pool = |config: &Arc<PoolConfig>| {
            let listing = discovery.list(config);
            let standby = standby(listing.members.iter().map(|it| (&it.config, &it.origin, true)));
            let nodes = listing.members.iter().zip(&standby).map(|(member, &waits)| {
                let node = member.config.node();
                if waits { node.with_weight(0.0) } else { node }
            });
            let ring = Ring::with_scheme(config.scheme, nodes)?;
            Ok(Pool { config: config.clone(), ring, listing, standby })
        };
        config.pools.iter().map(pool).collect()
    });
    // A lookup in the C library may be stuck.
    runtime.shutdown_background();
    pools
}
