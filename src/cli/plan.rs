//! `ringway plan`.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::Args;
use serde_json::json;

use super::comparison::Comparison;
use super::error::Error;
use super::keys::{Keys, write_row};
use super::offline::{self, Names, Pool};
use super::table::{self, percent};
use crate::config::{Config, choose_pool};
use crate::ring::{Node, Ring};

const FLOWS_SHOWN: usize = 20;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Args)]
pub(super) struct Options {
    /// The config as it is
    old: PathBuf,
    /// The config as it would be
    new: PathBuf,
    /// Only this pool
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// In place of the summary, list the keys in this file that move; - for standard input
    #[arg(long, value_name = "FILE")]
    keys: Option<PathBuf>,
    /// Print JSON; with --keys, an object a line
    #[arg(long)]
    json: bool,
}

pub(super) fn run(options: &Options) -> Result<(), Error> {
    let (before, after) = (Config::load(&options.old)?, Config::load(&options.new)?);
    let [old, new] = [&before, &after].map(|config| offline::pools(config, Names::OfMembers));
    let (old, new, empty) = (old?, new?, Ring::new([])?);
    if !before.routes_like(&after) {
        offline::warn(
            "`routes` changes, so requests may go to another pool; that is not counted here",
        );
    }
    let rekeying = |name: &str| {
        let why = after.rekeying(&before, name)?;
        offline::warn(&format!("pool {name}: any key may move, because {why}"));
        Some(why)
    };
    let mut names: Vec<&str> = Vec::new();
    for name in old.iter().chain(&new).map(|pool| &*pool.config.name) {
        if !names.contains(&name) {
            names.push(name);
        }
    }
    if options.pool.is_some() || options.keys.is_some() {
        let place = choose_pool(&names, options.pool.as_deref());
        names = vec![names[place.map_err(|why| Error::Input(format!("--pool: {why}")))?]];
    }
    let sides = |name| Ok::<_, Error>([find(&old, name)?, find(&new, name)?]);

    let mut out = BufWriter::new(io::stdout().lock());
    if let Some(path) = &options.keys {
        let rings = sides(names[0])?.map(|side| side.map_or(&empty, |pool| &pool.ring));
        let named =
            |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", path.display()));
        list_keys(&mut out, path, rings, options.json).map_err(named)?;
        // Last, so that the count is not the final word.
        rekeying(names[0]);
        return Ok(out.flush()?);
    }
    let mut pools = Vec::new();
    for name in names {
        let (comparison, rekeying) = (Comparison::new(sides(name)?, &empty), rekeying(name));
        if options.json {
            pools.push(to_json(name, &comparison, rekeying.is_some()));
        } else {
            write_tables(&mut out, name, &comparison, rekeying.as_deref())?;
            out.flush()?;
        }
        comparison
            .warnings
            .iter()
            .for_each(|warning| offline::warn(&format!("pool {name}: {warning}")));
    }
    if options.json {
        writeln!(out, "{}", json!({ "pools": pools }))?;
    }
    Ok(out.flush()?)
}

fn find<'a>(pools: &'a [Pool], name: &str) -> Result<Option<&'a Pool>, Error> {
    pools.iter().find(|pool| &*pool.config.name == name).map(Pool::ensure_complete).transpose()
}

fn to_json(name: &str, comparison: &Comparison<'_>, key_changes: bool) -> serde_json::Value {
    let flows = comparison
        .flows
        .iter()
        .map(|flow| json!({"from": flow.from, "to": flow.to, "share": flow.share}));
    json!({
        "name": name,
        "moved": comparison.moved,
        "minimum": comparison.minimum,
        "flows": flows.collect::<Vec<_>>(),
        "moved_is_exact": comparison.is_exact && !key_changes,
        "key_changes": key_changes,
        "sampling_error": comparison.sampling_error,
    })
}

fn write_tables(
    out: &mut impl Write,
    name: &str,
    comparison: &Comparison<'_>,
    rekeying: Option<&str>,
) -> io::Result<()> {
    writeln!(out, "pool {name}\n")?;
    let rows = comparison.shares.iter().map(|(name, &[was, is])| {
        let shown = |share: Option<f64>| share.map_or("-".to_owned(), percent);
        let change = format!("{:+.2}", (is.unwrap_or(0.0) - was.unwrap_or(0.0)) * 100.0);
        [name.to_string(), shown(was), shown(is), change]
    });
    table::write(out, 1, ["upstream", "before", "after", "change"], rows)?;
    match (rekeying, comparison.moved == 0.0) {
        (None, true) => return writeln!(out, "\n  No key moves.\n"),
        (Some(why), true) => return writeln!(out, "\n  Any key may move, because {why}.\n"),
        (Some(why), false) => {
            writeln!(out, "\n  Any key may move, because {why}. What follows is the ring's part.")?;
        }
        (None, false) => {}
    }

    writeln!(out)?;
    let (shown, rest) = comparison.flows.split_at(FLOWS_SHOWN.min(comparison.flows.len()));
    let side = |name: Option<&str>| name.unwrap_or("-").to_owned();
    let rows = shown.iter().map(|flow| [side(flow.from), side(flow.to), percent(flow.share)]);
    let rest_share = percent(rest.iter().map(|flow| flow.share).sum());
    let rest =
        (!rest.is_empty()).then(|| [format!("{} more", rest.len()), String::new(), rest_share]);
    table::write(out, 2, ["from", "to", "keys"], rows.chain(rest))?;

    let (moved, minimum) = (percent(comparison.moved), percent(comparison.minimum));
    writeln!(out, "\n  {moved} of keys move. The least that these weights allow is {minimum}.")?;
    let sampled = if comparison.is_exact { "The flows" } else { "The flows and their total" };
    let (keys, error) = (comparison.sampled_keys, comparison.sampling_error * 100.0);
    writeln!(
        out,
        "  {sampled} come from {keys} fixed keys: within {error:.2} points, 95% of the time.\n"
    )
}

fn list_keys(out: &mut impl Write, path: &Path, rings: [&Ring; 2], json: bool) -> io::Result<()> {
    let file = if path == "-" {
        File::from(std::os::fd::AsFd::as_fd(&io::stdin()).try_clone_to_owned()?)
    } else {
        File::open(path)?
    };
    let (mut keys, length) = (Keys::new(&file), file.metadata()?.len());
    // With the list on the terminal too, the list is the progress.
    let shows_progress = io::stderr().is_terminal() && !io::stdout().is_terminal();
    let (mut read, mut moved, mut shown_at) = (0u64, 0u64, Instant::now());
    while let Some(key) = keys.next()? {
        let [from, to] = rings.map(|ring| ring.owner(key).map(Node::name));
        read += 1;
        moved += u64::from(from != to);
        if from != to && json {
            writeln!(
                out,
                "{}",
                json!({"key": String::from_utf8_lossy(key), "from": from, "to": to})
            )?;
        } else if from != to {
            write_row(out, key, &[from, to])?;
        }
        if shows_progress && read % 4096 == 0 && shown_at.elapsed() >= PROGRESS_INTERVAL {
            let position = (&file).stream_position().ok().filter(|_| length > 0);
            let done =
                position.map(|position| format!(", {}% of the file", position * 100 / length));
            let _ = write!(io::stderr(), "\r{read} keys read{}", done.unwrap_or_default());
            shown_at = Instant::now();
        }
    }
    out.flush()?;
    let clear = if shows_progress { "\r\x1b[K" } else { "" };
    let _ = writeln!(io::stderr(), "{clear}{moved} of {read} keys move");
    Ok(())
}
