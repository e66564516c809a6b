//! Reading the files that make up a config, and remembering which they were.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_128_with_seed;

/// Room for 100,000 upstreams with names and weights.
const MAX_FILE_BYTES: u64 = 8 << 20;
/// Each is looked at several times a second.
const MAX_READS: usize = 10_000;

/// The files that one load read or failed to read, so that they can be watched.
#[derive(Clone, Debug, Default)]
pub(crate) struct Files {
    pub paths: Vec<PathBuf>,
    /// Equal for two loads that read the same bytes.
    pub digest: u128,
    reads: usize,
    takes_pipe: bool,
}

impl Files {
    /// For a first load, whose config may come from standard input.
    pub fn taking_a_pipe() -> Self {
        Self { takes_pipe: true, ..Self::default() }
    }
    pub fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        self.reads += 1;
        if self.reads > MAX_READS {
            return Err(io::Error::other(format!("a config may name at most {MAX_READS} files")));
        }
        if !self.paths.iter().any(|known| known == path) {
            self.paths.push(path.to_owned());
        }
        // Reading a pipe could wait for ever, and a second time gives nothing.
        let may_be_pipe = self.takes_pipe && self.reads == 1;
        if !may_be_pipe && !std::fs::metadata(path)?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let bytes = read_bounded(path)?;
        self.digest = self.digest.rotate_left(1) ^ xxh3_128_with_seed(&bytes, self.digest as u64);
        Ok(bytes)
    }
}

fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("it is larger than {} MiB", MAX_FILE_BYTES >> 20)));
    }
    Ok(bytes)
}
