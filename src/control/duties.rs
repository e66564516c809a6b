//! Who of a pool's upstreams takes keys, and how soon.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use super::discovery::Origin;
use super::member::MemberState;
use crate::config::{PoolConfig, UpstreamConfig};
use crate::pool::{Duty, Standing, WarmUp};

/// True if the pool fails open.
pub(super) fn assign(members: &mut [MemberState], pool: &PoolConfig) -> bool {
    let fails_open = pool.health.as_ref().is_some_and(|check| check.fail_open)
        && !members.iter().any(MemberState::is_eligible)
        && members.iter().any(|member| member.standing() == Standing::Down);
    let can_serve = |member: &MemberState| match member.standing() {
        Standing::Up => true,
        Standing::Down => fails_open,
        Standing::Joining | Standing::Ejected | Standing::Unresolved => false,
    };
    let standby = standby(members.iter().map(|it| (&it.config, &it.origin, can_serve(it))));
    for (member, is_standby) in members.iter_mut().zip(standby) {
        member.duty = match (can_serve(member), is_standby) {
            (false, _) => Duty::None,
            (true, true) => Duty::Standby,
            (true, false) => Duty::Serving,
        };
    }
    begin_warm_ups(members, if fails_open { Duration::ZERO } else { pool.slow_start });
    fails_open
}

/// For each member, given with whether it can serve: true if another that comes before it can take
/// keys. That is any but a backup for a backup, and otherwise one of its entry with a better priority.
pub(crate) fn standby<'a>(
    members: impl Iterator<Item = (&'a UpstreamConfig, &'a Origin, bool)> + Clone,
) -> Vec<bool> {
    let (mut best, mut has_primary) = (HashMap::new(), false);
    for (config, origin, can_serve) in members.clone() {
        if can_serve && config.node().weight() > 0.0 {
            let priority = best.entry(&origin.entry).or_insert(u16::MAX);
            *priority = origin.priority.min(*priority);
            has_primary |= !config.backup;
        }
    }
    let waits = |(config, origin, _): (&UpstreamConfig, &Origin, bool)| {
        (config.backup && has_primary)
            || best.get(&origin.entry).is_some_and(|&best| origin.priority > best)
    };
    members.map(waits).collect()
}

/// Starts the warm-up of each upstream that has come onto the ring.
fn begin_warm_ups(members: &mut [MemberState], length: Duration) {
    let since = Instant::now();
    for member in members.iter_mut() {
        let is_on_ring = member.duty == Duty::Serving && member.is_weighted();
        if !is_on_ring || length.is_zero() {
            member.warm_up = None;
        } else if !member.was_on_ring {
            member.warm_up = Some(WarmUp { since, length });
        }
        member.was_on_ring = is_on_ring;
    }
    // Whoever came first has nobody to leave keys with.
    let joined = |member: &MemberState| member.warm_up.map(|warm_up| warm_up.since);
    let first = members.iter().filter(|member| member.was_on_ring).map(joined).min().flatten();
    for member in members.iter_mut().filter(|member| joined(member) == first) {
        member.warm_up = None;
    }
}
