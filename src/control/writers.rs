//! Which files have been written to and not yet closed.

#[cfg(target_os = "linux")]
pub(super) use self::linux::Writers;

#[cfg(not(target_os = "linux"))]
pub(super) struct Writers;

/// Elsewhere, a file only has to stand still.
#[cfg(not(target_os = "linux"))]
impl Writers {
    pub fn new() -> Self {
        Self
    }

    pub fn any_open(&mut self, _: &[std::path::PathBuf]) -> bool {
        false
    }
}

#[cfg(target_os = "linux")]
mod linux {
    use std::collections::HashMap;
    use std::ffi::{OsStr, OsString};
    use std::mem::MaybeUninit;
    use std::os::fd::OwnedFd;
    use std::os::unix::ffi::OsStrExt;
    use std::path::PathBuf;

    use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

    /// As many as the kernel queues by default.
    const EVENTS_A_LOOK: usize = 16_384;

    pub struct Writers {
        /// Without inotify, a file only has to stand still.
        inotify: Option<OwnedFd>,
        /// By the watch on its folder and its name, whether each file is being written.
        writing: HashMap<(i32, OsString), bool>,
    }

    impl Writers {
        pub fn new() -> Self {
            let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
            Self { inotify, writing: HashMap::new() }
        }

        pub fn any_open(&mut self, paths: &[PathBuf]) -> bool {
            let Some(fd) = &self.inotify else { return false };
            let events = WatchFlags::MODIFY
                | WatchFlags::CLOSE_WRITE
                | WatchFlags::MOVED_TO
                | WatchFlags::DELETE;
            let watch = |path: &PathBuf| {
                let real =
                    std::fs::canonicalize(path).or_else(|_| std::path::absolute(path)).ok()?;
                let folder = inotify::add_watch(fd, real.parent()?, events).ok()?;
                let file = (folder, real.file_name()?.to_owned());
                let writing = self.writing.get(&file) == Some(&true);
                Some((file, writing))
            };
            let current: HashMap<_, _> = paths.iter().filter_map(watch).collect();
            for (folder, _) in self.writing.keys() {
                if !current.keys().any(|(kept, _)| kept == folder) {
                    let _ = inotify::remove_watch(fd, *folder);
                }
            }
            self.writing = current;

            let mut buffer = [MaybeUninit::uninit(); 4096];
            let mut reader = inotify::Reader::new(fd, &mut buffer);
            for _ in 0..EVENTS_A_LOOK {
                let Ok(event) = reader.next() else { break };
                let name = OsStr::from_bytes(event.file_name().unwrap_or_default().to_bytes());
                if let Some(writing) = self.writing.get_mut(&(event.wd(), name.to_owned())) {
                    *writing = event.events().contains(ReadFlags::MODIFY);
                }
            }
            self.writing.values().any(|&writing| writing)
        }
    }
}
