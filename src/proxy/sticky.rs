//! Reading and setting the sticky cookie.

use http::header::{CACHE_CONTROL, COOKIE, REFERER, SET_COOKIE};
use http::request::Parts;
use http::{HeaderMap, HeaderValue};

use super::client::Scheme;
use super::member_response::MemberResponse;
use super::request::Request;
use super::{forwarded, key};
use crate::config::{SameSite, StickyCookie};
use crate::metrics::{Loss, Tie};
use crate::pool::{Duty, Pinned, Pins, PoolView};
use crate::rt::unix_seconds;

/// These outrank `Cache-Control` in the shared caches that know them.
const SHARED_CACHE_HEADERS: [&str; 3] =
    ["cdn-cache-control", "surrogate-control", "x-accel-expires"];

pub(super) struct Sticky<'a> {
    pool: &'a PoolView,
    cookie: &'a StickyCookie,
    pins: &'a Pins,
    now: u64,
    /// The client's, if it has one for this pool.
    pin: Option<Result<Pinned, Loss>>,
    /// These three are of the client's own head, which rules and `strip_prefix` may change.
    old_value: Box<[u8]>,
    may_be_withheld: bool,
    scheme: Scheme,
}

impl<'a> Sticky<'a> {
    /// `None` if the pool has no sticky cookie.
    #[inline]
    pub fn read(pool: &'a PoolView, request: &Request<'_>) -> Option<Self> {
        let (cookie, pins) = (pool.config.sticky_cookie.as_ref()?, pool.pins.as_ref()?);
        let (head, now, mut pin) = (&request.head, unix_seconds(), None);
        // A browser may hold several of one name, but not so many that checking them costs much.
        for value in key::cookies(head, &cookie.name).take(4) {
            pin = pins.read(value, now).or(pin);
            if let Some(Ok(Pinned { member, expiry, .. })) = pin {
                pool.members[member].upstream.ties.note_expiry(expiry, now);
                break;
            }
        }
        Some(Self {
            pool,
            cookie,
            pins,
            now,
            pin,
            old_value: key::cookies(head, &cookie.name).next().unwrap_or_default().into(),
            may_be_withheld: pin.is_none() && may_be_withheld(&cookie.path, head),
            scheme: request.scheme(),
        })
    }

    /// For a later view, which the client's pin has not been read for.
    pub fn carry_over(self, pool: &PoolView) -> Option<Sticky<'_>> {
        let (cookie, pins) = (pool.config.sticky_cookie.as_ref()?, pool.pins.as_ref()?);
        let Self { now, old_value, may_be_withheld, scheme, .. } = self;
        Some(Sticky { pool, cookie, pins, now, pin: None, old_value, may_be_withheld, scheme })
    }

    pub fn pinned(&self) -> Option<Result<usize, Loss>> {
        Some(self.pin?.and_then(|Pinned { member, .. }| {
            self.pool.members[member].takes_pinned().then_some(member).ok_or(Loss::Unavailable)
        }))
    }

    /// Renewing keeps an active client pinned, and lets an old secret be retired.
    fn needs_renewal(&self, pin: Pinned) -> bool {
        pin.is_outdated
            || match self.cookie.ttl {
                Some(ttl) => {
                    pin.expiry == Pins::NEVER || pin.expiry <= self.now + ttl.as_secs() / 2
                }
                None => pin.expiry != Pins::NEVER,
            }
    }

    /// Pins the client to the member that served it, unless it is pinned there already.
    /// `forwarded` are the headers that it was sent.
    pub fn pin(&self, served: &mut MemberResponse, forwarded: &HeaderMap) {
        let (served_by, is_error) = (served.member, served.response.status().is_server_error());
        let headers = served.response.headers_mut();
        let (StickyCookie { name, path, .. }, member) =
            (self.cookie, &self.pool.members[served_by]);
        let sets_own = |line: &HeaderValue| {
            line.as_bytes().split(|&byte| byte == b'=').next() == Some(name.as_bytes())
        };
        // The pins of a draining upstream, or of a backup that is no longer needed, are left to run
        // out. A backup that only says sorry must keep nobody.
        if member.drain
            || (member.backup && (member.duty == Duty::Standby || is_error))
            || matches!(self.pin, Some(Ok(pin)) if pin.member == served_by && !self.needs_renewal(pin))
            || headers.get_all(SET_COOKIE).iter().any(sets_own)
            || (self.may_be_withheld && !headers.contains_key(SET_COOKIE))
        {
            return;
        }
        let expiry = self.cookie.ttl.map_or(Pins::NEVER, |ttl| self.now + ttl.as_secs());
        member.upstream.ties.note_expiry(expiry, self.now);
        member.upstream.ties.note_use(Tie::Pin);
        let (value, expiry) = self.pins.write(served_by, expiry, &self.old_value, self.now);
        let same_site = match self.cookie.same_site {
            SameSite::Lax => "Lax",
            SameSite::Strict => "Strict",
            SameSite::None => "None",
        };
        let is_https = || self.scheme == Scheme::Https || forwarded::is_https(forwarded);
        let is_secure = self.cookie.secure.unwrap_or_else(is_https);
        let secure = if is_secure { "; Secure" } else { "" };
        let age = if expiry == Pins::NEVER {
            String::new()
        } else {
            format!("; Max-Age={}", expiry - self.now)
        };
        let domain =
            self.cookie.domain.as_ref().map(|it| format!("; Domain={it}")).unwrap_or_default();
        let line = format!(
            "{name}={value}{domain}; Path={path}{age}; HttpOnly; SameSite={same_site}{secure}"
        );
        if let Ok(line) = line.try_into() {
            headers.append(SET_COOKIE, line);
            make_private(headers);
        }
    }
}

/// Outside its path a browser keeps the cookie back, but would let a new one replace it. The path
/// alone does not tell, since a proxy in front may have stripped it.
fn may_be_withheld(path: &str, request: &Parts) -> bool {
    // RFC 6265 §5.1.4.
    let is_inside = |rest: &str| path.ends_with('/') || rest.is_empty() || rest.starts_with('/');
    !request.uri.path().strip_prefix(path).is_some_and(is_inside)
        && (request.headers.contains_key(COOKIE) || request.headers.contains_key(REFERER))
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
