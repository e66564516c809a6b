//! `ringway check`.

use std::io::{self, BufWriter, Write};
use std::path::Path;

use super::error::Error;
use super::offline::{self, Names, Pool};
use super::{config_file, table};
use crate::access;
use crate::config::{Config, ConfigError};
use crate::control::find_loops;

pub(super) fn run(path: &Path) -> Result<(), Error> {
    let config = config_file::load(path)?;
    let pools = offline::pools(&config, Names::All)?;
    if let Some(fault) = faults(&config, &pools).next() {
        return Err(ConfigError::general(&path.display().to_string(), fault).into());
    }
    let mut out = BufWriter::new(io::stdout().lock());
    for Pool { config, upstreams, ring, listing } in pools {
        for error in &listing.errors {
            let (pool, name, reason) = (&config.name, &error.name, &error.reason);
            offline::warn(&format!("pool {pool}: {name} does not resolve from here: {reason}"));
        }
        let (key, scheme, fingerprint) =
            (config.describe_key(), config.scheme.name(), ring.fingerprint());
        let session =
            config.session.as_ref().map(|it| format!("; session {it}")).unwrap_or_default();
        writeln!(
            out,
            "pool {}: key {key}{session}; scheme {scheme}; fingerprint {fingerprint:016x}",
            config.name
        )?;
        let given = listing.members.iter().map(|member| member.config.weight);
        let rows = upstreams.iter().zip(given).zip(ring.shares()).map(
            |((upstream, weight), (_, share))| {
                let share = match upstream {
                    _ if upstream.drain => "draining".to_owned(),
                    _ if upstream.weight < weight => "standby".to_owned(),
                    _ => table::percent(share),
                };
                [
                    upstream.name.to_string(),
                    upstream.address.authority.clone(),
                    weight.to_string(),
                    share,
                ]
            },
        );
        table::write(&mut out, 2, ["upstream", "address", "weight", "share"], rows)?;
    }
    writeln!(out, "the config is valid")?;
    Ok(out.flush()?)
}

/// What is wrong on this machine with a config that loads.
fn faults(config: &Config, pools: &[Pool]) -> impl Iterator<Item = String> {
    let log = config.process.access_log.as_ref().and_then(|target| access::check(target).err());
    let loops = pools.iter().flat_map(|pool| find_loops(config, &pool.config, &pool.listing));
    log.map(|error| format!("access_log: {error}")).into_iter().chain(loops)
}
