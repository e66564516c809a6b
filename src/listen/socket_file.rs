//! The file of a Unix socket, which the system neither replaces nor removes.

use std::fs::{self, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use socket2::{Domain, SockAddr, Socket, Type};

use crate::config::Mode;

/// One that this process made. It is removed on drop, unless something else has taken its place.
pub(super) struct SocketFile {
    path: PathBuf,
    made: Metadata,
}

fn is_same(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}

/// Such as `/run` and `/var/run`.
pub(super) fn lead_to_one_file(one: &Path, other: &Path) -> bool {
    one == other
        || matches!((fs::metadata(one), fs::metadata(other)), (Ok(a), Ok(b)) if is_same(&a, &b))
}

impl SocketFile {
    pub fn own(path: &Path) -> io::Result<Self> {
        Ok(Self { path: path.to_owned(), made: fs::metadata(path)? })
    }

    pub fn is_at(&self, path: &Path) -> bool {
        fs::metadata(path).is_ok_and(|found| is_same(&found, &self.made))
    }

    /// `None` is what the umask gave it.
    pub fn set_mode(&self, mode: Option<Mode>) -> io::Result<()> {
        let given = mode.map(|Mode(bits)| Permissions::from_mode(bits));
        fs::set_permissions(&self.path, given.unwrap_or(self.made.permissions()))
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.is_at(&self.path) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Whether a socket could be made there, as far as can be told without trying.
pub(crate) fn check_path(path: &Path) -> io::Result<()> {
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    match fs::symlink_metadata(path) {
        Ok(found) if !found.file_type().is_socket() => {
            Err(io::Error::new(io::ErrorKind::AlreadyExists, "a file that is no socket is there"))
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound && !folder.is_dir() => {
            Err(io::Error::new(error.kind(), format!("there is no folder {folder:?}")))
        }
        _ => Ok(()),
    }
}

/// Removes a socket that nothing listens on, as a crash leaves.
pub(super) fn clear_path(path: &Path) -> io::Result<()> {
    check_path(path)?;
    let probe = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    probe.set_nonblocking(true)?;
    match probe.connect(&SockAddr::unix(path)?) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path),
        _ => Ok(()),
    }
}
