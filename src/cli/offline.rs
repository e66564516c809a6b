//! A config's pools as they would be with every upstream healthy. Contacts DNS, but no upstream.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::error::Error;
use crate::config::{Config, PoolConfig, UpstreamConfig};
use crate::control::Discovery;
use crate::ring::Ring;
use crate::rt;

#[derive(clap::Args)]
pub(super) struct ConfigFile {
    /// The config file
    #[arg(short, long, value_name = "FILE", default_value = "config.yaml")]
    pub config: PathBuf,
}

const DNS_WAIT: Duration = Duration::from_secs(5);

pub(super) struct Pool {
    pub config: Arc<PoolConfig>,
    /// Listed and discovered, in the order of the ring's nodes.
    pub upstreams: Vec<UpstreamConfig>,
    pub ring: Ring,
    /// The `dns` and `srv` entries that gave nothing.
    pub unanswered: Vec<String>,
}

impl Pool {
    /// A result from a ring that lacks some of its members would be wrong without looking it.
    pub fn ensure_complete(&self) -> Result<&Self, Error> {
        match self.unanswered.first() {
            None => Ok(self),
            Some(entry) => Err(Error::Input(format!(
                "`{entry}` gives no upstream from here, so the members of pool {} are not known",
                self.config.name
            ))),
        }
    }
}

pub(super) fn warn(message: &str) {
    let _ = writeln!(io::stderr(), "warning: {message}");
}

pub(super) fn load(path: &Path) -> Result<Vec<Pool>, Error> {
    let config = Config::load(path)?;
    config.warnings.iter().for_each(|warning| warn(warning));
    rt::runtime()?.block_on(async {
        let mut discovery = Discovery::new();
        discovery.follow_members(&config, DNS_WAIT).await;
        let pool = |config: &Arc<PoolConfig>| {
            let upstreams: Vec<_> =
                discovery.members(config).into_iter().map(|member| member.config).collect();
            let ring =
                Ring::with_scheme(config.scheme, upstreams.iter().map(UpstreamConfig::node))?;
            let unanswered = discovery.unanswered(config).map(ToString::to_string).collect();
            Ok(Pool { config: config.clone(), upstreams, ring, unanswered })
        };
        config.pools.iter().map(pool).collect()
    })
}
