//! A pool's `ring` settings.

use super::reader::Field;
use super::scalar::{keyword, whole};
use crate::ring::{MAX_POINTS, MAX_PROBES, Scheme};

pub(super) const FIELDS: &[&str] = &["scheme", "vnodes", "probes", "min_size", "max_size"];

/// Lays the settings in `field` over `scheme`.
pub(super) fn read(field: &Field<'_>, scheme: &mut Scheme) {
    let section = field.section(FIELDS);
    let schemes = [
        Scheme::default(),
        Scheme::Nginx,
        Scheme::Haproxy,
        Scheme::ENVOY,
        Scheme::Caddy,
        Scheme::Ketama,
    ];
    let named = section.parse("scheme", keyword(&schemes.map(|scheme| (scheme.name(), scheme))));
    if let Some(named) = named.filter(|named| named.name() != scheme.name()) {
        *scheme = named;
    }
    let own: &[&str] = match scheme {
        Scheme::Ringway { vnodes, probes } => {
            section.set("vnodes", vnodes, whole(1..=MAX_POINTS as u32));
            section.set("probes", probes, whole(1..=MAX_PROBES));
            &["vnodes", "probes"]
        }
        Scheme::Envoy { min_size, max_size } => {
            section.set("min_size", min_size, whole(1..=Scheme::ENVOY_MAX_SIZE));
            section.set("max_size", max_size, whole(1..=Scheme::ENVOY_MAX_SIZE));
            if min_size > max_size {
                field.error("`min_size` cannot be more than `max_size`");
                *max_size = *min_size;
            }
            &["min_size", "max_size"]
        }
        _ => &[],
    };
    let foreign = FIELDS[1..].iter().filter(|name| !own.contains(name));
    for field in foreign.filter_map(|name| section.get(name)) {
        field.error(format!("the {} scheme has no such setting; remove it", scheme.name()));
    }
}
