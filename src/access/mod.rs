//! The access log. Requests queue entries, and a thread of its own formats and writes them.

mod entry;
mod writer;

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rustix::fs::{Access, AtFlags, CWD, OFlags, fcntl_getfl, fcntl_setfl};

pub(crate) use self::entry::Entry;
use self::writer::Shared;
use crate::config::LogTarget;
use crate::rt::lock;

/// Entries are at most about 3 KB, and a busy proxy makes this many in a tenth of a second.
const QUEUE: usize = 16_384;
const FLUSH_WAIT: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(crate) struct AccessLog {
    /// Made, with the thread, when there is first somewhere to write.
    queue: OnceLock<SyncSender<Box<Entry>>>,
    shared: Arc<Shared>,
}

impl AccessLog {
    /// Opens `target` afresh and writes there from now on. May block on the disk.
    pub fn open(&self, target: &LogTarget) -> io::Result<()> {
        let file = open(target).map_err(|error| cannot_open(target, &error))?;
        *lock(&self.shared.next) = Some(file);
        if self.queue.get().is_none() {
            let (sender, entries) = mpsc::sync_channel(QUEUE);
            let shared = self.shared.clone();
            std::thread::Builder::new()
                .name("ringway-log".into())
                .spawn(move || writer::run(&entries, &shared))?;
            let _ = self.queue.set(sender);
        }
        Ok(())
    }

    /// Never waits: with the queue full, the entry is dropped and counted.
    pub fn submit(&self, entry: Box<Entry>) {
        self.shared.pending.fetch_add(1, Relaxed);
        if self.queue.get().is_none_or(|queue| queue.try_send(entry).is_err()) {
            self.shared.pending.fetch_sub(1, Relaxed);
            self.shared.dropped.fetch_add(1, Relaxed);
        }
    }

    pub fn dropped(&self) -> u64 {
        self.shared.dropped.load(Relaxed)
    }

    /// Blocks until what is queued has been written, unless the disk is stuck.
    pub fn flush(&self) {
        let deadline = Instant::now() + FLUSH_WAIT;
        while self.shared.pending.load(Relaxed) > 0 && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

/// Fails if [`AccessLog::open`] would, and makes no file.
pub(crate) fn check(target: &LogTarget) -> io::Result<()> {
    let LogTarget::File(path) = target else { return Ok(()) };
    let may =
        |path, what| rustix::fs::accessat(CWD, path, what, AtFlags::EACCESS).map_err(Into::into);
    let outcome = match std::fs::metadata(path) {
        // A pipe's reader would take our closing it for the end.
        Ok(file) if file.file_type().is_fifo() => may(path.as_path(), Access::WRITE_OK),
        Ok(_) => open(target).map(drop),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let is_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
            let folder =
                path.parent().map(|folder| if folder == "" { Path::new(".") } else { folder });
            folder
                .filter(|_| !is_folder)
                .map_or(Err(error), |it| may(it, Access::WRITE_OK | Access::EXEC_OK))
        }
        Err(error) => Err(error),
    };
    outcome.map_err(|error| cannot_open(target, &error))
}

fn cannot_open(target: &LogTarget, error: &io::Error) -> io::Error {
    io::Error::other(format!("cannot open {target}: {error}"))
}

fn open(target: &LogTarget) -> io::Result<File> {
    match target {
        LogTarget::Stdout => Ok(io::stdout().as_fd().try_clone_to_owned()?.into()),
        LogTarget::File(path) => {
            // A pipe that nobody reads is then an error, not a wait for ever.
            let flags = OFlags::NONBLOCK.bits() as i32;
            let file = File::options()
                .create(true)
                .append(true)
                .mode(0o640)
                .custom_flags(flags)
                .open(path)?;
            fcntl_setfl(&file, fcntl_getfl(&file)? - OFlags::NONBLOCK)?;
            Ok(file)
        }
    }
}
