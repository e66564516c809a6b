//! The settings that send a request somewhere other than its key's owner.

use std::fmt;
use std::time::Duration;

use super::reader::{Field, Section};
use super::scalar::{boolean, duration, keyword, number, or_auto, positive_duration, whole};

pub(super) const EJECT_FIELDS: &[&str] = &["after", "for"];
pub(super) const BOUNDED_LOAD_FIELDS: &[&str] = &["factor", "floor"];
pub(super) const COOKIE_FIELDS: &[&str] = &["name", "ttl", "secret_file", "secure", "same_site"];
/// 128 bits, if they are random.
const SECRET_BYTES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Eject {
    pub after: u32,
    pub duration: Duration,
}

impl Default for Eject {
    fn default() -> Self {
        Self { after: 5, duration: Duration::from_secs(10) }
    }
}

pub(super) fn read_eject(section: &Section<'_>, eject: &mut Eject) {
    section.set("after", &mut eject.after, whole(1..=1_000_000));
    section.set("for", &mut eject.duration, positive_duration);
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct BoundedLoad {
    pub factor: f64,
    pub floor: usize,
}

impl Default for BoundedLoad {
    fn default() -> Self {
        Self { factor: 1.25, floor: 4 }
    }
}

pub(super) fn read_bounded_load(section: &Section<'_>, bound: &mut BoundedLoad) {
    section.set("factor", &mut bound.factor, |text| {
        let factor = number(text).ok().filter(|factor| (1.0..100.0).contains(factor));
        factor.ok_or_else(|| {
            "should be from 1 to under 100; 1.25 allows 25% over a fair share".into()
        })
    });
    section.set("floor", &mut bound.floor, whole(0..=1_000_000));
}

#[derive(Clone, Debug)]
pub(crate) struct StickyCookie {
    pub name: String,
    pub ttl: Duration,
    pub secret: Secret,
    /// `None` to follow the client's scheme.
    pub secure: Option<bool>,
    pub same_site: SameSite,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SameSite {
    Lax,
    Strict,
    None,
}

/// Empty if there is none.
#[derive(Clone, Default)]
pub(crate) struct Secret(pub Vec<u8>);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

impl Default for StickyCookie {
    fn default() -> Self {
        Self {
            name: "ringway".to_owned(),
            ttl: Duration::from_secs(3600),
            secret: Secret::default(),
            secure: None,
            same_site: SameSite::Lax,
        }
    }
}

pub(super) fn read_cookie(section: &Section<'_>, cookie: &mut StickyCookie) {
    section.set("name", &mut cookie.name, |text| {
        // Cookie names and header names are both tokens.
        let is_token = text.len() <= 100 && text.parse::<http::HeaderName>().is_ok();
        is_token
            .then(|| text.to_owned())
            .ok_or_else(|| "should be letters, digits, `-` and `_`".into())
    });
    section.set("ttl", &mut cookie.ttl, |text| match duration(text)? {
        ttl if ttl.as_secs() == 0 => Err("should be at least 1s".into()),
        ttl => Ok(ttl),
    });
    if let Some(secret) = section.get("secret_file").and_then(secret) {
        cookie.secret = secret;
    }
    section.set("secure", &mut cookie.secure, or_auto(boolean));
    let choices = [("lax", SameSite::Lax), ("strict", SameSite::Strict), ("none", SameSite::None)];
    section.set("same_site", &mut cookie.same_site, keyword(&choices));
    if cookie.same_site == SameSite::None && !*cookie.secure.get_or_insert(true) {
        section.field.error("browsers refuse `same_site: none` unless `secure` is true");
    }
}

fn secret(field: &Field<'_>) -> Option<Secret> {
    let contents = field.read_file()?;
    // Replicas must agree, whether or not an editor ended the file with a line break.
    let secret = contents.trim_ascii();
    if secret.is_empty() {
        return field.fail("the file is empty; fill it with `openssl rand -hex 32`");
    } else if secret.len() < SECRET_BYTES {
        field.warn("the secret is short enough to guess; make one with `openssl rand -hex 32`");
    }
    Some(Secret(secret.to_vec()))
}
