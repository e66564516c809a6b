//! The admin listener. It reads the snapshot, and changes nothing but by asking for a reload.

mod api;
mod exposition;
mod families;
mod listener;
mod routes;
mod stale;
mod status_page;

pub(crate) use self::api::lookup_json;
pub(crate) use self::listener::serve;
pub(crate) use self::routes::Admin;
