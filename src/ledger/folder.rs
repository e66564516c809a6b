//! `state_dir`, and each stateful pool's ledger in it.

use std::collections::HashMap;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use rustix::fs::{Access, AtFlags, CWD};
use xxhash_rust::xxh3::xxh3_64;

use super::journal;
use super::shared::Ledger;

const NOT_IN_FILE_NAME: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
const MAX_STEM_BYTES: usize = 200;

/// Locked, since two processes would each undo what the other had written.
struct StateDir {
    path: PathBuf,
    _lock: File,
}

/// By pool.
#[derive(Clone, Default)]
pub(crate) struct Ledgers {
    folder: Option<Arc<StateDir>>,
    open: HashMap<Arc<str>, Arc<Ledger>>,
}

fn about(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("state_dir: {path:?}: {error}"))
}

fn file_of(folder: &Path, pool: &str) -> PathBuf {
    let mut stem = utf8_percent_encode(pool, NOT_IN_FILE_NAME).to_string();
    if stem.len() > MAX_STEM_BYTES {
        stem = format!("{}~{:016x}", &stem[..MAX_STEM_BYTES], xxh3_64(pool.as_bytes()));
    }
    folder.join(stem + ".stale")
}

impl Ledgers {
    /// May block on the disk.
    pub fn new(folder: Option<&Path>) -> io::Result<Self> {
        let lock = |path: &Path| {
            fs::create_dir_all(path)?;
            let lock = File::open(path)?;
            lock.try_lock().map_err(|error| match error {
                TryLockError::WouldBlock => io::Error::other("another ringway is using it"),
                TryLockError::Error(error) => error,
            })?;
            Ok(Arc::new(StateDir { path: path.to_owned(), _lock: lock }))
        };
        let folder = folder.map(|path| lock(path).map_err(about(path))).transpose()?;
        Ok(Self { folder, open: HashMap::new() })
    }

    /// Those of these pools, using again whichever are open. May block on the disk.
    pub fn for_pools<'a>(&self, pools: impl Iterator<Item = &'a Arc<str>>) -> io::Result<Self> {
        let mut open = HashMap::new();
        for pool in pools {
            let ledger = match (self.open.get(pool), &self.folder) {
                (Some(ledger), _) => ledger.clone(),
                (None, None) => Arc::new(Ledger::in_memory(pool.clone())),
                (None, Some(folder)) => {
                    let file = file_of(&folder.path, pool);
                    Arc::new(Ledger::open(pool.clone(), file.clone()).map_err(about(&file))?)
                }
            };
            open.insert(pool.clone(), ledger);
        }
        Ok(Self { folder: self.folder.clone(), open })
    }

    pub fn of(&self, pool: &str) -> Option<&Arc<Ledger>> {
        self.open.get(pool)
    }
}

/// Fails where a start would, unless for another process's lock. Changes nothing.
pub(crate) fn check_state_dir<'a>(
    folder: &Path,
    pools: impl Iterator<Item = &'a Arc<str>>,
) -> io::Result<()> {
    let existing = folder.ancestors().find(|it| it.exists()).unwrap_or(Path::new("."));
    if !existing.is_dir() {
        return Err(about(existing)(io::ErrorKind::NotADirectory.into()));
    }
    rustix::fs::accessat(CWD, existing, Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS)
        .map_err(|error| about(existing)(error.into()))?;
    for file in pools.map(|pool| file_of(folder, pool)) {
        journal::read(&file, drop).map_err(about(&file))?;
    }
    Ok(())
}
