//! A ledger's file: a header line, and then a line for each change, as a CRC-32 and JSON.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::change::Change;

const HEADER: &str = "ringway stale copies, version ";
const VERSION: &str = "1";
/// It is written anew once it has this many more lines than twice what it needs.
const SPARE_LINES: usize = 10_000;

#[derive(Debug)]
pub(super) struct Journal {
    path: PathBuf,
    /// `None` while the file may end in half a line.
    file: Option<File>,
    lines: usize,
}

/// A last line that is cut short was never acknowledged, and is left out. Any other damage is an
/// error, since serving without the record could give old values.
pub(super) fn read(path: &Path, mut apply: impl FnMut(Change)) -> io::Result<()> {
    let mut file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        file => BufReader::new(file?),
    };
    let (mut line, mut number) = (Vec::new(), 1);
    file.read_until(b'\n', &mut line)?;
    match String::from_utf8_lossy(&line).trim_end().strip_prefix(HEADER) {
        Some(VERSION) => {}
        Some(other) => {
            let why =
                format!("it has version {other:?} of the format, and this release reads {VERSION}");
            return Err(io::Error::other(why));
        }
        None => return Err(damaged(number)),
    }
    loop {
        line.clear();
        number += 1;
        file.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Ok(());
        }
        apply(decode(line.trim_ascii_end()).ok_or_else(|| damaged(number))?);
    }
}

fn damaged(line: usize) -> io::Error {
    io::Error::other(format!(
        "line {line} is damaged; restore the file, or remove it and accept that any copy may be stale"
    ))
}

fn decode(line: &[u8]) -> Option<Change> {
    let (checksum, json) = str::from_utf8(line).ok()?.split_once(' ')?;
    let is_whole = u32::from_str_radix(checksum, 16) == Ok(crc32fast::hash(json.as_bytes()));
    serde_json::from_str(json).ok().filter(|_| is_whole)
}

fn write_all(file: &File, changes: &[Change]) -> io::Result<()> {
    let mut out = BufWriter::new(file);
    for change in changes {
        let json = serde_json::to_string(change)?;
        writeln!(out, "{:08x} {json}", crc32fast::hash(json.as_bytes()))?;
    }
    out.flush()?;
    file.sync_data()
}

impl Journal {
    pub fn at(path: PathBuf) -> Self {
        Self { path, file: None, lines: 0 }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// `needed` is how many lines it would have afterwards.
    pub fn is_due_for_rewriting(&self, needed: usize) -> bool {
        self.file.is_none() || self.lines > 2 * needed + SPARE_LINES
    }

    /// Returns once they are on the disk.
    pub fn append(&mut self, changes: &[Change]) -> io::Result<()> {
        let file = self.file.take().ok_or(io::ErrorKind::NotFound)?;
        write_all(&file, changes)?;
        (self.file, self.lines) = (Some(file), self.lines + changes.len());
        Ok(())
    }

    /// A crash leaves either the old file or the new.
    pub fn rewrite(&mut self, contents: &[Change]) -> io::Result<()> {
        self.file = None;
        let draft = self.path.with_extension("new");
        // Keys can be credentials.
        let mut file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        writeln!(file, "{HEADER}{VERSION}")?;
        write_all(&file, contents)?;
        fs::rename(&draft, &self.path)?;
        File::open(self.path.parent().unwrap_or(Path::new(".")))?.sync_all()?;
        (self.file, self.lines) = (Some(file), contents.len());
        Ok(())
    }
}
