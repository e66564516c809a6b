//! The `sticky_cookie` settings.

use std::fmt;
use std::time::Duration;

use super::reader::{Field, Section};
use super::scalar::{boolean, duration, keyword, text};
use super::setting::{file, settings};

/// 128 bits, if they are random.
const SECRET_BYTES: usize = 16;

settings! {
    #[derive(Clone, Debug)]
    pub(crate) struct StickyCookie {
        /// The cookie's name
        name: String = "ringway".to_owned(), text(name);
        /// Its lifetime
        ttl: Duration = Duration::from_secs(3600),
            duration().only(|ttl| ttl.as_secs() > 0, "should be at least 1s");
        /// A file whose contents sign it
        secret as "secret_file": Secret = Secret::default(), Syntax::new(file(), read_secret);
        /// Sets Secure; auto follows the client's scheme
        secure: Option<bool> = None, boolean().or_auto();
        /// Sets SameSite
        same_site: SameSite = SameSite::Lax,
            keyword([("lax", SameSite::Lax), ("strict", SameSite::Strict), ("none", SameSite::None)]);
    }
    checked by check;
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

fn name(text: &str) -> Result<String, String> {
    // Cookie names and header names are both tokens.
    let is_token = text.len() <= 100 && text.parse::<http::HeaderName>().is_ok();
    is_token.then(|| text.to_owned()).ok_or_else(|| "should be letters, digits, `-` and `_`".into())
}

fn check(cookie: &mut StickyCookie, section: &Section<'_>) {
    if cookie.same_site == SameSite::None && !*cookie.secure.get_or_insert(true) {
        section.field.error("browsers refuse `same_site: none` unless `secure` is true");
    }
}

fn read_secret(field: &Field<'_>, secret: &mut Secret) {
    let Some(contents) = field.read_file() else { return };
    // Replicas must agree, whether or not an editor ended the file with a line break.
    *secret = Secret(contents.trim_ascii().to_vec());
    if secret.0.is_empty() {
        field.error("the file is empty; fill it with `openssl rand -hex 32`");
    } else if secret.0.len() < SECRET_BYTES {
        field.warn("the secret is short enough to guess; make one with `openssl rand -hex 32`");
    }
}
