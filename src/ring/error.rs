//! Why a ring could not be built.

/// A point takes about 30 bytes, so this keeps a ring near 500 MB.
pub(crate) const MAX_POINTS: usize = 1 << 24;

/// Why a [`Ring`](super::Ring) could not be built.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum RingError {
    /// Two nodes have the same name.
    #[error("the name {0:?} is used twice")]
    DuplicateName(String),
    /// Two nodes have the same [id](super::Node::with_id).
    #[error("the id {0} is used twice")]
    DuplicateId(u32),
    /// A node has a weight that the scheme cannot honour.
    #[error("{name:?} has weight {weight}, but {expected}")]
    #[non_exhaustive]
    Weight {
        /// The node's name.
        name: String,
        /// Its weight.
        weight: f64,
        /// What would be right.
        expected: &'static str,
    },
    /// One of the scheme's own settings is out of range.
    #[error("{0}")]
    Setting(&'static str),
    /// The ring would take too much memory.
    #[error(
        "the ring would have {0} points and the limit is {MAX_POINTS}; weights are relative, so \
         divide them all by the same number, or lower ring.vnodes"
    )]
    TooManyPoints(u64),
}
