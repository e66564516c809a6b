//! The facts in a ledger. Their JSON is the format of its file, so no name here may change.

use std::sync::Arc;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Change {
    /// Every upstream that has been given keys.
    Stores(Vec<Store>),
    /// Writes have gone this far down a key's order.
    Depth(usize),
    /// A write has ended. With nobody stale, there is nothing to keep.
    Written(Arc<Resource>, Arc<Record>),
    /// What holds if the process dies before the DELETE that is beginning has ended.
    Deleting(Arc<Resource>, Arc<Record>),
    Condition(Arc<str>, Condition),
    /// It is no longer outranked.
    Undrained(Arc<str>),
    /// The upstream has been emptied or repaired.
    Cleared(Arc<str>),
}

/// What one write replaces. Several paths can share a key.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Resource {
    #[serde(serialize_with = "escaped", deserialize_with = "unescaped")]
    pub key: Box<[u8]>,
    #[serde(serialize_with = "escaped", deserialize_with = "unescaped")]
    pub path: Box<[u8]>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record {
    /// Those that missed the last write, and would be asked before one that has it.
    pub stale: Vec<Arc<str>>,
    /// How many have it, which are the first in its order that are not stale.
    pub copies: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Store {
    pub name: Arc<str>,
    pub weight: f64,
    pub id: Option<u32>,
    pub is_unix_socket: bool,
    /// Higher for one that joined later.
    pub generation: u64,
    pub role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Role {
    /// It counts towards a key's `copies`, whether or not it is up.
    Member,
    /// It does not, and is kept up to date, since it may have the only copy.
    Draining,
    /// It keeps its place in each order, since it may come back with its old data.
    Gone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Condition {
    /// It is draining, and a write of a kind that is not copied has passed it by. It is asked last.
    Outranked,
    /// It has missed more than can be listed, and gets neither reads nor writes.
    Stale,
}

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

fn escaped<S: Serializer>(bytes: &[u8], out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(&percent_encode(bytes, ESCAPED))
}

fn unescaped<'de, D: Deserializer<'de>>(input: D) -> Result<Box<[u8]>, D::Error> {
    Ok(percent_decode_str(&String::deserialize(input)?).collect())
}
