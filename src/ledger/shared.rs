//! A pool's ledger, as workers, the control task and the admin listener share it.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, Once};

use xxhash_rust::xxh3::xxh3_64;

use super::book::{Book, Knowledge};
use super::change::{Change, Condition, Record, Resource, Role, Store};
use super::journal::{self, Journal};
use crate::rt::{Throttle, lock, run_blocking};

/// Keys share these counters, so a DELETE seldom makes another key's read start again.
const DELETE_COUNTERS: usize = 1024;
/// Added to one when a DELETE begins. Its low half counts those that are under way.
const DELETE_BEGUN: u64 = 1 << 32 | 1;

#[derive(Debug)]
pub(crate) struct Ledger {
    pool: Arc<str>,
    state: Mutex<State>,
    /// Locked before `state`.
    journal: Option<Mutex<Journal>>,
    /// How many changes are on the disk.
    saved: AtomicU64,
    deletes: Box<[AtomicU64]>,
    log: Throttle,
    unsaved_warning: Once,
}

#[derive(Debug, Default)]
struct State {
    book: Book,
    unsaved: Vec<Change>,
    changes: u64,
}

/// Tells whether a key may have been in the middle of a DELETE since this was made.
pub(crate) struct DeleteWatch<'a>(&'a AtomicU64, u64);

pub(crate) struct DeleteUnderWay<'a>(&'a AtomicU64);

impl Ledger {
    pub(super) fn in_memory(pool: Arc<str>) -> Self {
        Self {
            pool,
            state: Mutex::default(),
            journal: None,
            saved: AtomicU64::new(0),
            deletes: (0..DELETE_COUNTERS).map(|_| AtomicU64::new(0)).collect(),
            log: Throttle::default(),
            unsaved_warning: Once::new(),
        }
    }

    /// May block on the disk.
    pub(super) fn open(pool: Arc<str>, path: PathBuf) -> io::Result<Self> {
        let mut book = Book::default();
        journal::read(&path, |change| _ = book.apply(change))?;
        for (resource, record) in std::mem::take(&mut book.deleting) {
            book.apply(Change::Written(resource, record));
        }
        let mut journal = Journal::at(path);
        journal.rewrite(&book.contents())?;
        let state = Mutex::new(State { book, ..State::default() });
        Ok(Self { state, journal: Some(Mutex::new(journal)), ..Self::in_memory(pool) })
    }

    pub fn knowledge(&self, resource: &Resource) -> Knowledge {
        lock(&self.state).book.knowledge(resource)
    }

    pub fn stores(&self) -> Vec<Store> {
        lock(&self.state).book.stores.clone()
    }

    pub fn is_stale(&self, name: &str) -> bool {
        lock(&self.state).book.conditions.get(name) == Some(&Condition::Stale)
    }

    pub fn stale_count(&self, name: &str) -> usize {
        lock(&self.state).book.tally(name).records
    }

    pub fn stale_resources(&self, name: &Arc<str>) -> Vec<Arc<Resource>> {
        let state = lock(&self.state);
        let named = state.book.records.iter().filter(|(_, record)| record.stale.contains(name));
        named.map(|(resource, _)| resource.clone()).collect()
    }

    /// In force at once, and on the disk after [`Self::save`].
    pub fn note(&self, change: Change) {
        self.apply(&mut lock(&self.state), change);
    }

    fn apply(&self, state: &mut State, change: Change) {
        if state.book.apply(change.clone()) && self.journal.is_some() {
            state.unsaved.push(change);
            state.changes += 1;
        }
    }

    /// An upstream that has now missed more than `limit` becomes stale as a whole.
    pub fn note_write(&self, resource: &Arc<Resource>, mut record: Record, limit: usize) {
        let state = &mut *lock(&self.state);
        record.stale.retain(|name| state.book.conditions.get(name) != Some(&Condition::Stale));
        let record = Arc::new(record);
        self.apply(state, Change::Written(resource.clone(), record.clone()));
        for name in &record.stale {
            let is_gone = |state: &State| {
                state.book.stores.iter().any(|it| it.name == *name && it.role == Role::Gone)
            };
            let (pool, upstream) = (&*self.pool, &**name);
            if state.book.tally(name).units > limit {
                self.apply(state, Change::Condition(name.clone(), Condition::Stale));
                if !is_gone(state) {
                    tracing::error!(
                        pool,
                        upstream,
                        "upstream has missed more than max_stale_keys, and is not used until it is \
                         emptied and cleared"
                    );
                }
            } else if self.journal.is_none()
                && !self.unsaved_warning.is_completed()
                && !is_gone(state)
            {
                self.unsaved_warning.call_once(|| {
                    tracing::warn!(
                        pool,
                        upstream,
                        "a copy is stale, and without state_dir a restart forgets that"
                    );
                });
            }
        }
    }

    /// Returns once all that has been noted is on the disk. Those that wait share one write.
    pub async fn save(self: &Arc<Self>) -> io::Result<()> {
        let wanted = lock(&self.state).changes;
        if self.saved.load(SeqCst) >= wanted {
            return Ok(());
        }
        let ledger = self.clone();
        run_blocking(move || ledger.save_up_to(wanted)).await
    }

    pub(super) fn save_up_to(&self, wanted: u64) -> io::Result<()> {
        let Some(mut journal) = self.journal.as_ref().map(lock) else { return Ok(()) };
        if self.saved.load(SeqCst) >= wanted {
            return Ok(());
        }
        let mut state = lock(&self.state);
        let (unsaved, changes) = (std::mem::take(&mut state.unsaved), state.changes);
        let is_due = journal.is_due_for_rewriting(state.book.records.len());
        let contents = is_due.then(|| state.book.contents());
        drop(state);
        let written = match contents {
            Some(contents) => journal.rewrite(&contents),
            None => journal.append(&unsaved),
        };
        match &written {
            Ok(()) => self.saved.store(changes, SeqCst),
            Err(error) => {
                if let Some(count) = self.log.admit() {
                    let (pool, file) = (&*self.pool, journal.path().to_string_lossy());
                    tracing::error!(pool, file = &*file, %error, count, "cannot save the stale copies");
                }
            }
        }
        written
    }

    fn deletes_of(&self, key: &[u8]) -> &AtomicU64 {
        &self.deletes[xxh3_64(key) as usize % DELETE_COUNTERS]
    }

    pub fn begin_delete(&self, key: &[u8]) -> DeleteUnderWay<'_> {
        let counter = self.deletes_of(key);
        counter.fetch_add(DELETE_BEGUN, SeqCst);
        DeleteUnderWay(counter)
    }

    /// Must come before the read takes its [`Knowledge`].
    pub fn watch_deletes(&self, key: &[u8]) -> DeleteWatch<'_> {
        let counter = self.deletes_of(key);
        DeleteWatch(counter, counter.load(SeqCst))
    }
}

impl DeleteWatch<'_> {
    pub fn saw_any(&self) -> bool {
        self.1 as u32 > 0 || self.0.load(SeqCst) != self.1
    }
}

impl Drop for DeleteUnderWay<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}
