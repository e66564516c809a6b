//! Noticing that the config, or a file that it names, has changed.
//!
//! It looks at each path again and again. An inotify watch would die with a replaced file, and
//! miss the symlink swap by which Kubernetes updates a ConfigMap.

use std::path::PathBuf;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::events::{Handle, Trigger};
use super::writers::Writers;
use crate::config::Files;
use crate::rt::FileStamp;

const POLL: Duration = Duration::from_millis(200);
/// How long a file must stand still to count as finished.
const SETTLE: Duration = Duration::from_millis(600);
/// The same for a file that its writer has not closed, and may never.
const SETTLE_OPEN: Duration = Duration::from_secs(10);

pub(super) async fn run(files: watch::Receiver<Files>, control: Handle) {
    let mut writers = Writers::new();
    // Starting empty makes the first look count as a change, which covers the time since loading.
    let mut stamps: Vec<Option<FileStamp>> = Vec::new();
    let mut changed_at = None;
    loop {
        let paths: Vec<PathBuf> = files.borrow().paths.clone();

        let settle = if writers.any_open(&paths) { SETTLE_OPEN } else { SETTLE };
        let current: Vec<_> = paths.iter().map(FileStamp::of).collect();
        if current != stamps {
            (stamps, changed_at) = (current, Some(Instant::now()));
        } else if changed_at.take_if(|at| at.elapsed() >= settle).is_some() {
            control.request_reload(Trigger::FileChanged).await;
        }
        sleep(POLL).await;
    }
}
