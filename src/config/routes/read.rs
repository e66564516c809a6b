//! Reading `routes`.

use std::sync::Arc;

use serde_json::{Value, json};

use super::action::{Action, FixedResponse, Redirect};
use super::conditions::Conditions;
use super::table::{Route, Routes};
use crate::config::error::suggest;
use crate::config::header_rules::{self, HeaderRules};
use crate::config::pool::{DEFAULT_POOL, PoolConfig};
use crate::config::process::ProcessConfig;
use crate::config::reader::{Field, Section};
use crate::config::scalar::boolean;
use crate::config::setting::{Settings, one_or_more, read_later, settings};

const MAX_ROUTES: usize = 10_000;
/// Each host of a route is indexed with all its other conditions, so lists multiply.
const MAX_INDEX_SIZE: usize = 1_000_000;
const ACTIONS: [&str; 3] = ["pool", "redirect", "respond"];

settings! {
    /// The fields of a route other than its conditions.
    struct Effects {
        /// The pool's name
        pool: () = (), read_later(json!({"type": "string"}));
        /// Where to send the client instead
        redirect: () = (), read_later(Redirect::short_or_long());
        /// A response to give instead
        respond: () = (), read_later(FixedResponse::short_or_long());
        /// Takes the prefix off the path
        strip_prefix: bool = false, boolean();
        /// Headers to set, add and remove, after the pool's
        headers: () = (), read_later(header_rules::syntax().schema());
    }
}

pub(in crate::config) fn schema() -> Value {
    let mut route = Conditions::schema(&[]);
    for (name, schema) in Effects::properties() {
        route["properties"][name] = schema;
    }
    route["oneOf"] = ACTIONS.map(|name| json!({"required": [name]})).into();
    one_or_more(route)
}

/// `top_headers` are for the requests that reach no pool.
pub(in crate::config) fn read(
    field: Option<&Field<'_>>,
    pools: &[&PoolConfig],
    top_headers: Option<Arc<HeaderRules>>,
    process: &ProcessConfig,
) -> Routes {
    let fallback = match pools.iter().position(|pool| &*pool.name == DEFAULT_POOL) {
        Some(pool) => (Action::Pool(pool), pools[pool].headers.clone()),
        None => (Action::NotFound, top_headers.clone()),
    };
    let fallback = Route { action: fallback.0, headers: fallback.1, ..Route::default() };
    let mut routes = Routes::new(fallback, top_headers);
    let items = field.map(Field::list).unwrap_or_default();
    if let Some(first_extra) = items.get(MAX_ROUTES) {
        first_extra.error(format!("there can be at most {MAX_ROUTES} routes"));
        return routes;
    }
    let names = [Conditions::NAMES, Effects::NAMES].concat();
    let mut size = 0;
    for item in &items {
        let section = item.section(&names);
        let Some(route) = read_one(&section, pools, routes.headers.as_ref()) else { continue };
        if routes.cover(&route.conditions) {
            item.warn("is never used, because an earlier route matches all that it does");
        }
        if let Some(port) = route.conditions.ports.iter().find(|&&it| !process.may_listen_on(it)) {
            item.warn(format!("no listener has the port {port}; `port` is ringway's own"));
        }
        size += route.conditions.size();
        if size > MAX_INDEX_SIZE {
            item.error("the routes have too many hosts, segments and values, taken together");
            break;
        }
        routes.push(route);
    }
    routes
}

fn read_one(
    section: &Section<'_>,
    pools: &[&PoolConfig],
    top_headers: Option<&Arc<HeaderRules>>,
) -> Option<Route> {
    let (mut conditions, mut effects) = (Conditions::default(), Effects::default());
    conditions.overlay(section);
    effects.overlay(section);
    let after = |inherited: Option<&Arc<HeaderRules>>| {
        let mut rules = inherited.cloned();
        if let Some(field) = section.get("headers") {
            header_rules::syntax().read(field, &mut rules);
        }
        rules
    };
    let (action, headers) = match ACTIONS.map(|name| section.get(name)) {
        [Some(field), None, None] => {
            let pool = field.parse(|name| {
                pools.iter().position(|pool| &*pool.name == name).ok_or_else(|| {
                    let names: Vec<&str> = pools.iter().map(|pool| &*pool.name).collect();
                    format!("is not a pool; {}", suggest(name, &names))
                })
            })?;
            (Action::Pool(pool), after(pools[pool].headers.as_ref()))
        }
        [None, Some(field), None] => (Action::Redirect(Redirect::of(field)?), after(top_headers)),
        [None, None, Some(field)] => {
            let headers = after(top_headers);
            (Action::Respond(FixedResponse::of(field, headers.as_deref())?), headers)
        }
        [None, None, None] => {
            section.field.fail("`pool` is missing; or give `redirect` or `respond`")?
        }
        _ => section.field.fail("give only one of `pool`, `redirect` and `respond`")?,
    };
    if let Some(field) = section.get("strip_prefix").filter(|_| effects.strip_prefix) {
        if section.get("prefix").is_none() {
            field.error("needs a `prefix` to strip");
        } else if matches!(action, Action::Respond(_)) {
            field.error("has no effect beside `respond`; remove it");
        }
    }
    let strip = effects.strip_prefix.then_some(conditions.prefix.len());
    Some(Route { conditions, action, strip, headers })
}
