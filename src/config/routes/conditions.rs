//! Which requests a route is for.

use http::request::Parts;
use http::{HeaderName, HeaderValue, Method};

use crate::config::address::Host;
use crate::config::header_rules::{by_name, header_value, value_schema};
use crate::config::health::method;
use crate::config::reader::{Field, Section};
use crate::config::scalar::{text, whole};
use crate::config::setting::{Syntax, list, one_or_more, settings};
use crate::segments::Segments;

/// In any one list, and headers in one route.
const MAX_ITEMS: usize = 100;

settings! {
    /// An empty list allows anything.
    #[derive(Clone, Debug, PartialEq)]
    pub(in crate::config) struct Conditions {
        /// Such as example.com or *.example.com
        hosts as "host": Vec<HostPattern> = Vec::new(), list(text(HostPattern::parse));
        /// Whole segments at the start of the path
        prefix: Vec<Vec<u8>> = Vec::new(), text(path).map(|path| path.segments);
        /// The whole path
        path: Option<WholePath> = None, text(path).map(Some);
        /// The listener's port
        ports as "port": Vec<u16> = Vec::new(), list(whole(1..=u16::MAX));
        /// Such as GET
        methods as "method": Vec<Method> = Vec::new(), list(text(method));
        /// Each header must have one of its values; * is any
        headers as "header": Vec<(HeaderName, Vec<HeaderValue>)> = Vec::new(), headers();
    }
    checked by check;
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::config) enum HostPattern {
    Any,
    Exact(String),
    /// With its leading dot.
    Below(String),
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::config) struct WholePath {
    segments: Vec<Vec<u8>>,
    ends_in_slash: bool,
}

/// What routes look at in a request.
pub(super) struct Subject<'a> {
    pub head: &'a Parts,
    pub port: Option<u16>,
    pub hostname: &'a [u8],
    pub path: Segments<'a>,
}

impl Conditions {
    /// Those that every path which it matches starts with.
    pub fn segments(&self) -> &[Vec<u8>] {
        self.path.as_ref().map_or(&self.prefix, |path| &path.segments)
    }

    /// The most entries that indexing these can take.
    pub fn size(&self) -> usize {
        let lists = self.headers.iter().map(|(_, values)| values.len());
        let longest = lists.fold(self.ports.len().max(self.methods.len()), usize::max);
        self.hosts.len().max(1) * (1 + self.segments().len() + longest)
    }

    pub(super) fn allow(&self, Subject { head, port, hostname, path }: &Subject<'_>) -> bool {
        let is_whole = |whole: &WholePath| {
            (whole.segments.len(), whole.ends_in_slash) == (path.list.len(), path.ends_in_slash)
        };
        // Some servers take `delete` for `DELETE`.
        let is_method = |it: &Method| it.as_str().eq_ignore_ascii_case(head.method.as_str());
        let has = |(name, values): &(HeaderName, Vec<HeaderValue>)| {
            head.headers.get_all(name).iter().any(|line| values.is_empty() || values.contains(line))
        };
        (self.hosts.is_empty() || self.hosts.iter().any(|pattern| pattern.matches(hostname)))
            && path.start_with(self.segments())
            && self.path.as_ref().is_none_or(is_whole)
            && (self.ports.is_empty() || port.is_some_and(|port| self.ports.contains(&port)))
            && (self.methods.is_empty() || self.methods.iter().any(is_method))
            && self.headers.iter().all(has)
    }

    /// True if these allow all that `later` does.
    pub fn cover(&self, later: &Self) -> bool {
        fn covers<T: PartialEq>(own: &[T], later: &[T]) -> bool {
            own.is_empty() || (!later.is_empty() && later.iter().all(|it| own.contains(it)))
        }
        let is_covered = |other| self.hosts.iter().any(|own| own.covers(other));
        let covers_host = || {
            self.hosts.is_empty() || (!later.hosts.is_empty() && later.hosts.iter().all(is_covered))
        };
        let covers_header = |(name, own): &(HeaderName, Vec<HeaderValue>)| {
            later.headers.iter().any(|(other, values)| other == name && covers(own, values))
        };
        later.segments().starts_with(self.segments())
            && (self.path.is_none() || self.path == later.path)
            && covers_host()
            && covers(&self.ports, &later.ports)
            && covers(&self.methods, &later.methods)
            && self.headers.iter().all(covers_header)
    }
}

