//! Each key's order among a pool's stores.

use std::collections::HashMap;
use std::sync::Arc;

use crate::ledger::{Ledger, Role, Store};
use crate::ring::{KeyHash, Node, Ring, RingError, Scheme, Walk};

/// A pool's stores, as the control task gives them.
#[derive(Clone, Debug)]
pub(crate) struct Roster {
    pub ledger: Arc<Ledger>,
    pub current: Vec<Store>,
    /// While a change of members settles: the stores that other replicas may be going by.
    pub settling: Option<(Step, Vec<Store>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// The others are the new stores, which must keep no value that a write here has passed by.
    First,
    /// The others are the old stores, which still get every write.
    Second,
}

/// One of the pool's members, in their order.
pub(crate) struct Listed<'a> {
    pub node: &'a Node,
    pub can_serve: bool,
}

#[derive(Debug)]
pub(crate) struct Custody {
    pub ledger: Arc<Ledger>,
    pub(super) current: Layout,
    pub(super) settling: Option<(Step, Layout)>,
}

#[derive(Debug)]
pub(super) struct Layout {
    /// For each node of the rings, the members first. `None` has never been given keys.
    stores: Vec<Option<(Store, Option<usize>)>>,
    everyone: Arc<Ring>,
    /// Of only those whose role is `Member`, if there are others.
    members: Option<Arc<Ring>>,
    oldest: u64,
}

/// A store in one key's order.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub name: &'a Arc<str>,
    /// Its index in the pool, if it can be asked.
    pub member: Option<usize>,
    pub role: Role,
    /// How far down this order it stood when it joined, which is as high as it has ever been.
    pub rank: usize,
    /// No store has been in the pool for longer.
    pub is_oldest: bool,
}

impl Custody {
    /// `built` are rings to use again if they fit. Slow for a large pool.
    pub fn new(
        roster: Roster,
        listed: &[Listed<'_>],
        scheme: Scheme,
        built: &[&Arc<Ring>],
    ) -> Result<Self, RingError> {
        let layout = |stores: &[Store]| {
            // Those that have left may not fit the scheme or the ids that the pool has now.
            Layout::new(stores, listed, scheme, built).or_else(|_| {
                let is_listed = |it: &&Store| listed.iter().any(|own| own.node.name() == &*it.name);
                let staying = stores.iter().filter(|it| it.role != Role::Gone).filter(is_listed);
                Layout::new(&staying.cloned().collect::<Vec<_>>(), listed, scheme, built)
            })
        };
        let settling = match &roster.settling {
            Some((step, stores)) => Some((*step, layout(stores)?)),
            None => None,
        };
        Ok(Self { ledger: roster.ledger, current: layout(&roster.current)?, settling })
    }

    pub fn rings(&self) -> impl Iterator<Item = &Arc<Ring>> {
        let layouts = [&self.current].into_iter().chain(self.settling.iter().map(|(_, it)| it));
        layouts.flat_map(|layout| layout.members.iter().chain([&layout.everyone]))
    }

    pub fn step(&self) -> Option<Step> {
        self.settling.as_ref().map(|(step, _)| *step)
    }
}

impl Layout {
    fn new(
        stores: &[Store],
        listed: &[Listed<'_>],
        scheme: Scheme,
        built: &[&Arc<Ring>],
    ) -> Result<Self, RingError> {
        let mut unlisted: HashMap<&str, &Store> = stores.iter().map(|it| (&*it.name, it)).collect();
        let (mut nodes, mut placed) = (Vec::new(), Vec::new());
        for (index, Listed { node, can_serve }) in listed.iter().enumerate() {
            let store = unlisted.remove(node.name());
            nodes.push(node.with_weight(store.map_or(0.0, |store| store.weight)));
            placed.push(store.map(|store| (store.clone(), can_serve.then_some(index))));
        }
        for store in stores.iter().filter(|store| unlisted.contains_key(&*store.name)) {
            let node = Node::new(store.name.clone(), store.weight).unlisted();
            let node = store.id.into_iter().fold(node, Node::with_id);
            nodes.push(if store.is_unix_socket { node.on_unix_socket() } else { node });
            placed.push(Some((store.clone(), None)));
        }
        let as_member = |(node, store): (&Node, &Option<(Store, _)>)| match store {
            Some((store, _)) if store.role != Role::Member => node.with_weight(0.0),
            _ => node.clone(),
        };
        let member_nodes: Vec<Node> = nodes.iter().zip(&placed).map(as_member).collect();
        let has_others = member_nodes != nodes;
        Ok(Self {
            members: has_others.then(|| Ring::reuse(built, scheme, member_nodes)).transpose()?,
            everyone: Ring::reuse(built, scheme, nodes)?,
            oldest: stores.iter().map(|store| store.generation).min().unwrap_or(0),
            stores: placed,
        })
    }

    pub fn order(&self, key: &KeyHash) -> impl Iterator<Item = Place<'_>> {
        // Under some schemes the others change the members' own order, which has to be kept.
        let mut members = self.members.as_ref().map(|ring| Walk::new(ring, key.clone()));
        let mut generations = Vec::new();
        Walk::new(&self.everyone, key.clone()).filter_map(move |mut index| {
            if let (Some(members), Some((Store { role: Role::Member, .. }, _))) =
                (&mut members, &self.stores[index])
            {
                index = members.next()?;
            }
            let (Store { name, generation, role, .. }, member) = self.stores[index].as_ref()?;
            let rank = generations.partition_point(|earlier| earlier <= generation);
            generations.insert(rank, *generation);
            let member = member.filter(|_| *role != Role::Gone);
            Some(Place { name, member, role: *role, rank, is_oldest: *generation == self.oldest })
        })
    }
}
