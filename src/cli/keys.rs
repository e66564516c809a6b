//! Keys read a line at a time, and written back beside their upstreams.

use std::io::{self, BufRead, BufReader, Read, Write};

use encoding_rs_io::DecodeReaderBytesBuilder;

/// More than any request's head can hold, so a longer line means that the file is something else.
const MAX_KEY_BYTES: u64 = 1 << 20;

/// Takes LF or CRLF, and UTF-8 or UTF-16 with a byte-order mark. Without one, bytes pass as they are.
pub(super) struct Keys<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    line: Vec<u8>,
    number: u64,
}

impl<'a> Keys<'a> {
    pub fn new(input: impl Read + 'a) -> Self {
        let decoded =
            DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input);
        Self {
            input: BufReader::with_capacity(64 << 10, Box::new(decoded)),
            line: Vec::new(),
            number: 0,
        }
    }

    /// True if the next key may have to be waited for.
    pub fn has_run_dry(&self) -> bool {
        self.input.buffer().is_empty()
    }

    /// Empty lines are passed over, since an empty value is no key.
    pub fn next(&mut self) -> io::Result<Option<&[u8]>> {
        loop {
            self.line.clear();
            self.number += 1;
            let read = self.input.by_ref().take(MAX_KEY_BYTES).read_until(b'\n', &mut self.line)?;
            self.line.pop_if(|byte| *byte == b'\n');
            self.line.pop_if(|byte| *byte == b'\r');
            let fault = match read as u64 {
                0 => return Ok(None),
                MAX_KEY_BYTES => "is longer than 1 MiB; give one key a line",
                _ if self.line.contains(&0) => "has a zero byte; save the keys as UTF-8",
                _ if self.line.contains(&b'\r') => {
                    "has a carriage return inside it; end lines with LF or CRLF"
                }
                _ if self.line.is_empty() => continue,
                _ => return Ok(Some(&self.line)),
            };
            return Err(io::Error::other(format!("line {} of the keys {fault}", self.number)));
        }
    }
}

/// A key and names, separated by tabs. `-` stands for no upstream.
pub(super) fn write_row(
    out: &mut impl Write,
    key: &[u8],
    names: &[Option<&str>],
) -> io::Result<()> {
    for run in key.split_inclusive(u8::is_ascii_control) {
        match run.split_last() {
            Some((last, text)) if last.is_ascii_control() => {
                out.write_all(text)?;
                write!(out, "{}", last.escape_ascii())?;
            }
            _ => out.write_all(run)?,
        }
    }
    names.iter().try_for_each(|name| write!(out, "\t{}", name.unwrap_or("-")))?;
    writeln!(out)
}
