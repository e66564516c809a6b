//! The `replicate` and `relay` settings, and what they cannot be combined with.

use http::Method;

use super::health::Statuses;
use super::pool::PoolConfig;
use super::reader::Section;
use super::scalar::{size, whole};

pub(super) const REPLICATE_FIELDS: &[&str] = &["copies", "min_copies", "methods", "max_body_bytes"];
pub(super) const RELAY_FIELDS: &[&str] = &["status", "hops"];
/// Each is a further request for every write or miss.
const MAX_FAN_OUT: usize = 16;

#[derive(Clone, Debug)]
pub(crate) struct Replicate {
    /// The owner's included.
    pub copies: usize,
    pub min_copies: usize,
    pub methods: Vec<Method>,
    pub max_body_bytes: u64,
}

impl Replicate {
    pub const DEFAULT_MAX_BODY_BYTES: u64 = 64 << 20;
}

impl Default for Replicate {
    fn default() -> Self {
        let methods = vec![Method::PUT, Method::DELETE];
        Self { copies: 2, min_copies: 1, methods, max_body_bytes: Self::DEFAULT_MAX_BODY_BYTES }
    }
}

pub(super) fn read_replicate(section: &Section<'_>, replicate: &mut Replicate) {
    section.set("copies", &mut replicate.copies, whole(1..=MAX_FAN_OUT));
    section.set("min_copies", &mut replicate.min_copies, whole(1..=MAX_FAN_OUT));
    if replicate.min_copies > replicate.copies {
        section.field.error("`min_copies` cannot be more than `copies`");
    }
    section.set_list("methods", &mut replicate.methods, |item| item.parse(write_method));
    match section.get("methods") {
        Some(field) if field.list().is_empty() => {
            field.error("needs at least one method, such as PUT")
        }
        Some(field) if !replicate.methods.contains(&Method::DELETE) => {
            field.warn("DELETE is not among them, so deleted data can come back from a copy");
        }
        _ => {}
    }
    section.set("max_body_bytes", &mut replicate.max_body_bytes, size(0..=1 << 40));
}

fn write_method(text: &str) -> Result<Method, String> {
    let method = text.to_ascii_uppercase().parse::<Method>().ok();
    let method = method.filter(|method| !method.is_safe() && method != Method::CONNECT);
    method.ok_or_else(|| "should be a method that writes, such as PUT, POST or DELETE".into())
}

#[derive(Clone, Debug)]
pub(crate) struct Relay {
    pub status: Statuses,
    pub hops: usize,
}

impl Default for Relay {
    fn default() -> Self {
        Self { status: Statuses(vec![404..=404]), hops: 2 }
    }
}

pub(super) fn read_relay(section: &Section<'_>, relay: &mut Relay) {
    relay.status.read(section);
    if relay.status.0.iter().any(|range| *range.start() < 300) {
        section.field.error("`status` lists the answers that are a miss, which a 2xx is not");
    }
    section.set("hops", &mut relay.hops, whole(1..=MAX_FAN_OUT));
}

pub(super) fn check_combinations(pool: &PoolConfig, section: &Section<'_>) {
    let place = |name| section.get(name).unwrap_or(&section.field);
    if pool.sticky_cookie.is_some() && (pool.replicate.is_some() || pool.relay.is_some()) {
        place("sticky_cookie").error(
            "`sticky_cookie` cannot be used with `replicate` or `relay`: a pin would send a key's \
             reads and writes away from the upstreams that hold it",
        );
    }
    let copies = pool.replicate.as_ref().map(|replicate| replicate.copies);
    if pool.bounded_load.is_some() && copies.map_or(pool.relay.is_some(), |copies| copies < 2) {
        place("bounded_load").error(
            "`bounded_load` needs `replicate` with 2 or more `copies` in a pool that holds data: \
             a read may spill only to an upstream that has a copy",
        );
    }
    let mut addresses = std::collections::HashSet::new();
    let is_distinct = |upstream: &super::UpstreamConfig| {
        addresses.insert((upstream.address.host.clone(), upstream.address.port))
    };
    if copies.is_some() && !pool.upstreams.iter().all(is_distinct) {
        place("replicate")
            .warn("two upstreams have the same address, so two copies can be on one server");
    }
    let eligible = pool.upstreams.iter().filter(|upstream| upstream.node().weight() > 0.0).count();
    if pool.discovered.is_empty() && copies.is_some_and(|copies| copies > eligible) {
        place("replicate")
            .warn(format!("`copies` is more than the {eligible} upstreams on the ring"));
    }
}
