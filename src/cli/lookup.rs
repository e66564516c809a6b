//! `ringway lookup`.

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;

use clap::Args;

use super::error::Error;
use super::keys::{Keys, write_row};
use super::offline;
use super::offline::ConfigFile;
use crate::admin::lookup_json;
use crate::config::choose_pool;
use crate::ring::{Node, Ring};

#[derive(Args)]
pub(super) struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// The pool [default: the only one, or `default`]
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// Print a JSON object a line, with the key's whole order
    #[arg(long)]
    json: bool,
    /// The keys [default: the lines of standard input]
    #[arg(value_name = "KEY")]
    keys: Vec<OsString>,
}

pub(super) fn run(options: &Options) -> Result<(), Error> {
    let pools = offline::load(&options.file.config)?;
    let names: Vec<&str> = pools.iter().map(|pool| &*pool.config.name).collect();
    let place = choose_pool(&names, options.pool.as_deref())
        .map_err(|why| Error::Input(format!("--pool: {why}")))?;
    let ring = &pools[place].ensure_complete()?.ring;
    if options.keys.iter().any(|key| key.is_empty()) {
        return Err(Error::Input("an empty value is no key, and goes to any upstream".into()));
    }

    let mut out = BufWriter::new(io::stdout().lock());
    for key in &options.keys {
        write_result(&mut out, ring, key.as_bytes(), options.json)?;
    }
    if options.keys.is_empty() {
        let mut keys = Keys::new(io::stdin().lock());
        while let Some(key) = keys.next()? {
            write_result(&mut out, ring, key, options.json)?;
            if keys.has_run_dry() {
                out.flush()?;
            }
        }
    }
    Ok(out.flush()?)
}

fn write_result(out: &mut impl Write, ring: &Ring, key: &[u8], json: bool) -> io::Result<()> {
    if json {
        writeln!(out, "{}", lookup_json(ring, key))
    } else {
        write_row(out, key, &[ring.owner(key).map(Node::name)])
    }
}
