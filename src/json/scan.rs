//! Running serde_json over the start of a text, and stopping as soon as the result is known.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, Visitor};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// What has arrived does not settle it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NeedMore;

/// `Ok(None)` if the value is not there, or the text is not JSON.
pub(crate) type Scan<T> = Result<Option<T>, NeedMore>;

/// serde_json cannot resume, so each scan starts over. This keeps their total in proportion to the
/// text's length, however small the pieces that it comes in.
#[derive(Default)]
pub(crate) struct ScanBudget {
    spent: usize,
}

impl ScanBudget {
    const ALLOWANCE: usize = 64 << 10;

    /// True if a text that has grown to `length` may be scanned again.
    pub fn spend(&mut self, length: usize) -> bool {
        let is_due = self.spent <= Self::ALLOWANCE + 2 * length;
        if is_due {
            self.spent += length;
        }
        is_due
    }
}

/// Gives `text` to `seed`, which keeps its own result and ends with [`stop`].
pub(super) fn run<'de>(text: &'de [u8], seed: impl DeserializeSeed<'de>) -> Result<(), NeedMore> {
    if BYTE_ORDER_MARK.starts_with(text) {
        return Err(NeedMore);
    }
    let text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
    // A number that is cut short would pass for a whole one, or for a mistake.
    let cut = text.iter().rev().take_while(|byte| b"0123456789+-.eE".contains(byte)).count();
    match seed.deserialize(&mut serde_json::Deserializer::from_slice(&text[..text.len() - cut])) {
        Err(error) if error.is_eof() => Err(NeedMore),
        _ => Ok(()),
    }
}

/// Only an error makes serde_json leave the rest unread.
pub(super) fn stop<E: Error>() -> Result<(), E> {
    Err(E::custom(""))
}

/// Reads a string as unescaped bytes, which allows the half emoji that JavaScript can send.
pub(super) struct WithText<F>(pub F);

impl<'de, T, F: FnOnce(&[u8]) -> T> DeserializeSeed<'de> for WithText<F> {
    type Value = T;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<T, D::Error> {
        input.deserialize_bytes(self)
    }
}

impl<T, F: FnOnce(&[u8]) -> T> Visitor<'_> for WithText<F> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_bytes<E>(self, text: &[u8]) -> Result<T, E> {
        Ok(self.0(text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_that_comes_a_byte_at_a_time_is_scanned_only_a_few_times_over() {
        let mut budget = ScanBudget::default();
        let scans: Vec<usize> = (1..=1 << 20).filter(|&length| budget.spend(length)).collect();
        assert!(scans.iter().sum::<usize>() < 4 << 20);
        assert!(scans.windows(2).all(|pair| pair[1] <= 2 * pair[0]));
        assert_eq!(scans[299], 300);
    }
}
