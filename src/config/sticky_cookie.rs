//! The `sticky_cookie` settings.

use std::time::Duration;

use super::reader::Section;
use super::scalar::{boolean, duration, keyword, text};
use super::secrets::{Secrets, secret_files};
use super::setting::settings;

settings! {
    #[derive(Clone, Debug)]
    pub(crate) struct StickyCookie {
        /// The cookie's name
        name: String = "ringway".to_owned(), text(name);
        /// Its lifetime, or session for as long as the browser is open
        ttl: Option<Duration> = Some(Duration::from_secs(3600)),
            duration().only(|ttl| ttl.as_secs() > 0, "should be at least 1s").or_word("session");
        /// A file whose contents sign it, or a list of which the first signs and all verify
        secrets as "secret_file": Secrets = Secrets::default(), secret_files();
        /// Sets Domain, so that subdomains send it too
        domain: Option<String> = None, text(domain).map(Some);
        /// Sets Path
        path: String = "/".to_owned(), text(path);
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

fn name(text: &str) -> Result<String, String> {
    // Cookie names and header names are both tokens.
    let is_token = text.len() <= 100 && text.parse::<http::HeaderName>().is_ok();
    is_token.then(|| text.to_owned()).ok_or_else(|| "should be letters, digits, `-` and `_`".into())
}

fn domain(text: &str) -> Result<String, String> {
    let name = text.strip_prefix('.').unwrap_or(text);
    let is_label = |label: &str| {
        !label.is_empty()
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let is_name = name.len() <= 253 && name.split('.').all(is_label);
    is_name
        .then(|| name.to_owned())
        .ok_or_else(|| "should be a name such as example.com, with no port or `*`".into())
}

fn path(text: &str) -> Result<String, String> {
    // Browsers ignore a longer attribute.
    let is_path = text.starts_with('/')
        && text.len() <= 1024
        && text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b';');
    is_path
        .then(|| text.to_owned())
        .ok_or_else(|| "should be a path such as /app, with no space or `;`".into())
}

fn check(cookie: &mut StickyCookie, section: &Section<'_>) {
    if cookie.same_site == SameSite::None && !*cookie.secure.get_or_insert(true) {
        section.field.error("browsers refuse `same_site: none` unless `secure` is true");
    }
    if cookie.name.starts_with("__Host-") && (cookie.domain.is_some() || cookie.path != "/") {
        section.field.error("browsers refuse a `__Host-` cookie that has a `domain` or a `path`");
    }
}
