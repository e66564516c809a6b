//! Text with `{variables}`, for headers, redirects and fixed responses.

use super::error::{closest, quoted, suggest};
use super::key::KeySource;
use super::reader::Field;

/// Bounds what a config can make each request cost.
const MAX_VARIABLES: usize = 16;

const NAMES: &[&str] = &[
    "client_ip",
    "host",
    "hostname",
    "port",
    "scheme",
    "uri",
    "path",
    "upstream",
    "request_id",
    "header",
    "cookie",
    "query",
    "path_segment",
    "path_regex",
];

/// What nginx and HAProxy call a variable, and its name here.
const OTHER_SPELLINGS: [(&str, &str); 9] = [
    ("$remote_addr", "client_ip"),
    ("$host", "hostname"),
    ("$http_host", "host"),
    ("$scheme", "scheme"),
    ("$request_uri", "uri"),
    ("$request_id", "request_id"),
    ("$server_port", "port"),
    ("%[src]", "client_ip"),
    ("%[dst_port]", "port"),
];

#[derive(Clone, Debug, Default)]
pub(crate) struct Template(pub Vec<Part>);

#[derive(Clone, Debug)]
pub(crate) enum Part {
    Text(String),
    Variable(Variable),
}

#[derive(Clone, Debug)]
pub(crate) enum Variable {
    /// One that needs no body.
    Key(KeySource),
    Hostname,
    Port,
    Scheme,
    Upstream,
    RequestId,
}

impl Template {
    /// An error does not quote the whole of `text`, which may hold a secret.
    pub(super) fn read(field: &Field<'_>, text: &str) -> Option<Self> {
        if let Some((theirs, ours)) = OTHER_SPELLINGS.iter().find(|(it, _)| text.contains(it)) {
            field.warn(format!("`{theirs}` is sent as it stands; the variable is `{{{ours}}}`"));
        }
        if text.contains("path_regex") && !field.has_room_for_regexes() {
            return None;
        }
        let template = field.check(Self::parse(text))?;
        let is_regex = |it: &&Variable| matches!(it, Variable::Key(KeySource::PathRegex(_)));
        field.note_regexes(template.variables().filter(is_regex).count());
        Some(template)
    }

    /// A brace opens a variable only before a letter, so JSON needs no escapes. `{{a}}` is `{a}`.
    pub(crate) fn parse(mut text: &str) -> Result<Self, String> {
        let (mut template, mut open_escapes) = (Self::default(), 0usize);
        while let Some(at) = text.find(['{', '}']) {
            template.push_text(&text[..at]);
            let (brace, rest) = text[at..].split_at(1);
            text = rest;
            if brace == "{" && rest.trim_start().starts_with(|c: char| c.is_ascii_alphabetic()) {
                let name;
                (name, text) = rest.split_once('}').ok_or("has a `{` with no `}`")?;
                if template.variables().count() == MAX_VARIABLES {
                    return Err(format!("may have at most {MAX_VARIABLES} variables"));
                }
                template.0.push(Part::Variable(Variable::parse(name.trim())?));
                continue;
            }
            template.push_text(brace);
            if let Some(after) =
                rest.strip_prefix(brace).filter(|_| brace == "{" || open_escapes > 0)
            {
                open_escapes = if brace == "{" { open_escapes + 1 } else { open_escapes - 1 };
                text = after;
            }
        }
        template.push_text(text);
        Ok(template)
    }

    fn push_text(&mut self, more: &str) {
        match self.0.last_mut() {
            Some(Part::Text(text)) => text.push_str(more),
            _ if more.is_empty() => {}
            _ => self.0.push(Part::Text(more.to_owned())),
        }
    }

    pub fn variables(&self) -> impl Iterator<Item = &Variable> {
        self.0.iter().filter_map(|part| match part {
            Part::Variable(variable) => Some(variable),
            Part::Text(_) => None,
        })
    }

    pub fn names_upstream(&self) -> bool {
        self.variables().any(|variable| matches!(variable, Variable::Upstream))
    }

    /// Its text, if it has no variable.
    pub fn fixed(&self) -> Option<&str> {
        match &self.0[..] {
            [] => Some(""),
            [Part::Text(text)] => Some(text),
            _ => None,
        }
    }
}

impl Variable {
    fn parse(text: &str) -> Result<Self, String> {
        let kind = text.split(':').next().unwrap_or_default().trim().to_ascii_lowercase();
        let bad = |why: &str| format!("has a variable {} that {why}", quoted(text));
        Ok(match kind.as_str() {
            "json" | "chat" => return Err(bad("is in the body, which is read only for a key")),
            _ if !NAMES.contains(&kind.as_str()) => {
                let advice = match closest(&kind, NAMES) {
                    Some(_) => suggest(&kind, NAMES),
                    None => format!("write `{{{{` for a brace; {}", suggest(&kind, NAMES)),
                };
                return Err(bad(&format!("is not known; {advice}")));
            }
            _ if text.contains('{') => return Err(bad("has a `{` inside it")),
            "hostname" | "port" | "scheme" | "upstream" | "request_id" if text.contains(':') => {
                return Err(bad(&format!("has too much; write just {kind}")));
            }
            "query" if !text.contains(':') => {
                return Err(bad("needs a name, as in {query:user}; {uri} has the whole query"));
            }
            "hostname" => Self::Hostname,
            "port" => Self::Port,
            "scheme" => Self::Scheme,
            "upstream" => Self::Upstream,
            "request_id" => Self::RequestId,
            _ => Self::Key(KeySource::parse(text).map_err(|why| bad(&why))?),
        })
    }
}
