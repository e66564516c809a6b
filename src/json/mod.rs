//! Finding a value near the start of a JSON text, of which only a part may have arrived.

mod chat;
#[cfg(any(test, fuzzing))]
pub(crate) mod invariants;
mod pointer;
mod scan;

pub(crate) use self::chat::chat_key;
pub(crate) use self::pointer::Pointer;
pub(crate) use self::scan::{NeedMore, Scan, ScanBudget};
