//! Reading and setting the sticky cookie.

use std::time::{SystemTime, UNIX_EPOCH};

use http::header::{CACHE_CONTROL, SET_COOKIE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue};

use super::{forwarded, key};
use crate::config::{SameSite, StickyCookie};
use crate::pool::{Pins, PoolView};

/// These outrank `Cache-Control` in the shared caches that know them.
const SHARED_CACHE_HEADERS: [&str; 3] =
    ["cdn-cache-control", "surrogate-control", "x-accel-expires"];

pub(super) struct Sticky<'a> {
    pool: &'a PoolView,
    cookie: &'a StickyCookie,
    pins: &'a Pins,
    now: u64,
    /// The member that the client's cookie names, and its expiry.
    pin: Option<(usize, u64)>,
}

impl<'a> Sticky<'a> {
    /// `None` if the pool has no sticky cookie.
    #[inline]
    pub fn read(pool: &'a PoolView, head: &Parts) -> Option<Self> {
        let (cookie, pins) = (pool.config.sticky_cookie.as_ref()?, pool.pins.as_ref()?);
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        // A browser may hold several of one name, but not so many that checking them costs much.
        let pin = key::cookies(head, &cookie.name).take(4).find_map(|value| pins.read(value, now));
        Some(Self { pool, cookie, pins, now, pin })
    }

    pub fn pinned(&self) -> Option<usize> {
        self.pin.map(|(index, _)| index).filter(|&index| self.pool.members[index].takes_pinned())
    }

    /// Pins the client to the member that served it, unless it is pinned there already.
    pub fn pin(&self, served_by: usize, request: &Parts, headers: &mut HeaderMap) {
        let (name, ttl) = (&self.cookie.name, self.cookie.ttl.as_secs());
        // Renewing keeps an active client pinned. A draining upstream's pins are left to run out.
        let is_fresh =
            |expiry: u64| expiry > self.now + ttl / 2 || self.pool.members[served_by].drain;
        let sets_own = |line: &HeaderValue| {
            line.as_bytes().split(|&byte| byte == b'=').next() == Some(name.as_bytes())
        };
        if self.pin.is_some_and(|(index, expiry)| index == served_by && is_fresh(expiry))
            || headers.get_all(SET_COOKIE).iter().any(sets_own)
        {
            return;
        }
        let old = key::cookies(request, name).next().unwrap_or_default();
        let (value, expiry) = self.pins.write(served_by, self.now + ttl, old, self.now);
        let same_site = match self.cookie.same_site {
            SameSite::Lax => "Lax",
            SameSite::Strict => "Strict",
            SameSite::None => "None",
        };
        let is_secure = self.cookie.secure.unwrap_or_else(|| forwarded::is_https(&request.headers));
        let (age, secure) = (expiry - self.now, if is_secure { "; Secure" } else { "" });
        let line = format!(
            "{name}={value}; Path=/; Max-Age={age}; HttpOnly; SameSite={same_site}{secure}"
        );
        if let Ok(line) = line.try_into() {
            headers.append(SET_COOKIE, line);
            make_private(headers);
        }
    }
}

/// A shared cache that stored the cookie would pin all its users to one upstream.
fn make_private(headers: &mut HeaderMap) {
    let is_shared = |directive: &[u8]| {
        let name = directive.split(|&byte| byte == b'=').next().unwrap_or_default();
        ["public", "private", "s-maxage"]
            .iter()
            .any(|word| name.eq_ignore_ascii_case(word.as_bytes()))
    };
    let kept =
        headers.get_all(CACHE_CONTROL).iter().flat_map(directives).filter(|each| !is_shared(each));
    let value = [&b"private"[..]].into_iter().chain(kept).collect::<Vec<_>>().join(&b", "[..]);
    let value = HeaderValue::from_bytes(&value).unwrap_or(HeaderValue::from_static("private"));
    headers.insert(CACHE_CONTROL, value);
    for name in SHARED_CACHE_HEADERS {
        headers.remove(name);
    }
}

/// Splits at the commas that are not inside quotes.
fn directives(value: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    let ends_directive = move |&byte: &u8| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    };
    value.as_bytes().split(ends_directive).map(<[u8]>::trim_ascii).filter(|each| !each.is_empty())
}
