//! How keys are placed: a pool's `ring` and `bounded_load` settings.

use serde_json::json;

use super::reader::Field;
use super::scalar::{Scalar, keyword, parse_number, whole};
use super::setting::{Settings, Syntax, settings};
use crate::ring::{MAX_POINTS, MAX_PROBES, Scheme};

settings! {
    /// What one `ring` section gives. Each scheme has its own defaults.
    struct RingSection {
        /// Or the proxy to match
        scheme: Option<Scheme> = None, scheme().map(Some);
        /// Points for each unit of weight
        vnodes: Option<u32> = None, whole(1..=MAX_POINTS as u32).map(Some);
        /// Positions tried for each key
        probes: Option<u32> = None, whole(1..=MAX_PROBES).map(Some);
        /// Envoy's minimum_ring_size
        min_size: Option<u32> = None, whole(1..=Scheme::ENVOY_MAX_SIZE).map(Some);
        /// Envoy's maximum_ring_size
        max_size: Option<u32> = None, whole(1..=Scheme::ENVOY_MAX_SIZE).map(Some);
    }
}

settings! {
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub(crate) struct BoundedLoad {
        /// Times its fair share
        factor: f64 = 1.25, Scalar::new(json!({"type": "number", "minimum": 1}), factor);
        /// The cap is never below this
        floor: usize = 4, whole(0..=1_000_000);
    }
}

fn factor(text: &str) -> Result<f64, String> {
    let factor = parse_number(text).ok().filter(|factor| (1.0..100.0).contains(factor));
    factor.ok_or_else(|| "should be from 1 to under 100; 1.25 allows 25% over a fair share".into())
}

fn scheme() -> Scalar<Scheme> {
    use Scheme::{Caddy, Haproxy, Ketama, Nginx, NginxIpHash};
    keyword(
        [Scheme::default(), Nginx, NginxIpHash, Haproxy, Scheme::ENVOY, Caddy, Ketama]
            .map(|it| (it.name(), it)),
    )
}

pub(super) fn ring() -> Syntax<Scheme> {
    Syntax::new(RingSection::schema(&[]), read_ring)
}

fn read_ring(field: &Field<'_>, scheme: &mut Scheme) {
    let (given, section) = RingSection::read(field);
    if let Some(named) = given.scheme.filter(|named| named.name() != scheme.name()) {
        *scheme = named;
    }
    let own: &[&str] = match scheme {
        Scheme::Ringway { vnodes, probes } => {
            (*vnodes, *probes) = (given.vnodes.unwrap_or(*vnodes), given.probes.unwrap_or(*probes));
            &["scheme", "vnodes", "probes"]
        }
        Scheme::Envoy { min_size, max_size } => {
            *min_size = given.min_size.unwrap_or(*min_size);
            *max_size = given.max_size.unwrap_or(*max_size);
            if min_size > max_size {
                field.error("`min_size` cannot be more than `max_size`");
                *max_size = *min_size;
            }
            &["scheme", "min_size", "max_size"]
        }
        _ => &["scheme"],
    };
    let foreign = RingSection::NAMES.iter().filter(|name| !own.contains(name));
    for field in foreign.filter_map(|name| section.get(name)) {
        field.error(format!("the {} scheme has no such setting; remove it", scheme.name()));
    }
}
