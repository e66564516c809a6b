//! `ringway check`.

use std::io::{self, BufWriter, Write};
use std::path::Path;

use super::{Error, load, table};

pub(super) fn run(path: &Path) -> Result<(), Error> {
    let config = load(path)?;
    let mut out = BufWriter::new(io::stdout().lock());
    for pool in &config.pools {
        let ring = pool.ring()?;
        let key: Vec<String> = pool.key.iter().map(ToString::to_string).collect();
        let (key, scheme, fingerprint) =
            (key.join(", else "), pool.scheme.name(), ring.fingerprint());
        writeln!(
            out,
            "pool {}: key {key}; scheme {scheme}; fingerprint {fingerprint:016x}",
            pool.name
        )?;
        let rows = pool.upstreams.iter().zip(ring.shares()).map(|(upstream, (_, share))| {
            let address = upstream.address.authority.clone();
            [upstream.name.to_string(), address, upstream.weight.to_string(), table::percent(share)]
        });
        table::write(&mut out, 2, ["upstream", "address", "weight", "share"], rows)?;
    }
    writeln!(out, "the config is valid")?;
    Ok(out.flush()?)
}
