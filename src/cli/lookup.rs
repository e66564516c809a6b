//! `ringway lookup`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Args;

use super::config_file::{self, ConfigFlag};
use super::error::Error;
use super::keys::{Keys, write_row};
use super::offline::{self, Names};
use crate::admin::lookup_json;
use crate::config::{KeySource, PoolConfig, choose_pool};
use crate::proxy::key_in_body;
use crate::ring::{Node, Ring};

#[derive(Args)]
pub(super) struct Options {
    #[command(flatten)]
    file: ConfigFlag,
    /// The pool [default: the only one, or `default`]
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// Print a JSON object a line, with the key's whole order
    #[arg(long)]
    json: bool,
    /// Take the key from this request body, as `json:` or `chat` would; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with = "keys")]
    body: Option<PathBuf>,
    /// The keys [default: the lines of standard input]
    #[arg(value_name = "KEY")]
    keys: Vec<OsString>,
}

pub(super) fn run(options: &Options) -> Result<(), Error> {
    let is_config = |key: &&OsString| {
        let path = Path::new(key);
        path.extension().is_some_and(|it| it == "yaml" || it == "yml") && path.is_file()
    };
    if let Some(key) = options.keys.first().filter(is_config) {
        offline::warn(&format!("{key:?} is taken as a key; a config file goes after -c"));
    }
    let pools = offline::pools(&config_file::load(options.file.path())?, Names::OfMembers)?;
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
    if let Some(path) = &options.body {
        write_result(&mut out, ring, &body_key(path, &pools[place].config)?, options.json)?;
    } else if options.keys.is_empty() {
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

fn body_key(path: &Path, pool: &PoolConfig) -> Result<Vec<u8>, Error> {
    let needs_no_head = |source: &&KeySource| source.parts().all(KeySource::is_in_body);
    let sources: Vec<KeySource> = pool.key.iter().filter(needs_no_head).cloned().collect();
    if sources.is_empty() {
        return Err(Error::Input(format!(
            "--body: no key of pool {} comes from a body alone",
            pool.name
        )));
    }
    let (mut body, limit) = (Vec::new(), pool.key_body_bytes as u64);
    let read = match path.to_str() {
        Some("-") => io::stdin().take(limit).read_to_end(&mut body),
        _ => File::open(path).and_then(|file| file.take(limit).read_to_end(&mut body)),
    };
    read.map_err(|error| Error::Input(format!("--body: cannot read {path:?}: {error}")))?;
    key_in_body(&sources, &body).ok_or_else(|| {
        let names: Vec<String> = sources.iter().map(ToString::to_string).collect();
        let names = names.join(" or ");
        Error::Input(format!(
            "--body: it is not JSON in UTF-8, or its first {limit} bytes give no key for {names}"
        ))
    })
}

fn write_result(out: &mut impl Write, ring: &Ring, key: &[u8], json: bool) -> io::Result<()> {
    if json {
        writeln!(out, "{}", lookup_json(ring, key))
    } else {
        write_row(out, key, &[ring.owner(key).map(Node::name)])
    }
}
