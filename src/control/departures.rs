//! What becomes of an upstream that the config and DNS no longer give.

use std::collections::HashSet;

use tokio::time::Instant;

use super::discovery::{self, Listing};
use super::member::{MemberState, Presence};
use crate::config::PoolConfig;
use crate::dns::Query;

#[derive(Default)]
pub(super) struct Departures {
    /// The names in the pool's config.
    names: HashSet<Query>,
    /// Those that a reload brought, until one of them resolves.
    awaited: HashSet<Query>,
}

impl Departures {
    /// Gives those of the `missing` that stay for now. Any of them goes as soon as it fails.
    pub fn sort(
        &mut self,
        missing: Vec<MemberState>,
        pool: &PoolConfig,
        listing: &Listing,
        is_settling: impl Fn(&str) -> bool,
    ) -> Vec<MemberState> {
        let earlier = std::mem::replace(&mut self.names, discovery::queries(pool).collect());
        let added: HashSet<Query> = self.names.difference(&earlier).cloned().collect();
        let is_replacing = !added.is_empty() && !pool.scheme.places_by_line();
        self.awaited.retain(|query| self.names.contains(query));
        self.awaited.extend(added.into_iter().filter(|_| !missing.is_empty()));
        if !self.awaited.is_subset(&listing.barren) {
            self.awaited.clear();
        }

        let presence = |member: &mut MemberState| {
            let own = member.origin.entry.as_deref();
            let entry = pool.discovered.iter().find(|entry| Some(&entry.discover) == own);
            Some(match (entry, member.presence) {
                (_, Presence::Settling) => return None,
                (Some(_), leaving @ Presence::Leaving { .. }) => leaving,
                (Some(entry), _) if listing.barren.contains(&discovery::entry_query(entry)) => {
                    (member.config.drain, member.config.backup) = (entry.drain, entry.backup);
                    member.config.capacity = entry.capacity;
                    if !entry.uses_priority || entry.weight == 0.0 {
                        member.config.weight = entry.weight;
                    }
                    Presence::Unconfirmed
                }
                (Some(entry), _) => Presence::Leaving { until: Instant::now() + entry.drain_for? },
                (None, _) if self.awaited.is_empty() => return None,
                (None, Presence::Replaced) => Presence::Replaced,
                (None, _) if is_replacing && !member.config.drain => Presence::Replaced,
                (None, _) => return None,
            })
        };
        let stay = |mut member: MemberState| {
            let settling = is_settling(&member.upstream.name).then_some(Presence::Settling);
            let presence = presence(&mut member).or(settling)?;
            member.enter(presence);
            Some(member)
        };
        let staying: Vec<MemberState> = missing.into_iter().filter_map(stay).collect();
        let wanted = listing.members.iter().map(|member| &member.config);
        let all = wanted.chain(staying.iter().map(|member| &member.config));
        if staying.is_empty() || pool.fits(all).is_ok() { staying } else { Vec::new() }
    }
}
