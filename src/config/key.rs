//! Where in a request its key is found.

use std::fmt;

use http::HeaderName;
use regex::bytes::{Regex, RegexBuilder};
use serde_json::json;

use super::error::{closest, suggest};
use super::reader::Field;
use super::scalar::whole;
use super::setting::{Syntax, one_or_more};
use crate::json::Pointer;

const KINDS: &[&str] = &[
    "header",
    "cookie",
    "query",
    "path",
    "uri",
    "path_segment",
    "path_regex",
    "host",
    "client_ip",
    "template",
    "json",
    "chat",
    "none",
];
/// Bounds what a config can make each request cost.
const MAX_SOURCES: usize = 16;
const MAX_REGEX_BYTES: usize = 256 << 10;

#[derive(Clone, Debug)]
pub(crate) enum KeySource {
    Header(HeaderName),
    Cookie(String),
    Query(String),
    Path,
    Uri,
    /// Counted from 1.
    PathSegment(usize),
    PathRegex(Regex),
    Host,
    ClientIp,
    Template(Vec<Piece>),
    Json(Pointer),
    Chat,
    None,
}

#[derive(Clone, Debug)]
pub(crate) enum Piece {
    Literal(String),
    Source(KeySource),
}

/// One source or a list of them, each as `kind:argument` or `{kind: argument}`.
pub(super) fn sources() -> Syntax<Vec<KeySource>> {
    let source = json!({"type": ["string", "object"], "minProperties": 1, "maxProperties": 1});
    Syntax::new(one_or_more(source), |field, sources| *sources = read(field))
}

fn read(field: &Field<'_>) -> Vec<KeySource> {
    let items = field.list();
    if !(1..=MAX_SOURCES).contains(&items.len()) {
        field.error(format!("needs 1 to {MAX_SOURCES} sources, such as header:X-User-Id"));
        return Vec::new();
    }
    let read_one = |item: &Field<'_>| {
        if !item.is_map() {
            return item.parse(KeySource::parse);
        }
        match item.entries().as_slice() {
            [(kind, value)] => value.parse(|argument| KeySource::of_kind(kind, Some(argument))),
            _ => item.fail("should name one source; make a list to try several in turn"),
        }
    };
    if !field.has_room_for_regexes() {
        return Vec::new();
    }
    let sources: Vec<KeySource> = items.iter().filter_map(read_one).collect();
    field.note_regexes(sources.iter().map(KeySource::regexes).sum());
    if sources.len() == items.len() {
        check_order(&sources, &items);
    }
    sources
}

