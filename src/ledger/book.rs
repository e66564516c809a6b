//! A ledger's contents in memory.

use std::collections::HashMap;
use std::sync::Arc;

use super::change::{Change, Condition, Record, Resource, Store};

/// A key and its path count once more against `max_stale_keys` for each so many bytes.
const UNIT_BYTES: usize = 512;
/// Freeing more records than this would hold up the pool's requests, which wait for the book.
const FREED_AT_ONCE: usize = 1000;

#[derive(Debug, Default)]
pub(super) struct Book {
    pub stores: Vec<Store>,
    pub records: HashMap<Arc<Resource>, Arc<Record>>,
    pub deleting: HashMap<Arc<Resource>, Arc<Record>>,
    pub conditions: Arc<HashMap<Arc<str>, Condition>>,
    pub depth: usize,
    tallies: HashMap<Arc<str>, Tally>,
}

/// Of the records that name one upstream.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub records: usize,
    pub units: usize,
}

/// What bears on one resource, at one moment.
pub(crate) struct Knowledge {
    pub record: Option<Arc<Record>>,
    pub depth: usize,
    conditions: Arc<HashMap<Arc<str>, Condition>>,
}

impl Knowledge {
    pub fn has_missed(&self, name: &Arc<str>) -> bool {
        self.record.as_ref().is_some_and(|record| record.stale.contains(name))
    }

    pub fn is_in(&self, condition: Condition, name: &str) -> bool {
        self.conditions.get(name) == Some(&condition)
    }
}

impl Book {
    pub fn knowledge(&self, resource: &Resource) -> Knowledge {
        let record = self.records.get(resource).cloned();
        Knowledge { record, depth: self.depth, conditions: self.conditions.clone() }
    }

    pub fn tally(&self, name: &str) -> Tally {
        self.tallies.get(name).copied().unwrap_or_default()
    }

    /// False if it changes nothing.
    pub fn apply(&mut self, change: Change) -> bool {
        match change {
            Change::Stores(stores) => std::mem::replace(&mut self.stores, stores) != self.stores,
            Change::Depth(depth) => {
                let is_deeper = depth > self.depth;
                self.depth = self.depth.max(depth);
                is_deeper
            }
            Change::Written(resource, record) => {
                self.deleting.remove(&resource).is_some() | self.set_record(resource, record)
            }
            Change::Deleting(resource, record) => {
                self.deleting.insert(resource, record);
                true
            }
            Change::Condition(name, condition) => {
                if self
                    .conditions
                    .get(&name)
                    .is_some_and(|&it| it == condition || it == Condition::Stale)
                {
                    return false;
                }
                if condition == Condition::Stale {
                    self.drop_records_of(&name);
                }
                Arc::make_mut(&mut self.conditions).insert(name, condition);
                true
            }
            Change::Cleared(name) => {
                self.drop_records_of(&name)
                    | Arc::make_mut(&mut self.conditions).remove(&name).is_some()
            }
            Change::Undrained(name) => {
                self.conditions.get(&name) == Some(&Condition::Outranked)
                    && Arc::make_mut(&mut self.conditions).remove(&name).is_some()
            }
        }
    }

    fn set_record(&mut self, resource: Arc<Resource>, record: Arc<Record>) -> bool {
        let units = 1 + (resource.key.len() + resource.path.len()) / UNIT_BYTES;
        let old = self.records.remove(&resource);
        for name in old.iter().flat_map(|old| &old.stale) {
            let tally = self.tallies.entry(name.clone()).or_default();
            (tally.records, tally.units) = (tally.records - 1, tally.units - units);
            if tally.records == 0 {
                self.tallies.remove(name);
            }
        }
        if record.stale.is_empty() {
            return old.is_some();
        }
        for name in &record.stale {
            let tally = self.tallies.entry(name.clone()).or_default();
            (tally.records, tally.units) = (tally.records + 1, tally.units + units);
        }
        self.records.insert(resource, record.clone());
        old != Some(record)
    }

    fn drop_records_of(&mut self, name: &Arc<str>) -> bool {
        if self.tallies.remove(name).is_none() {
            return false;
        }
        if self.tallies.is_empty() && self.records.len() > FREED_AT_ONCE {
            // If no thread can be had, they are freed here.
            let records = std::mem::take(&mut self.records);
            let _ = std::thread::Builder::new().spawn(move || drop(records));
            return true;
        }
        self.records.retain(|_, record| {
            if record.stale.contains(name) {
                Arc::make_mut(record).stale.retain(|other| other != name);
            }
            !record.stale.is_empty()
        });
        self.records.shrink_to_fit();
        true
    }

    /// The changes that make an empty book this one.
    pub fn contents(&self) -> Vec<Change> {
        let mut changes = vec![Change::Stores(self.stores.clone()), Change::Depth(self.depth)];
        changes
            .extend(self.conditions.iter().map(|(name, &it)| Change::Condition(name.clone(), it)));
        changes.extend(self.records.iter().map(|(of, it)| Change::Written(of.clone(), it.clone())));
        changes
            .extend(self.deleting.iter().map(|(of, it)| Change::Deleting(of.clone(), it.clone())));
        changes
    }
}
