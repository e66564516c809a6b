//! One pool before and after a config change.

use std::collections::{BTreeMap, HashMap};

use super::offline::Pool;
use super::table::percent;
use crate::config::UpstreamConfig;
use crate::ring::{Flows, Ring, Scheme, exact_fraction};

/// Within 0.1 points 95% of the time.
const SAMPLE: u64 = 1_000_000;

pub(super) struct Flow<'a> {
    pub from: Option<&'a str>,
    pub to: Option<&'a str>,
    pub share: f64,
}

pub(super) struct Comparison<'a> {
    /// Each upstream's share before and after; `None` where it is not listed.
    pub shares: BTreeMap<&'a str, [Option<f64>; 2]>,
    /// Largest first.
    pub flows: Vec<Flow<'a>>,
    pub moved: f64,
    pub is_exact: bool,
    /// What a placement that follows the weights perfectly would move.
    pub minimum: f64,
    pub sampled_keys: u64,
    pub sampling_error: f64,
    pub warnings: Vec<String>,
}

impl<'a> Comparison<'a> {
    /// A pool that is missing on one side counts as `empty`.
    pub fn new(sides: [Option<&'a Pool>; 2], empty: &'a Ring) -> Self {
        let [old, new] = sides.map(|side| side.map_or(empty, |pool| &pool.ring));
        let mut shares: BTreeMap<_, [Option<f64>; 2]> = BTreeMap::new();
        for (side, ring) in [old, new].into_iter().enumerate() {
            ring.shares().for_each(|(node, share)| {
                shares.entry(node.name()).or_default()[side] = Some(share)
            });
        }

        let (exact, sample) = (exact_fraction(old, new), Flows::sample(old, new, SAMPLE));
        let moved = exact.unwrap_or_else(|| sample.moved());
        // Scaled, so that the flows add up to an exact total too.
        let each_key = moved / sample.counts.values().sum::<u64>().max(1) as f64;
        let flow = |(&(from, to), &count): (&(_, _), &u64)| Flow {
            from,
            to,
            share: count as f64 * each_key,
        };
        let mut flows: Vec<Flow<'_>> = sample.counts.iter().map(flow).collect();
        flows.sort_by(|a, b| b.share.total_cmp(&a.share).then((a.from, a.to).cmp(&(b.from, b.to))));

        let (minimum, warnings) = match sides {
            [Some(old), Some(new)] => judge(old, new, moved),
            _ => (moved, Vec::new()),
        };
        let (sampled_keys, sampling_error) = (sample.keys, sample.error());
        Self {
            shares,
            flows,
            moved,
            is_exact: exact.is_some(),
            minimum,
            sampled_keys,
            sampling_error,
            warnings,
        }
    }
}

fn weights(pool: &Pool) -> HashMap<&str, f64> {
    pool.ring.nodes().iter().map(|node| (node.name(), node.weight())).collect()
}

/// Pairs of an old name that goes and a new one that comes at the same address.
fn renames<'a>(old: &'a Pool, new: &'a Pool) -> Vec<(&'a str, &'a str)> {
    let (before, after) = (weights(old), weights(new));
    let place = |upstream: &'a UpstreamConfig| &upstream.address.location;
    let gone = old.upstreams().filter(|upstream| !after.contains_key(&*upstream.name));
    let mut gone: HashMap<_, &str> =
        gone.map(|upstream| (place(upstream), &*upstream.name)).collect();
    let come = new.upstreams().filter(|upstream| !before.contains_key(&*upstream.name));
    come.filter_map(|upstream| Some((gone.remove(&place(upstream))?, &*upstream.name))).collect()
}

/// The least that must move, and what is worth a warning.
fn judge(old: &Pool, new: &Pool, moved: f64) -> (f64, Vec<String>) {
    // Upstreams of one `dns` entry share its address, and none of them is another renamed.
    let renames = if old.config.discovered.is_empty() { renames(old, new) } else { Vec::new() };
    let (mut before, after) = (weights(old), weights(new));
    for (from, to) in &renames {
        before.remove(from).map(|weight| before.insert(to, weight));
    }
    let total = |pool: &Pool| {
        pool.ring.nodes().iter().map(|node| node.weight()).sum::<f64>().max(f64::MIN_POSITIVE)
    };
    let (old_total, new_total) = (total(old), total(new));
    let stays = |node: &crate::ring::Node| {
        (before.get(node.name()).unwrap_or(&0.0) / old_total).min(node.weight() / new_total)
    };
    // A real ring is a little off its weights, and can be so in the change's favour.
    let minimum = (1.0 - new.ring.nodes().iter().map(stays).sum::<f64>()).clamp(0.0, moved);

    let mut warnings = Vec::new();
    if moved > 1.5 * minimum + 0.01 {
        let reweighted = after
            .iter()
            .filter(|(name, is)| before.get(*name).is_some_and(|was| was != *is))
            .count();
        let why = match (renames.first(), new.config.scheme) {
            _ if old.config.scheme != new.config.scheme => "The `ring` settings differ.".to_owned(),
            (_, Scheme::NginxIpHash) => "This scheme deals every address out again when the list \
                 or a weight changes. To take an upstream out, keep its line and set `drain: true`."
                .to_owned(),
            (Some((from, to)), _) => {
                format!("{from} is renamed {to}, and a name is an identity: keep `name: {from}`.")
            }
            _ if reweighted > 1 => {
                "Several weights change. Only their ratios matter, so change as few as you can."
                    .to_owned()
            }
            (_, Scheme::Haproxy) => {
                "Upstreams are renumbered: give each the `id` that it had.".to_owned()
            }
            _ => "This scheme deals its points out again at every change.".to_owned(),
        };
        warnings.push(format!(
            "this moves {} of keys where {} would do. {why}",
            percent(moved),
            percent(minimum)
        ));
    }
    (minimum, warnings)
}
