//! Noticing that the config, or a file that it names, has changed.
//!
//! It looks at each path again and again. An inotify watch would die with a replaced file, and
//! miss the symlink swap by which Kubernetes updates a ConfigMap.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::events::{Handle, Trigger};
use super::writers::Writers;
use crate::config::Files;

const POLL: Duration = Duration::from_millis(200);
/// How long a file must stand still to count as finished.
const SETTLE: Duration = Duration::from_millis(600);
/// The same for a file that its writer has not closed, and may never.
const SETTLE_OPEN: Duration = Duration::from_secs(10);

/// Differs whenever the contents may.
#[derive(PartialEq)]
struct Stamp(u64, u64, u64, (i64, i64), (i64, i64));

fn stamp(path: &Path) -> Option<Stamp> {
    let file = std::fs::metadata(path).ok()?;
    let (modified, changed) =
        ((file.mtime(), file.mtime_nsec()), (file.ctime(), file.ctime_nsec()));
    Some(Stamp(file.dev(), file.ino(), file.size(), modified, changed))
}

pub(super) async fn run(files: watch::Receiver<Files>, control: Handle) {
    let mut writers = Writers::new();
    // Starting empty makes the first look count as a change, which covers the time since loading.
    let mut stamps: Vec<Option<Stamp>> = Vec::new();
    let mut changed_at = None;
    loop {
        let paths: Vec<PathBuf> = files.borrow().paths.clone();

        let settle = if writers.any_open(&paths) { SETTLE_OPEN } else { SETTLE };
        let current: Vec<_> = paths.iter().map(|path| stamp(path)).collect();
        if current != stamps {
            (stamps, changed_at) = (current, Some(Instant::now()));
        } else if changed_at.take_if(|at| at.elapsed() >= settle).is_some() {
            control.request_reload(Trigger::FileChanged).await;
        }
        sleep(POLL).await;
    }
}
