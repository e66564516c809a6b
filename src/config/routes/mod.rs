//! What becomes of a request: a pool, a redirect or a fixed response.

mod action;
mod conditions;
mod index;
mod read;
mod table;
#[cfg(test)]
mod tests;

pub(crate) use self::action::{Action, Escaping, FixedResponse, Redirect, RedirectTarget};
pub(super) use self::read::{read, schema};
pub(crate) use self::table::{Route, Routes};
