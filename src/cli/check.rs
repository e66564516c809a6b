//! `ringway check`.

use std::io::{self, BufWriter, Write};
use std::path::Path;

use super::error::Error;
use super::offline::{self, Pool};
use super::table;

pub(super) fn run(path: &Path) -> Result<(), Error> {
    let mut out = BufWriter::new(io::stdout().lock());
    for Pool { config, upstreams, ring, unanswered } in offline::load(path)? {
        for entry in unanswered {
            offline::warn(&format!("pool {}: `{entry}` gives no upstream from here", config.name));
        }
        let key: Vec<String> = config.key.iter().map(ToString::to_string).collect();
        let (key, scheme, fingerprint) =
            (key.join(", else "), config.scheme.name(), ring.fingerprint());
        let session =
            config.session.as_ref().map(|it| format!("; session {it}")).unwrap_or_default();
        writeln!(
            out,
            "pool {}: key {key}{session}; scheme {scheme}; fingerprint {fingerprint:016x}",
            config.name
        )?;
        let rows = upstreams.iter().zip(ring.shares()).map(|(upstream, (_, share))| {
            let share = if upstream.drain { "draining".to_owned() } else { table::percent(share) };
            [
                upstream.name.to_string(),
                upstream.address.authority.clone(),
                upstream.weight.to_string(),
                share,
            ]
        });
        table::write(&mut out, 2, ["upstream", "address", "weight", "share"], rows)?;
    }
    writeln!(out, "the config is valid")?;
    Ok(out.flush()?)
}
