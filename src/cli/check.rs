//! `ringway check`.

use std::io::{self, BufWriter, Write};
use std::path::Path;

use super::error::Error;
use super::offline::{self, Names, Pool};
use super::{config_file, table};
use crate::config::{Config, ConfigError, ListenAddress};
use crate::control::find_loops;
use crate::ledger::check_state_dir;
use crate::{access, listen};

pub(super) fn run(path: &Path) -> Result<(), Error> {
    let config = config_file::load(path)?;
    let pools = offline::pools(&config, Names::All)?;
    if let Some(fault) = faults(&config, &pools).next() {
        return Err(ConfigError::general(&path.display().to_string(), fault).into());
    }
    let mut out = BufWriter::new(io::stdout().lock());
    for pool @ Pool { config, ring, listing, standby } in &pools {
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
        let rows = pool.upstreams().zip(standby).zip(ring.shares()).map(
            |((upstream, &waits), (_, share))| {
                let share = match upstream {
                    _ if upstream.drain => "draining".to_owned(),
                    _ if waits => "standby".to_owned(),
                    _ => table::percent(share),
                };
                [
                    upstream.name.to_string(),
                    upstream.address.authority.clone(),
                    upstream.weight.to_string(),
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
    let listening = config.process.listeners.iter().map(|listener| &listener.address);
    let sockets = listening.chain(&config.process.admin).filter_map(|address| {
        let ListenAddress::Unix(path) = address else { return None };
        listen::check_path(path).err().map(|error| format!("cannot listen on {address}: {error}"))
    });
    let folder = config.process.state_dir.as_ref();
    let state = folder.and_then(|it| check_state_dir(it, config.stateful_pools()).err());
    let state = state.map(|error| error.to_string());
    log.map(|error| format!("access_log: {error}"))
        .into_iter()
        .chain(state)
        .chain(sockets)
        .chain(loops)
}
