//! A pool's list of upstreams.

use std::collections::HashMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::address::Address;
use super::capacity::{self, Capacity, QueueLimits};
use super::error::quoted;
use super::reader::Field;
use super::scalar::{Scalar, boolean, duration, parse_number, text, whole};
use super::setting::{Settings, one_or_more, read_later, settings};
use crate::ring::{Node, RingError, Scheme};

/// What the default ring's limit on points allows, less a margin.
const MAX_UPSTREAMS: usize = 50_000;
const MAX_NAME_BYTES: usize = 300;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct UpstreamConfig {
    pub name: Arc<str>,
    pub address: Address,
    pub weight: f64,
    pub drain: bool,
    pub backup: bool,
    pub capacity: Capacity,
    id: Option<u32>,
}

impl UpstreamConfig {
    /// Its place on the ring while it is healthy.
    pub fn node(&self) -> Node {
        self.full_node().with_weight(if self.drain { 0.0 } else { self.weight })
    }

    /// Its place if it were not draining, which is the most that it can need.
    pub fn full_node(&self) -> Node {
        let mut node = Node::new(self.name.clone(), self.weight);
        if let Some(id) = self.id {
            node = node.with_id(id);
        }
        if self.address.is_unix_socket() {
            node = node.on_unix_socket();
        }
        if self.backup { node.unlisted() } else { node }
    }
}

/// An entry that stands for whatever upstreams DNS gives.
#[derive(Clone, Debug)]
pub(crate) struct Discovered {
    pub discover: Discover,
    pub weight: f64,
    pub drain: bool,
    pub backup: bool,
    pub capacity: Capacity,
    pub drain_for: Option<Duration>,
    pub uses_priority: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Discover {
    Dns { name: String, address: Address },
    Srv { name: String, https: bool },
}

impl Discovered {
    pub fn upstream(&self, name: &str, address: Address) -> UpstreamConfig {
        UpstreamConfig {
            name: name.into(),
            address,
            weight: self.weight,
            drain: self.drain,
            backup: self.backup,
            capacity: self.capacity,
            id: None,
        }
    }
}

impl Discover {
    fn dns(text: &str) -> Result<Self, String> {
        let address = Address::parse(text, Path::new(""))?;
        match address.host_name() {
            Some(name) => Ok(Self::Dns { name: name.to_owned(), address }),
            None if address.is_unix_socket() => Err("is a socket; give it as `address`".into()),
            None => Err("is an IP address; give it as `address`".into()),
        }
    }

    fn srv(text: &str) -> Result<Self, String> {
        let (scheme, name) = text.split_once("://").unwrap_or(("http", text));
        let address = Address::parse_tcp(&format!("{scheme}://{name}")).ok();
        match address.as_ref().map(|it| (it.host_name(), it)) {
            Some((Some(name), Address { https, authority, .. })) if !authority.contains(':') => {
                Ok(Self::Srv { name: name.to_owned(), https: *https })
            }
            _ => Err("should be a name with no port, such as _http._tcp.cache.internal".into()),
        }
    }

    pub fn is_https(&self) -> bool {
        matches!(
            self,
            Self::Dns { address: Address { https: true, .. }, .. } | Self::Srv { https: true, .. }
        )
    }
}

impl fmt::Display for Discover {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dns { address, .. } => write!(f, "dns: {}", address.authority),
            Self::Srv { name, .. } => write!(f, "srv: {name}"),
        }
    }
}

settings! {
    /// One item of `upstreams`.
    struct Item {
        /// Its identity on the ring; the address by default
        name: Option<Arc<str>> = None, Scalar::new(json!({"type": ["string", "number"]}), name).map(Some);
        /// `host:port`, `[v6]:port`, `http[s]://host[:port]` or `unix:PATH`
        address: Option<Address> = None, Syntax::new(
            json!({"type": "string"}),
            |field, given| *given = address(field),
        );
        /// name:port; an upstream for each A and AAAA record
        dns: Option<Discover> = None, text(Discover::dns).map(Some);
        /// An upstream for each target of this SRV name
        srv: Option<Discover> = None, text(Discover::srv).map(Some);
        /// Relative to the others; 0 keeps it off the ring
        weight: f64 = 1.0, read_later(json!({"type": "number", "minimum": 0}));
        /// Off the ring, but still serving pinned clients
        drain: bool = false, boolean();
        /// Takes keys only while no other upstream can
        backup: bool = false, boolean();
        /// In place of the pool's
        max_in_flight: Option<usize> = None, capacity::max_in_flight();
        /// In place of the pool's
        queue: QueueLimits = QueueLimits::default(), capacity::queue();
        /// For dns and srv: how long an upstream that leaves DNS drains
        drain_for: Option<Duration> = None, duration().or_off().map(|length| length.filter(|it| !it.is_zero()));
        /// For srv: uses the records' priority and weight
        priority: bool = false, boolean();
        /// The server's id under the haproxy scheme
        id: Option<u32> = None, whole(1..=i32::MAX as u32).map(Some);
    }
}

impl Item {
    fn capacity(&self) -> Capacity {
        Capacity { max_in_flight: self.max_in_flight, queue: self.queue }
    }
}

pub(super) fn schema() -> Value {
    let mut item = Item::schema(&[]);
    item["oneOf"] = ["address", "dns", "srv"].map(|name| json!({"required": [name]})).into();
    one_or_more(json!({"anyOf": [{"type": "string"}, item]}))
}

enum Entry {
    Listed(UpstreamConfig),
    Discovered(Discovered),
}

