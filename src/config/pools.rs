//! The pools of a config, taken together.

use std::sync::Arc;

use serde_json::json;

use super::error::{quoted, suggest};
use super::pool::{DEFAULT_POOL, PoolConfig};
use super::process::ProcessConfig;
use super::reader::Section;
use super::routes::{self, Routes};
use super::setting::{Settings, read_later, settings};
use super::{stateful_checks, stickiness, upstreams};
use crate::ring::{MAX_POINTS, Node, RingError};

const MAX_POOLS: usize = 1000;

settings! {
    pub(super) struct Pools {
        /// Pools by name
        pools: Vec<Arc<PoolConfig>> = Vec::new(), read_later(
            json!({"type": ["object", "null"], "additionalProperties": PoolConfig::schema(&["upstreams"])})
        );
        /// The first that matches takes the request
        routes: Routes = Routes::default(), read_later(routes::schema());
    }
}

pub(super) fn read(top: &Section<'_>, process: &ProcessConfig) -> Pools {
    let mut defaults = PoolConfig::default();
    defaults.overlay(top);
    let named = top.get("pools").map(|field| field.entries()).unwrap_or_default();
    if let Some((_, first_extra)) = named.get(MAX_POOLS) {
        first_extra.error(format!("there can be at most {MAX_POOLS} pools"));
        return Pools::default();
    }

    let mut pools = Vec::new();
    let has_own = top.get("upstreams").is_some() || named.is_empty();
    if has_own {
        pools.push((complete(defaults.clone(), top, top), &top.field));
    }
    for (name, field) in &named {
        if has_own && *name == DEFAULT_POOL {
            field.error(
                "the top-level `upstreams` already form the pool `default`; rename this one",
            );
        }
        let section = field.section(PoolConfig::NAMES);
        let mut pool = defaults.clone();
        pool.name = field.check(upstreams::name(name)).unwrap_or(pool.name);
        pool.overlay(&section);
        pools.push((complete(pool, &section, top), field));
    }

    let configs: Vec<&PoolConfig> = pools.iter().map(|(pool, _)| pool).collect();
    let routes = routes::read(top.get("routes"), &configs, defaults.headers, process);
    let mut points = 0;
    for (index, (pool, field)) in pools.iter().enumerate() {
        if !routes.reach(index) {
            field.warn("no route leads to this pool");
        }
        let nodes: Vec<Node> =
            pool.upstreams.iter().map(upstreams::UpstreamConfig::full_node).collect();
        points += pool.scheme.point_counts(&nodes).map_or(0, |counts| counts.iter().sum());
    }
    if points > MAX_POINTS {
        let error = RingError::TooManyPoints(points as u64);
        top.get("pools").unwrap_or(&top.field).error(format!("taken together, {error}"));
    }
    Pools { pools: pools.into_iter().map(|(pool, _)| Arc::new(pool)).collect(), routes }
}

/// `top` has the settings that the pool's own `section` does not.
fn complete<'a>(mut pool: PoolConfig, section: &Section<'a>, top: &Section<'a>) -> PoolConfig {
    stateful_checks::read_bare_sections(&mut pool, section, top);
    stickiness::check(&pool, section, top);
    let pool = pool.complete(section);
    stateful_checks::check(&pool, section);
    pool
}

/// The index of the pool that an operator means: the one named, else the only one, else `default`.
pub(crate) fn choose_pool(pools: &[&str], wanted: Option<&str>) -> Result<usize, String> {
    let index = |name| pools.iter().position(|pool| *pool == name);
    match wanted {
        Some(name) => index(name)
            .ok_or_else(|| format!("{} is not a pool; {}", quoted(name), suggest(name, pools))),
        None if pools.len() == 1 => Ok(0),
        None => {
            index(DEFAULT_POOL).ok_or_else(|| format!("say which pool; {}", suggest("", pools)))
        }
    }
}