impl HostPattern {
    fn parse(text: &str) -> Result<Self, String> {
        let name = text.trim_end_matches('.').to_ascii_lowercase();
        let valid = |name: &str| Host::parse(name).is_ok();
        match name.strip_prefix('*') {
            Some("") => Ok(Self::Any),
            Some(suffix) if suffix.strip_prefix('.').is_some_and(valid) => {
                Ok(Self::Below(suffix.into()))
            }
            None if valid(&name) => Ok(Self::Exact(name)),
            _ => {
                Err("should be a host with no port, such as example.com or \"*.example.com\""
                    .into())
            }
        }
    }

    fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::Exact(name)) => self.matches(name.as_bytes()),
            (Self::Below(own), Self::Below(suffix)) => suffix.ends_with(own),
            (own, _) => *own == Self::Any,
        }
    }

    fn matches(&self, hostname: &[u8]) -> bool {
        match self {
            Self::Any => true,
            Self::Exact(name) => hostname == name.as_bytes(),
            Self::Below(suffix) => {
                hostname.len() > suffix.len() && hostname.ends_with(suffix.as_bytes())
            }
        }
    }
}

fn path(text: &str) -> Result<WholePath, String> {
    if !text.starts_with('/') || text.contains(['*', '?', '#']) {
        return Err("should be a path, such as /api, with no wildcard or query; a `prefix` matches all below it".into());
    }
    let Segments { list, ends_in_slash, .. } = Segments::of(text.as_bytes());
    Ok(WholePath {
        segments: list.into_iter().map(|it| it.decoded.into()).collect(),
        ends_in_slash,
    })
}

fn headers() -> Syntax<Vec<(HeaderName, Vec<HeaderValue>)>> {
    let condition = |(name, field): &(&str, Field<'_>)| {
        let name = name.parse().ok().or_else(|| field.fail("is not a valid header name"))?;
        let value = |item: &Field<'_>| header_value(item.text()?, item);
        let mut values: Vec<HeaderValue> = items(field).iter().filter_map(value).collect();
        if values.iter().any(|value| value == "*") {
            values.clear();
        } else if values
            .iter()
            .any(|it| it.as_bytes().starts_with(b"*") || it.as_bytes().ends_with(b"*"))
        {
            field.warn("is compared exactly; `*` is a wildcard only on its own");
        }
        Some((name, values))
    };
    let schema = by_name(one_or_more(value_schema()));
    Syntax::new(schema, move |field, all| match field.entries() {
        entries if entries.len() > MAX_ITEMS => {
            field.error(format!("may have at most {MAX_ITEMS} headers"));
        }
        entries => *all = entries.iter().filter_map(condition).collect(),
    })
}

fn items<'a>(field: &Field<'a>) -> Vec<Field<'a>> {
    let items = field.list();
    if (1..=MAX_ITEMS).contains(&items.len()) {
        return items;
    }
    field.fail(format!("needs 1 to {MAX_ITEMS} values")).unwrap_or_default()
}

fn check(conditions: &mut Conditions, section: &Section<'_>) {
    for field in ["host", "port", "method"].into_iter().filter_map(|name| section.get(name)) {
        items(field);
    }
    if conditions.hosts.contains(&HostPattern::Any) {
        conditions.hosts.clear();
    }
    conditions.hosts.truncate(MAX_ITEMS);
    conditions.ports.truncate(MAX_ITEMS);
    conditions.methods.truncate(MAX_ITEMS);
    if let (Some(field), Some(_)) = (section.get("path"), section.get("prefix")) {
        field.error("give only one of `path` and `prefix`");
    }
}
