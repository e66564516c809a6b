//! Checking that a pool's ways of being sticky work together.

use super::key::KeySource;
use super::pool::PoolConfig;
use super::reader::{Field, Section};

/// Names under which common servers issue a session's id.
const ISSUED_IDS: [&str; 9] = [
    "connect.sid",
    "JSESSIONID",
    "PHPSESSID",
    "sid",
    "Mcp-Session-Id",
    "sessionid",
    "ASP.NET_SessionId",
    ".AspNetCore.Session",
    "laravel_session",
];

/// `top` has the settings that the pool's own `section` does not.
pub(super) fn check<'a>(pool: &PoolConfig, section: &Section<'a>, top: &Section<'a>) {
    let given = |name| section.get(name).or_else(|| top.get(name));
    let field_of = |name| given(name).unwrap_or(&section.field);
    let features = [
        ("sticky_cookie", "a pin", pool.sticky_cookie.is_some()),
        ("session", "a tag", pool.session.is_some()),
        ("hold_keys", "a hold", pool.hold_keys.is_some()),
    ];
    for (name, tie, _) in features.into_iter().filter(|(_, _, is_on)| *is_on) {
        if pool.holds_data() {
            section.get(name).unwrap_or(&section.field).error(format!(
                "`{name}` cannot be used with `replicate` or `relay`: {tie} would send a key's \
                 reads and writes away from the upstreams that hold it"
            ));
        } else if name != "hold_keys" && given("key").is_none() {
            field_of(name).warn(
                "new clients are placed by the default key, `client_ip`, so everyone behind one \
                 address gets the same upstream; add `key: none`",
            );
        }
    }
    if pool.session.as_ref().is_some_and(|it| it.issued.is_none() || it.returned.is_empty()) {
        field_of("session").error("needs an `app`, or both `issued` and `returned`");
    }
    if pool.hold_keys.is_some() && matches!(pool.key[..], [KeySource::None]) {
        field_of("hold_keys").warn("has no effect with `key: none`");
    }
    for source in pool.key.iter().flat_map(KeySource::parts) {
        let can_be_tagged = pool.session.is_some() && !matches!(source, KeySource::Cookie(_));
        if pool.sticky_cookie.is_none() && !can_be_tagged {
            warn_if_issued(source, field_of("key"));
        }
    }
}

fn warn_if_issued(source: &KeySource, field: &Field<'_>) {
    let (name, cure) = match source {
        KeySource::Cookie(name) => (name.as_str(), "sticky_cookie: on"),
        KeySource::Header(name) if name == "mcp-session-id" => (name.as_str(), "session: mcp"),
        KeySource::Query(name) if name == "sid" => (name.as_str(), "session: socket.io"),
        KeySource::Header(name) => (name.as_str(), "session"),
        KeySource::Query(name) => (name.as_str(), "session"),
        _ => return,
    };
    if ISSUED_IDS.iter().any(|id| id.eq_ignore_ascii_case(name)) {
        field.warn(format!(
            "`{source}` is an id that servers issue, and its hash does not lead to the one that \
             issued it; use `key: none` with `{cure}`"
        ));
    }
}
