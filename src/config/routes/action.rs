//! What a route does with a request.

use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde_json::{Value, json};

use crate::config::header_rules::{HeaderRules, RuleValue};
use crate::config::key::KeySource;
use crate::config::reader::Field;
use crate::config::scalar::{Scalar, whole};
use crate::config::setting::{Settings, read_later, settings};
use crate::config::template::{Part, Template, Variable};

#[derive(Clone, Debug, Default)]
pub(crate) enum Action {
    /// Its index among the config's.
    Pool(usize),
    Redirect(Redirect),
    Respond(FixedResponse),
    /// For what no route matches, when no pool is called `default`.
    #[default]
    NotFound,
}

settings! {
    #[derive(Clone, Debug)]
    pub(crate) struct Redirect {
        /// A URL or a path, as a template
        to: RedirectTarget = RedirectTarget::Path(Template::default()), read_later(json!({"type": "string"}));
        /// 301, 302, 303, 307 or 308
        status: StatusCode = StatusCode::PERMANENT_REDIRECT, status().only(
            |status| matches!(status.as_u16(), 301..=303 | 307 | 308),
            "should be 301, 302, 303, 307 or 308",
        );
    }
}

/// Nothing that a client sends, but its `Host`, comes before the end of the host in either.
#[derive(Clone, Debug)]
pub(crate) enum RedirectTarget {
    Url(Template),
    Path(Template),
}

settings! {
    #[derive(Clone, Debug)]
    pub(crate) struct FixedResponse {
        /// From 200 to 599
        status: StatusCode = StatusCode::OK, status();
        /// A template
        body: Template = Template::default(), Syntax::new(
            json!({"type": ["string", "number", "boolean"]}),
            |field, body| *body = field.untrimmed_text().and_then(|it| template(field, it)).unwrap_or_default(),
        );
    }
    derived {
        escaping: Escaping = Escaping::None;
    }
}

/// What keeps a variable's value mere text in a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Escaping {
    None,
    Json,
    Html,
}

impl Action {
    pub fn is_denial(&self) -> bool {
        matches!(self, Self::Respond(response) if response.status.as_u16() >= 400)
    }
}

fn status() -> Scalar<StatusCode> {
    let why = "is nginx's way to close with no response, which ringway does not do; use 403";
    whole(200..=599)
        .only(|&code| code != 444, why)
        .map(|code| StatusCode::from_u16(code).unwrap_or_default())
}

fn template(field: &Field<'_>, text: &str) -> Option<Template> {
    match Template::read(field, text)? {
        template if template.names_upstream() => {
            field.fail("has `{upstream}`, but this route sends the request to none")
        }
        template => Some(template),
    }
}

impl Redirect {
    pub(super) fn short_or_long() -> Value {
        json!({"anyOf": [Self::schema(&["to"]), {"type": "string"}]})
    }

    pub(super) fn of(field: &Field<'_>) -> Option<Self> {
        let target = |field: &Field<'_>| {
            let text = field.text()?;
            if text.split_once(' ').is_some_and(|(first, _)| first.parse::<u16>().is_ok()) {
                return field.fail("starts with a status; write {to: URL, status: 301}");
            }
            field.check(RedirectTarget::new(template(field, text)?))
        };
        if !field.is_map() {
            return Some(Self { to: target(field)?, ..Self::default() });
        }
        let (redirect, section) = Self::read(field);
        Some(Self { to: target(section.require("to")?)?, ..redirect })
    }
}

impl RedirectTarget {
    pub fn new(template: Template) -> Result<Self, &'static str> {
        // What it could come to, with marks for the client's path and for its other text.
        const PATH: char = '\u{1}';
        const ANYTHING: char = '\u{2}';
        let mut outline = String::new();
        for part in &template.0 {
            match part {
                Part::Text(text)
                    if text.contains(|c: char| c.is_control() || " \\".contains(c)) =>
                {
                    return Err(
                        "should have no space, backslash or line break; write %20 for a space",
                    );
                }
                Part::Text(text) => outline.push_str(text),
                Part::Variable(Variable::Key(KeySource::Uri | KeySource::Path)) => {
                    outline.push(PATH)
                }
                Part::Variable(Variable::Key(KeySource::Host) | Variable::Hostname) => {
                    outline.push('_')
                }
                Part::Variable(Variable::Port) => outline.push('1'),
                Part::Variable(Variable::Scheme) => outline.push_str("http"),
                Part::Variable(_) => outline.push(ANYTHING),
            }
        }
        let is_scheme =
            |text: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c));
        let after_scheme = match outline.split_once(':') {
            Some((scheme, rest)) if !scheme.is_empty() && is_scheme(scheme) => rest,
            _ if outline.starts_with(['/', PATH]) && !outline.starts_with("//") => {
                return Ok(Self::Path(template));
            }
            _ => &outline,
        };
        match after_scheme.strip_prefix("//").and_then(|it| it.split(['/', '?', '#', PATH]).next())
        {
            None | Some("") => {
                Err("should be a URL or a path, such as https://{hostname}{uri} or /new")
            }
            Some(host) if host.contains(ANYTHING) => {
                Err("would let a client choose the host; before the first `/`, use only {scheme}, \
                 {host}, {hostname} and {port}")
            }
            Some(_) => Ok(Self::Url(template)),
        }
    }
}

impl FixedResponse {
    pub(super) fn short_or_long() -> Value {
        json!({"anyOf": [Self::schema(&[]), status().schema]})
    }

    /// `headers` are the route's, which may give it a `Content-Type`.
    pub(super) fn of(field: &Field<'_>, headers: Option<&HeaderRules>) -> Option<Self> {
        if !field.is_map() {
            return Some(Self { status: field.parse(status().parse)?, ..Self::default() });
        }
        let (response, section) = Self::read(field);
        if let (Some(body), 204 | 205 | 304) = (section.get("body"), response.status.as_u16()) {
            body.error("a response with this status has no body");
        }
        let rules = headers.iter().flat_map(|rules| &rules.response);
        let escaping = match rules.rev().find(|rule| rule.name == CONTENT_TYPE).map(|it| &it.value)
        {
            None => Escaping::None,
            Some(RuleValue::Fixed(kind)) => Escaping::for_type(kind.as_bytes()),
            Some(RuleValue::Template(_)) => Escaping::Html,
        };
        Some(Self { escaping, ..response })
    }
}

impl Escaping {
    fn for_type(content_type: &[u8]) -> Self {
        let text = String::from_utf8_lossy(content_type).to_ascii_lowercase();
        match text.split(';').next().unwrap_or_default().trim() {
            "text/plain" => Self::None,
            kind if kind.ends_with("json") || kind.ends_with("javascript") => Self::Json,
            _ => Self::Html,
        }
    }
}