/// `capacity` is the pool's.
pub(super) fn read(
    field: &Field<'_>,
    scheme: Scheme,
    capacity: Capacity,
) -> (Vec<UpstreamConfig>, Vec<Discovered>) {
    let mut items = field.list();
    if items.is_empty() {
        field.error("needs at least one upstream, such as 127.0.0.1:9001");
    } else if items.len() > MAX_UPSTREAMS {
        field.error(format!("has {} upstreams and the limit is {MAX_UPSTREAMS}", items.len()));
        items.clear();
    }
    let (mut upstreams, mut discovered) = (Vec::new(), Vec::new());
    let mut first_use = HashMap::new();
    for item in &items {
        match read_one(item, scheme, capacity) {
            Some(Entry::Listed(upstream)) => {
                if let Some(line) = first_use.insert(upstream.name.clone(), item.line()) {
                    let place = line.map(|line| format!(" on line {line}")).unwrap_or_default();
                    let name = quoted(&upstream.name);
                    item.error(format!(
                        "the name {name} is already used{place}; remove one, or give each its own `name`"
                    ));
                }
                upstreams.push(upstream);
            }
            Some(Entry::Discovered(entry)) => discovered.push(entry),
            None => {}
        }
    }
    let nodes: Vec<Node> = upstreams.iter().map(UpstreamConfig::full_node).collect();
    field.check(scheme.point_counts(&nodes));
    if discovered.is_empty() && upstreams.iter().all(|upstream| upstream.node().weight() == 0.0) {
        field.warn("every upstream is draining or has weight 0, so requests will get 503");
    }
    let backups = upstreams.iter().map(|it| it.backup).chain(discovered.iter().map(|it| it.backup));
    if backups.reduce(|all, backup| all && backup) == Some(true) {
        field.warn("every upstream is a `backup`, so they all take keys as usual");
    }
    if scheme == Scheme::Haproxy && upstreams.iter().any(|upstream| upstream.id.is_none()) {
        field.warn(
            "under the haproxy scheme an upstream with no `id` is placed by its line, so removing \
             a line moves the keys of those after it; give each an `id`, counting from 1",
        );
    }
    (upstreams, discovered)
}

fn address(field: &Field<'_>) -> Option<Address> {
    field.parse(|text| Address::parse(text, field.folder()))
}

fn read_one(
    item: &Field<'_>,
    scheme: Scheme,
    Capacity { max_in_flight, queue }: Capacity,
) -> Option<Entry> {
    let listed = |given: Item, address: Address| {
        let (capacity, Item { name, weight, drain, backup, id, .. }) = (given.capacity(), given);
        let name = name.unwrap_or_else(|| address.authority.as_str().into());
        Some(Entry::Listed(UpstreamConfig { name, address, weight, drain, backup, capacity, id }))
    };
    let mut given = Item { max_in_flight, queue, ..Item::default() };
    if !item.is_map() {
        return listed(given, address(item)?);
    }
    let section = item.section(Item::NAMES);
    given.overlay(&section);
    if let (Some(field), None) = (section.get("queue"), given.max_in_flight) {
        field.warn("has no effect without `max_in_flight`");
    }
    given.weight = section.parse("weight", |text| weight(text, scheme)).unwrap_or(given.weight);
    if let (Some(field), None) = (section.get("priority"), section.get("srv")) {
        field.error("applies only to an `srv` entry, whose records have priorities");
    }
    if let (Some(field), Some(_)) = (section.get("drain_for"), section.get("address")) {
        field.error("applies only to a `dns` or `srv` entry; for this one, set `drain: true`");
    }
    let discover = match ["address", "dns", "srv"].map(|name| section.get(name)) {
        [Some(_), None, None] => {
            if scheme != Scheme::Haproxy
                && let Some(id) = section.get("id")
            {
                id.error("has no meaning outside `ring: {scheme: haproxy}`; remove it");
            }
            let address = given.address.take()?;
            return listed(given, address);
        }
        [None, Some(_), None] | [None, None, Some(_)] => given.dns.take().or(given.srv.take()),
        [None, None, None] => item.fail("`address` is missing; or give `dns` or `srv`"),
        _ => item.fail("give only one of `address`, `dns` and `srv`"),
    }?;
    for field in ["name", "id"].into_iter().filter_map(|name| section.get(name)) {
        field.error("discovered upstreams are known by their records; remove this");
    }
    if scheme == Scheme::Haproxy {
        item.error("the haproxy scheme places upstreams by `id`, which DNS cannot give; list them");
    }
    if scheme == Scheme::NginxIpHash {
        item.error("this scheme places upstreams by their order, which DNS cannot give; list them");
    }
    let capacity = given.capacity();
    let Item { weight, drain, backup, drain_for, priority: uses_priority, .. } = given;
    Some(Entry::Discovered(Discovered {
        discover,
        weight,
        drain,
        backup,
        capacity,
        drain_for,
        uses_priority,
    }))
}

/// Names end up in headers, logs, labels and tab-separated output.
pub(super) fn name(text: &str) -> Result<Arc<str>, String> {
    if text.is_empty() || text.len() > MAX_NAME_BYTES || text.contains(char::is_control) {
        return Err(format!("should be 1 to {MAX_NAME_BYTES} bytes with no control characters"));
    }
    Ok(text.into())
}

fn weight(text: &str, scheme: Scheme) -> Result<f64, String> {
    // Adding zero turns -0 into 0.
    let weight = parse_number(text)? + 0.0;
    match scheme.point_counts(&[Node::new("", weight)]) {
        Ok(_) => Ok(weight),
        Err(RingError::Weight { expected, .. }) => Err(format!("is not allowed: {expected}")),
        Err(error) => Err(format!("is too large: {error}")),
    }
}