fn check_order(sources: &[KeySource], items: &[Field<'_>]) {
    for (index, (source, item)) in sources.iter().zip(items).enumerate() {
        let earlier = &sources[..index];
        if matches!(source, KeySource::None) {
            if index + 1 < sources.len() {
                item.error("`none` ends the search for a key, so it goes last");
            }
        } else if let Some(sure) = earlier.iter().find(|it| it.parts().any(KeySource::always_gives))
        {
            item.warn(format!("`{source}` is never used, because `{sure}` always gives a key"));
        } else if earlier.iter().any(|it| it.to_string() == source.to_string()) {
            item.warn(format!("`{source}` is never used, because it is already in the list"));
        }
    }
}

impl KeySource {
    pub fn parse(text: &str) -> Result<Self, String> {
        match text.split_once(':') {
            Some((kind, argument)) => Self::of_kind(kind.trim(), Some(argument.trim())),
            None => Self::of_kind(text, None),
        }
    }

    /// The sources in a template, or else this one.
    pub fn parts(&self) -> impl Iterator<Item = &Self> {
        let (own, pieces) = match self {
            Self::Template(pieces) => (None, &pieces[..]),
            source => (Some(source), &[][..]),
        };
        own.into_iter().chain(pieces.iter().filter_map(|piece| match piece {
            Piece::Source(source) => Some(source),
            Piece::Literal(_) => None,
        }))
    }

    pub fn is_in_body(&self) -> bool {
        matches!(self, Self::Json(_) | Self::Chat)
    }

    fn always_gives(&self) -> bool {
        matches!(self, Self::Path | Self::Uri | Self::ClientIp)
    }

    fn regexes(&self) -> usize {
        self.parts().filter(|source| matches!(source, Self::PathRegex(_))).count()
    }

    fn of_kind(written: &str, argument: Option<&str>) -> Result<Self, String> {
        let kind = written.to_ascii_lowercase();
        let needs = |example: &str| {
            argument
                .filter(|argument| !argument.is_empty())
                .ok_or_else(|| format!("is incomplete; write it like {kind}:{example}"))
        };
        let bare = |source| match argument {
            None => Ok(source),
            Some(_) => Err(format!("has too much; write just {kind}")),
        };
        match kind.as_str() {
            "header" => {
                let name = needs("X-User-Id")?.parse();
                name.map(Self::Header).map_err(|_| "is not a valid header name".into())
            }
            "cookie" => parameter(needs("session")?, ';').map(Self::Cookie),
            "query" => parameter(needs("user")?, '&').map(Self::Query),
            "path_segment" => (whole(1..=1000).parse)(needs("2")?).map(Self::PathSegment),
            "path_regex" => regex(needs("^/users/([^/]+)")?).map(Self::PathRegex),
            "template" => template(needs("{host}{uri}")?).map(Self::Template),
            "json" => Pointer::parse(needs("/user/id")?).map(Self::Json),
            "chat" => bare(Self::Chat),
            "none" => bare(Self::None),
            "path" => bare(Self::Path),
            "uri" => bare(Self::Uri),
            "host" => bare(Self::Host),
            "client_ip" => bare(Self::ClientIp),
            _ => Err(format!("is not a key source; {}", advise(written, argument))),
        }
    }
}

fn advise(kind: &str, argument: Option<&str>) -> String {
    let algorithms = ["leastconn", "roundrobin", "random", "leastrequest"];
    if algorithms.contains(&&*kind.to_ascii_lowercase().replace(['_', '-'], "")) {
        return "did you mean `none`, which takes the less busy of two upstreams?".into();
    }
    if argument.is_none() && closest(kind, KINDS).is_none() && kind.parse::<HeaderName>().is_ok() {
        return format!("did you mean `header:{kind}`, or `cookie:{kind}`?");
    }
    suggest(kind, KINDS)
}

fn parameter(name: &str, separator: char) -> Result<String, String> {
    if name.contains(',') {
        return Err("has a comma; write several sources as a list, as in [cookie:id, path]".into());
    }
    if name.contains(|c: char| c == separator || c == '=' || c.is_whitespace() || c.is_control()) {
        return Err(format!("cannot match: a name holds no space, `=` or `{separator}`"));
    }
    Ok(name.to_owned())
}

fn regex(pattern: &str) -> Result<Regex, String> {
    let regex =
        RegexBuilder::new(pattern).unicode(false).size_limit(MAX_REGEX_BYTES).build().map_err(
            |error| {
                let error = error.to_string();
                format!("is not a valid regex: {}", error.lines().last().unwrap_or_default())
            },
        )?;
    if regex.captures_len() < 2 {
        return Err("captures nothing; put parentheses round the part that is the key".into());
    }
    Ok(regex)
}

fn template(mut text: &str) -> Result<Vec<Piece>, String> {
    let mut pieces = Vec::new();
    let literal = |text: &str| {
        if text.contains('}') {
            return Err("has a `}` with no `{`");
        }
        Ok((!text.is_empty()).then(|| Piece::Literal(text.to_owned())))
    };
    while let Some((before, rest)) = text.split_once('{') {
        let (inner, after) = rest.split_once('}').ok_or("has a `{` with no `}`")?;
        if inner.contains('{') || pieces.len() >= 2 * MAX_SOURCES {
            return Err(format!("should hold up to {MAX_SOURCES} sources, none inside another"));
        }
        let source =
            KeySource::parse(inner.trim()).map_err(|why| format!("has a part that {why}"))?;
        if matches!(source, KeySource::None) {
            return Err("has `none` as a part; put that after it in a list".into());
        }
        pieces.extend(literal(before)?);
        pieces.push(Piece::Source(source));
        text = after;
    }
    if pieces.is_empty() {
        return Err("names no source; write it like template:{host}{uri}".into());
    }
    pieces.extend(literal(text)?);
    Ok(pieces)
}

impl fmt::Display for KeySource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header(name) => write!(f, "header:{name}"),
            Self::Cookie(name) => write!(f, "cookie:{name}"),
            Self::Query(name) => write!(f, "query:{name}"),
            Self::Path => f.write_str("path"),
            Self::Uri => f.write_str("uri"),
            Self::PathSegment(number) => write!(f, "path_segment:{number}"),
            Self::PathRegex(regex) => write!(f, "path_regex:{regex}"),
            Self::Host => f.write_str("host"),
            Self::ClientIp => f.write_str("client_ip"),
            Self::Json(pointer) => write!(f, "json:{pointer}"),
            Self::Chat => f.write_str("chat"),
            Self::None => f.write_str("none"),
            Self::Template(pieces) => {
                f.write_str("template:")?;
                pieces.iter().try_for_each(|piece| match piece {
                    Piece::Literal(text) => f.write_str(text),
                    Piece::Source(source) => write!(f, "{{{source}}}"),
                })
            }
        }
    }
}
