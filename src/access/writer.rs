//! The thread that writes the access log.

use std::fs::File;
use std::io::Write;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use super::entry::Entry;
use crate::rt::{Throttle, lock};

const BATCH: usize = 512;
/// Resting after a short batch spares each request the cost of waking this thread.
const REST: Duration = Duration::from_millis(10);

#[derive(Debug, Default)]
pub(super) struct Shared {
    /// Where the writer is to go next.
    pub next: Mutex<Option<File>>,
    /// Queued, or taken and not yet written.
    pub pending: AtomicU64,
    pub dropped: AtomicU64,
}

pub(super) fn run(entries: &Receiver<Box<Entry>>, shared: &Shared) {
    let (mut file, mut text, log): (Option<File>, _, _) = (None, Vec::new(), Throttle::default());
    // A failed write may have left half a line.
    let mut is_torn = false;
    while let Ok(first) = entries.recv() {
        text.clear();
        text.extend(is_torn.then_some(b'\n'));
        let mut lines = 0;
        for entry in [first].into_iter().chain(entries.try_iter()).take(BATCH) {
            // Writing plain fields to a Vec cannot fail.
            let _ = serde_json::to_writer(&mut text, &entry);
            text.push(b'\n');
            lines += 1;
        }
        file = lock(&shared.next).take().or(file);
        let failure = file.as_mut().and_then(|file| file.write_all(&text).err());
        is_torn = failure.is_some();
        if let Some(error) = failure {
            shared.dropped.fetch_add(lines, Relaxed);
            if let Some(count) = log.admit() {
                tracing::warn!(%error, count, "cannot write the access log");
            }
        }
        shared.pending.fetch_sub(lines, Relaxed);
        if lines < BATCH as u64 {
            std::thread::sleep(REST);
        }
    }
}
