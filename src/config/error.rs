//! What is wrong with a config, and where.

use std::fmt;

/// Past this many, the rest are most likely the same mistake again.
const SHOWN: usize = 25;

/// What other proxies and platforms call a setting, and its name here.
const OTHER_WORDS: [(&str, &str); 16] = [
    ("backend backends servers targets endpoints", "upstreams"),
    ("check checks probe probes", "health"),
    ("hash hash_key hash_on", "key"),
    ("bind port", "listen"),
    ("ssl https", "tls"),
    ("server url host addr", "address"),
    ("ip ip_hash source remote_addr", "client_ip"),
    ("cookie", "sticky_cookie"),
    ("sni", "server_name"),
    ("max_conns maxconn max_requests", "max_in_flight"),
    ("proxy_next_upstream retry-on", "retry_on"),
    ("accept-proxy accept_proxy", "proxy_protocol"),
    ("return deny", "respond"),
    ("redir", "redirect"),
    ("delete del hide unset", "remove"),
    ("append", "add"),
];

/// One mistake, or one thing worth a warning.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Problem {
    pub line: Option<usize>,
    /// The path to the field, such as `upstreams[2].weight`; empty for the file as a whole.
    pub field: String,
    pub message: String,
}

impl Problem {
    pub fn general(line: Option<usize>, message: impl Into<String>) -> Self {
        Self { line, field: String::new(), message: message.into() }
    }

    /// `FILE:LINE: FIELD: MESSAGE`, less whatever is unknown.
    pub fn describe(&self, origin: &str) -> String {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        let field = if self.field.is_empty() { "" } else { ": " };
        // A parser's own words can quote the file.
        let escape =
            |c: char| if c.is_control() { c.escape_debug().to_string() } else { c.to_string() };
        format!("{origin}{line}{field}{}: {}", self.field, self.message)
            .chars()
            .map(escape)
            .collect()
    }
}

/// Every mistake found in a config. It displays one a line, each with file, line and field.
#[derive(Clone, Debug)]
pub struct ConfigError {
    pub(crate) origin: String,
    pub(crate) problems: Vec<Problem>,
}

impl ConfigError {
    pub(crate) fn general(origin: &str, message: impl Into<String>) -> Self {
        Self { origin: origin.to_owned(), problems: vec![Problem::general(None, message)] }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines = self.problems.iter().take(SHOWN).map(|problem| problem.describe(&self.origin));
        f.write_str(&lines.collect::<Vec<_>>().join("\n"))?;
        match self.problems.len().saturating_sub(SHOWN) {
            0 => Ok(()),
            rest => write!(f, "\n{}: and at least {rest} more", self.origin),
        }
    }
}

impl std::error::Error for ConfigError {}

/// A user's text for a message: quoted, escaped, and cut short.
pub(super) fn quoted(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// The choice that `given` is a misspelling of, or another word for.
pub(super) fn closest<'a>(given: &str, choices: &[&'a str]) -> Option<&'a str> {
    let given: String = given.chars().take(64).flat_map(char::to_lowercase).collect();
    let scored = choices.iter().map(|choice| (strsim::damerau_levenshtein(&given, choice), choice));
    let is_synonym = |choice: &str| {
        let means = |&(words, ours): &(&str, &str)| {
            ours == choice && words.split(' ').any(|it| it == given)
        };
        OTHER_WORDS.iter().any(means) || choice.split('_').next() == Some(&given)
    };
    let begins = |long: &str, short: &str| short.len() >= 4 && long.starts_with(short);
    let rank = |(distance, &choice): (usize, &&'a str)| match distance {
        _ if is_synonym(choice) => Some((0, distance, choice)),
        _ if distance <= (choice.len() / 3).max(1) => Some((1, distance, choice)),
        _ if begins(&given, choice) || begins(choice, &given) => Some((2, distance, choice)),
        _ => None,
    };
    scored.filter_map(rank).min().filter(|_| !given.is_empty()).map(|(_, _, choice)| choice)
}

/// "did you mean" if one choice is close to `given`, else the list of them.
pub(super) fn suggest(given: &str, choices: &[&str]) -> String {
    match closest(given, choices) {
        Some(choice) => format!("did you mean `{choice}`?"),
        None if choices.is_empty() => "there are none".to_owned(),
        None if choices.len() > 40 => format!("expected one such as {}", choices[0]),
        None => format!("expected one of: {}", choices.join(", ")),
    }
}
