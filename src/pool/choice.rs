//! Choosing the upstream for one request.

use super::{Claim, Member, PoolView};
use crate::ring::{KeyHash, Walk};

pub(crate) struct Choices<'a> {
    pool: &'a PoolView,
    key: Option<KeyHash>,
}

impl<'a> Choices<'a> {
    pub fn new(pool: &'a PoolView, key: Option<KeyHash>) -> Self {
        Self { pool, key }
    }

    /// `None` if no upstream is eligible.
    pub fn first(&mut self) -> Option<(&'a Member, Claim)> {
        let index = match &self.key {
            Some(key) => Walk::new(&self.pool.ring, key.clone()).next()?,
            None => self.less_busy_of_two()?,
        };
        let member = &self.pool.members[index];
        Some((member, Claim::new(&member.upstream)))
    }

    /// A tie goes to the first draw, so that a quiet pool is used in proportion to its weights.
    fn less_busy_of_two(&self) -> Option<usize> {
        let load = |index: usize| {
            let member = &self.pool.members[index];
            member.upstream.in_flight() as f64 / member.weight
        };
        let (first, second) = (self.pool.draw()?, self.pool.draw()?);
        Some(if load(second) < load(first) { second } else { first })
    }
}
