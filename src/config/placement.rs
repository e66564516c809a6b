//! A pool's `ring` settings.

use super::reader::Field;
use super::scalar::{keyword, whole};
use crate::ring::{MAX_POINTS, MAX_PROBES, Scheme};

pub(super) const FIELDS: &[&str] = &["scheme", "vnodes", "probes"];

/// Lays the settings in `field` over `scheme`.
pub(super) fn read(field: &Field<'_>, scheme: &mut Scheme) {
    let section = field.section(FIELDS);
    let named = section.parse("scheme", keyword(&[("ringway", Scheme::default())]));
    if let Some(named) = named.filter(|named| named.name() != scheme.name()) {
        *scheme = named;
    }
    let Scheme::Ringway { vnodes, probes } = scheme;
    section.set("vnodes", vnodes, whole(1..=MAX_POINTS as u32));
    section.set("probes", probes, whole(1..=MAX_PROBES));
}
