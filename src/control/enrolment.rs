//! Which of a stateful pool's upstreams have been given keys, and changing that in two steps.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::member::{MemberState, Presence};
use crate::config::PoolConfig;
use crate::custody::{Roster, Step};
use crate::ledger::{Change, Ledger, Role, Store};
use crate::pool::Duty;

/// Each costs a place on a ring, and up to `max_stale_keys` records.
const MAX_GONE: usize = 32;

pub(super) struct Enrolment {
    roster: Roster,
    /// When the step that is under way ends.
    pub step_ends: Option<Instant>,
    /// As last configured. `None` until the first change.
    copies: Option<usize>,
}

impl Enrolment {
    pub fn new(ledger: Arc<Ledger>) -> Self {
        let roster = Roster { current: ledger.stores(), ledger, settling: None };
        Self { roster, step_ends: None, copies: None }
    }

    /// True if any replica may still send it reads.
    pub fn needs(&self, name: &str) -> bool {
        let others = self.roster.settling.iter().flat_map(|(_, stores)| stores);
        self.roster
            .current
            .iter()
            .chain(others)
            .any(|it| &*it.name == name && it.role != Role::Gone)
    }

    /// Moves towards `members`. One change waits for the last to settle.
    pub async fn advance(&mut self, members: &[MemberState], pool: &PoolConfig) -> Roster {
        let (now, name) = (Instant::now(), &*pool.name);
        // At a start there is no telling how far the other replicas have got.
        let settle = pool.settle().filter(|_| self.copies.is_some());
        if self.step_ends.is_some_and(|end| end <= now || settle.is_none()) {
            self.end_step(settle, name);
        }
        if self.roster.settling.is_none() {
            let wanted = self.wanted(members, pool);
            match settle {
                _ if wanted == self.roster.current => {}
                Some(settle) if !self.roster.current.is_empty() => {
                    tracing::info!(
                        pool = name,
                        "members are changing; the old ones keep their keys for now"
                    );
                    (self.roster.settling, self.step_ends) =
                        (Some((Step::First, wanted)), Some(now + settle));
                }
                _ => _ = self.adopt(wanted, name),
            }
        }
        let copies = pool.quorum().copies;
        if self.copies.replace(copies).is_some_and(|before| before < copies) {
            tracing::warn!(
                pool = name,
                "more `copies` make displaced ones count; see docs/stateful.md"
            );
        }
        let ledger = &self.roster.ledger;
        ledger.note(Change::Depth(copies));
        // A failure is logged, and fails each write until it has been mended.
        let _ = ledger.save().await;
        self.roster.clone()
    }

    fn end_step(&mut self, settle: Option<Duration>, pool: &str) {
        self.step_ends = None;
        if let Some((Step::First, new)) = self.roster.settling.take() {
            let old = self.adopt(new, pool);
            self.step_ends = settle.map(|settle| Instant::now() + settle);
            self.roster.settling = settle.map(|_| (Step::Second, old));
        }
        if self.step_ends.is_none() {
            tracing::info!(pool, "the change of members has settled");
        }
    }

    /// Gives the stores that it replaces.
    fn adopt(&mut self, stores: Vec<Store>, pool: &str) -> Vec<Store> {
        let (ledger, now): (_, HashMap<_, _>) =
            (&self.roster.ledger, stores.iter().map(|store| (&store.name, store)).collect());
        for was in &self.roster.current {
            let upstream = &*was.name;
            match now.get(&was.name) {
                None => ledger.note(Change::Cleared(was.name.clone())),
                Some(is) if is.weight != was.weight => tracing::warn!(
                    pool,
                    upstream,
                    "a new weight reorders keys, and can put an old copy first; see docs/stateful.md"
                ),
                Some(is) if (was.role, is.role) == (Role::Member, Role::Gone) => tracing::warn!(
                    pool,
                    upstream,
                    "upstream has left without draining, and its copies with it; rewrite the keys"
                ),
                Some(is) if is.role == Role::Member => {
                    ledger.note(Change::Undrained(was.name.clone()))
                }
                Some(_) => {}
            }
        }
        ledger.note(Change::Stores(stores.clone()));
        std::mem::replace(&mut self.roster.current, stores)
    }

    /// By name, but with those that have left last, the latest first.
    fn wanted(&self, members: &[MemberState], pool: &PoolConfig) -> Vec<Store> {
        let current = &self.roster.current;
        let mut known: HashMap<_, _> = current.iter().map(|store| (&store.name, store)).collect();
        let next = current.iter().map(|store| store.generation + 1).max().unwrap_or(0);
        // Otherwise a newcomer joins once it can serve, and one that never has holds nothing.
        let takes_all = current.is_empty() || pool.settle().is_some();
        let mut wanted = Vec::new();
        for member in
            members.iter().filter(|it| it.config.weight > 0.0 && it.presence != Presence::Settling)
        {
            let config = &member.config;
            let generation = match (known.remove(&config.name), member.duty) {
                (Some(store), _) => store.generation,
                (None, Duty::Serving) => next,
                (None, Duty::None) if takes_all => next,
                (None, _) => continue,
            };
            let is_leaving = config.drain || member.duty == Duty::Standby;
            wanted.push(Store {
                name: config.name.clone(),
                weight: config.weight,
                id: config.full_node().id(),
                is_unix_socket: config.address.is_unix_socket(),
                generation,
                role: if is_leaving { Role::Draining } else { Role::Member },
            });
        }
        wanted.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        let left = current.iter().filter(|store| known.contains_key(&store.name));
        wanted.extend(left.take(MAX_GONE).map(|store| Store { role: Role::Gone, ..store.clone() }));
        wanted
    }
}
