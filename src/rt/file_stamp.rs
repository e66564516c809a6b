//! Telling that a file has changed without reading it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Differs whenever the contents may.
#[derive(PartialEq)]
pub(crate) struct FileStamp(u64, u64, u64, (i64, i64), (i64, i64));

impl FileStamp {
    pub fn of(path: impl AsRef<Path>) -> Option<Self> {
        let file = std::fs::metadata(path).ok()?;
        let (modified, changed) =
            ((file.mtime(), file.mtime_nsec()), (file.ctime(), file.ctime_nsec()));
        Some(Self(file.dev(), file.ino(), file.size(), modified, changed))
    }
}
