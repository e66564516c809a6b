//! Checking that the rest of a pool's settings keep its data safe.

use std::collections::HashSet;
use std::net::Ipv4Addr;

use http::StatusCode;

use super::address::{Host, Location};
use super::pool::PoolConfig;
use super::reader::Section;
use super::upstreams::Discover;
use crate::ring::Scheme;

/// A section with nothing in it means its defaults. For one that would move keys, or make an error
/// of a file that loads, that is left to the user to say.
pub(super) fn read_bare_sections<'a>(
    pool: &mut PoolConfig,
    section: &Section<'a>,
    top: &Section<'a>,
) {
    let bare = |name| section.bare(name).or(top.bare(name)).filter(|_| section.get(name).is_none());
    let has_ties =
        pool.sticky_cookie.is_some() || pool.session.is_some() || pool.hold_keys.is_some();
    if bare("replicate").is_some() && !has_ties {
        pool.replicate.get_or_insert_default();
    }
    let may_spill_safely = pool.bounded_load.is_none() || pool.quorum().copies > 1;
    if bare("relay").is_some() && !has_ties && may_spill_safely {
        pool.relay.get_or_insert_default();
    }
    for (name, is_on) in [
        ("replicate", pool.replicate.is_some()),
        ("relay", pool.relay.is_some()),
        ("sticky_cookie", pool.sticky_cookie.is_some()),
        ("bounded_load", pool.bounded_load.is_some()),
        ("hold_keys", pool.hold_keys.is_some()),
        ("close_moved", pool.close_moved.is_some()),
    ] {
        if let Some(field) = bare(name).filter(|_| !is_on) {
            field.warn(format!("is empty, and stays off; write `{name}: on` or `{name}: off`"));
        }
    }
}

pub(super) fn check(pool: &PoolConfig, section: &Section<'_>) {
    if !pool.holds_data() {
        return;
    }
    let field_of = |name| section.get(name).unwrap_or(&section.field);
    let copies = pool.quorum().copies;
    if pool.bounded_load.is_some() && copies < 2 {
        field_of("bounded_load").error(
            "`bounded_load` needs `replicate` with 2 or more `copies` in a pool that holds data: \
             a read may spill only to an upstream that has a copy",
        );
    }
    if pool.upstreams.iter().any(|it| it.backup) || pool.discovered.iter().any(|it| it.backup) {
        field_of("upstreams").error(
            "`backup` cannot be used with `replicate` or `relay`: a backup has none of the data, \
             and what was written to it would vanish when the others came back",
        );
    }
    let has_dns_entry =
        pool.discovered.iter().any(|it| matches!(it.discover, Discover::Dns { .. }));
    if pool.settle().is_some() {
        let field = field_of("replicate");
        if pool.relay.is_none() {
            field.error("`settle` needs `relay`, which finds what a new holder does not have yet");
        }
        if has_dns_entry || has_twins(pool) {
            field.error(
                "`settle` sends DELETEs of its own, so no two upstreams may be one server, as two \
                 with one address are, and as those of a `dns` entry can be; list them, or use `srv`",
            );
        }
        if copies < 2 {
            field.warn(
                "with one copy, a read through one replica can find a displaced value while \
                 another replica is deleting it; use 2 or more `copies`",
            );
        }
    } else if pool.replicate.is_some() && has_twins(pool) {
        field_of("replicate")
            .warn("two upstreams have the same address, so two copies can be on one server");
    } else if has_dns_entry {
        field_of("upstreams").warn(
            "a `dns` entry names upstreams by address, so one that moves counts as new, and its old \
             data as fresh; list them by name, or use `srv`",
        );
    }

    let eligible = pool.upstreams.iter().filter(|upstream| upstream.node().weight() > 0.0).count();
    if pool.replicate.is_some() && pool.discovered.is_empty() && copies > eligible {
        field_of("replicate")
            .warn(format!("`copies` is more than the {eligible} upstreams on the ring"));
    }
    if pool.relay.is_none() && !pool.discovered.is_empty() {
        field_of("replicate").warn("without `relay`, keys can go missing when DNS adds upstreams");
    }
    let errors = [
        StatusCode::INTERNAL_SERVER_ERROR,
        StatusCode::BAD_GATEWAY,
        StatusCode::SERVICE_UNAVAILABLE,
    ];
    if pool.relay.iter().any(|relay| errors.iter().any(|&error| relay.status.contains(error))) {
        field_of("relay")
            .warn("a holder that is failing would count as a miss, and an older copy be read");
    }
    if copies < 2 && !pool.slow_start.is_zero() {
        field_of("slow_start")
            .warn("`slow_start` has no effect with one copy: only its holder can serve a key");
    }
    let has_unequal_weights =
        pool.upstreams.windows(2).any(|pair| pair[0].weight != pair[1].weight);
    if matches!(pool.scheme, Scheme::Envoy { .. } | Scheme::NginxIpHash)
        || (pool.scheme == Scheme::Ketama && has_unequal_weights)
    {
        field_of("ring").warn(
            "this scheme reorders keys whenever an upstream joins or drains, which can put an old \
             copy first; use the default scheme for a pool that holds data",
        );
    }
}

fn has_twins(pool: &PoolConfig) -> bool {
    let mut seen = HashSet::new();
    !pool.upstreams.iter().all(|upstream| {
        seen.insert(match &upstream.address.location {
            Location::Tcp(Host::Name(name), port) if name.trim_end_matches('.') == "localhost" => {
                Location::Tcp(Host::Ip(Ipv4Addr::LOCALHOST.into()), *port)
            }
            location => location.clone(),
        })
    })
}
