//! Which pool takes a request.

use std::borrow::Cow;

use percent_encoding::percent_decode;
use serde_json::{Value, json};

use super::address::Host;
use super::error::{quoted, suggest};
use super::pool::DEFAULT_POOL;
use super::reader::Field;
use super::scalar::text;
use super::setting::{Settings, one_or_more, read_later, settings};

/// They are tried in turn for each request.
const MAX_ROUTES: usize = 10_000;

#[derive(Clone, Debug, Default)]
pub(crate) struct Routes {
    rules: Vec<Route>,
    fallback: Option<usize>,
}

settings! {
    #[derive(Clone, Debug)]
    struct Route {
        /// Such as example.com or *.example.com
        host: Option<HostPattern> = None, text(HostPattern::parse);
        /// Whole segments at the start of the path
        prefix: Vec<Vec<u8>> = Vec::new(), text(prefix);
        /// The pool's name
        pool: usize = 0, read_later(json!({"type": "string"}));
    }
}

#[derive(Clone, Debug)]
enum HostPattern {
    Exact(String),
    /// With its leading dot.
    Below(String),
}

impl Routes {
    /// The index of the pool among the config's. `target` gives the `Host` and the path.
    #[inline]
    pub fn find<'a>(&self, target: impl FnOnce() -> (&'a [u8], &'a str)) -> Option<usize> {
        if self.rules.is_empty() {
            return self.fallback;
        }
        let (host, path) = target();
        let (host, path) = (bare_host(host), segments(path));
        let rule = self.rules.iter().find(|rule| {
            rule.host.as_ref().is_none_or(|pattern| pattern.matches(host))
                && path.len() >= rule.prefix.len()
                && rule.prefix.iter().zip(&path).all(|(wanted, given)| **wanted == **given)
        });
        rule.map(|rule| rule.pool).or(self.fallback)
    }

    /// What each route matches, and the name of its pool. Without any, there is no choice to differ.
    pub(super) fn table<'a>(&self, name: impl Fn(usize) -> &'a str) -> String {
        let rules: Vec<_> =
            self.rules.iter().map(|rule| (&rule.host, &rule.prefix, name(rule.pool))).collect();
        format!("{rules:?} {:?}", self.fallback.filter(|_| !rules.is_empty()).map(name))
    }

    pub fn depend_on_host(&self) -> bool {
        self.rules.iter().any(|rule| rule.host.is_some())
    }

    pub(super) fn reach(&self, pool: usize) -> bool {
        self.fallback == Some(pool) || self.rules.iter().any(|rule| rule.pool == pool)
    }
}

impl Route {
    fn covers(&self, later: &Self) -> bool {
        let covers_host = match (&self.host, &later.host) {
            (None, _) => true,
            (Some(_), None) => false,
            (Some(own), Some(HostPattern::Exact(name))) => own.matches(name.as_bytes()),
            (Some(own), Some(HostPattern::Below(suffix))) => {
                matches!(own, HostPattern::Below(own) if suffix.ends_with(own))
            }
        };
        covers_host && later.prefix.starts_with(&self.prefix)
    }
}

impl HostPattern {
    fn parse(text: &str) -> Result<Option<Self>, String> {
        let name = text.trim_end_matches('.').to_ascii_lowercase();
        let valid = |name: &str| Host::parse(name).is_ok();
        match name.strip_prefix('*') {
            Some("") => Ok(None),
            Some(suffix) if suffix.strip_prefix('.').is_some_and(valid) => {
                Ok(Some(Self::Below(suffix.into())))
            }
            None if valid(&name) => Ok(Some(Self::Exact(name))),
            _ => {
                Err("should be a host with no port, such as example.com or \"*.example.com\""
                    .into())
            }
        }
    }

    fn matches(&self, host: &[u8]) -> bool {
        match self {
            Self::Exact(name) => host.eq_ignore_ascii_case(name.as_bytes()),
            Self::Below(suffix) => {
                host.len() > suffix.len()
                    && host[host.len() - suffix.len()..].eq_ignore_ascii_case(suffix.as_bytes())
            }
        }
    }
}

/// Without its port or trailing dots.
fn bare_host(host: &[u8]) -> &[u8] {
    let after_ipv6 = host.iter().position(|&byte| byte == b']').unwrap_or(0);
    let port = host[after_ipv6..].iter().position(|&byte| byte == b':');
    let mut host = port.map_or(host, |colon| &host[..after_ipv6 + colon]);
    while let [rest @ .., b'.'] = host {
        host = rest;
    }
    host
}

/// What a server would make of a path: escapes decoded, and empty and dot segments resolved.
fn segments(path: &str) -> Vec<Cow<'_, [u8]>> {
    let mut segments = Vec::new();
    for segment in path.split('/').map(|segment| Cow::from(percent_decode(segment.as_bytes()))) {
        match &*segment {
            b"" | b"." => {}
            b".." => _ = segments.pop(),
            _ => segments.push(segment),
        }
    }
    segments
}

fn prefix(text: &str) -> Result<Vec<Vec<u8>>, String> {
    if !text.starts_with('/') || text.contains(['*', '?', '#']) {
        return Err("should be the start of a path, such as /api, with no wildcard or query".into());
    }
    Ok(segments(text).into_iter().map(Cow::into_owned).collect())
}

pub(super) fn schema() -> Value {
    one_or_more(Route::schema(&["pool"]))
}

pub(super) fn read(field: Option<&Field<'_>>, pools: &[&str]) -> Routes {
    let index = |name: &str| pools.iter().position(|pool| *pool == name);
    let rule = |item: &Field<'_>| {
        let (route, section) = Route::read(item);
        let known = |name: &str| {
            index(name).ok_or_else(|| format!("is not a pool; {}", suggest(name, pools)))
        };
        Some(Route { pool: section.require("pool")?.parse(known)?, ..route })
    };
    let mut rules: Vec<Route> = Vec::new();
    for item in field.map(Field::list).unwrap_or_default().iter().take(MAX_ROUTES + 1) {
        if rules.len() == MAX_ROUTES {
            item.error(format!("there can be at most {MAX_ROUTES} routes"));
        } else if let Some(route) = rule(item) {
            if rules.iter().any(|earlier| earlier.covers(&route)) {
                item.warn("is never used, because an earlier route matches all that it does");
            }
            rules.push(route);
        }
    }
    Routes { rules, fallback: index(DEFAULT_POOL) }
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
