//! The `headers` settings.

use std::sync::Arc;

use http::header::{CONNECTION, HOST, UPGRADE};
use http::{HeaderName, HeaderValue};
use serde_json::{Value, json};

use super::reader::Field;
use super::setting::{Settings, Syntax, one_or_more, read_later, settings};
use super::template::{Part, Template};
use crate::headers;

/// For one direction, those inherited included.
const MAX_RULES: usize = 100;

settings! {
    #[derive(Clone, Debug)]
    pub(crate) struct HeaderRules {
        /// On the way to the upstream
        request: Vec<Rule> = Vec::new(), rules(Direction::Request);
        /// On the way to the client, ringway's own responses included
        response: Vec<Rule> = Vec::new(), rules(Direction::Response);
    }
}

settings! {
    struct RuleSection {
        /// Headers that replace any of the same name
        set: () = (), read_later(by_name(value_schema()));
        /// Headers that go after any of the same name
        add: () = (), read_later(by_name(one_or_more(value_schema())));
        /// Names of headers to take out
        remove: () = (), read_later(one_or_more(json!({"type": "string"})));
    }
}

/// Rules apply in their order.
#[derive(Clone, Debug)]
pub(crate) struct Rule {
    pub name: HeaderName,
    pub edit: Edit,
    /// An empty one adds no line.
    pub value: RuleValue,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Edit {
    Replace,
    Append,
}

#[derive(Clone, Debug)]
pub(crate) enum RuleValue {
    Fixed(HeaderValue),
    Template(Arc<Template>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Request,
    Response,
}

pub(super) fn value_schema() -> Value {
    json!({"type": ["string", "number", "boolean"]})
}

pub(super) fn by_name(value: Value) -> Value {
    json!({"type": ["object", "null"], "additionalProperties": value})
}

/// Adds to the rules that are inherited, or with `off` drops them. `None` stands for no rules.
pub(super) fn syntax() -> Syntax<Option<Arc<HeaderRules>>> {
    let schema = json!({"anyOf": [HeaderRules::schema(&[]), {"enum": ["off", false]}]});
    Syntax::new(schema, |field, rules: &mut Option<Arc<HeaderRules>>| {
        let mut all = rules.take().map(Arc::unwrap_or_clone).unwrap_or_default();
        if field.switch() != Some(false) {
            all.overlay(&field.section(HeaderRules::NAMES));
            *rules = (!all.request.is_empty() || !all.response.is_empty()).then(|| Arc::new(all));
        }
    })
}

fn rules(direction: Direction) -> Syntax<Vec<Rule>> {
    Syntax::new(RuleSection::schema(&[]), move |field, rules: &mut Vec<Rule>| {
        let (_, section) = RuleSection::read(field);
        let entries = |name| section.get(name).map(Field::entries).unwrap_or_default();
        let removed = section.get("remove").map(Field::list).unwrap_or_default();
        let removals = removed.iter().filter_map(|item| {
            let name = direction.extra_name(item.text()?, item)?;
            if name.as_str().contains('*') {
                item.error("takes no wildcard; list each header by its name");
            }
            let value = RuleValue::Fixed(HeaderValue::from_static(""));
            Some(Rule { name, edit: Edit::Replace, value })
        });
        let replacements = entries("set").into_iter().filter_map(|(name, item)| {
            Some(Rule {
                name: header_name(name, &item)?,
                edit: Edit::Replace,
                value: value(&item)?,
            })
        });
        let lines = entries("add")
            .into_iter()
            .flat_map(|(name, items)| items.list().into_iter().map(move |item| (name, item)));
        let additions = lines.filter_map(|(name, item)| {
            let name = direction.extra_name(name, &item)?;
            Some(Rule { name, edit: Edit::Append, value: value(&item)? })
        });
        for rule in removals.chain(replacements).chain(additions) {
            if rule.edit == Edit::Replace {
                rules.retain(|earlier| earlier.name != rule.name);
            }
            if rules.len() == MAX_RULES {
                return field
                    .error(format!("may have at most {MAX_RULES} rules, with any inherited"));
            }
            rules.push(rule);
        }
    })
}

impl Direction {
    /// The name of a header that may be added or removed.
    fn extra_name(self, text: &str, field: &Field<'_>) -> Option<HeaderName> {
        match header_name(text, field)? {
            HOST if self == Self::Request => {
                field.fail("a request has exactly one Host; use `set`")
            }
            name => Some(name),
        }
    }
}

/// One that a setting may give.
pub(super) fn header_name(text: &str, field: &Field<'_>) -> Option<HeaderName> {
    match text.parse() {
        Err(_) => field.fail("is not a valid header name"),
        Ok(CONNECTION | UPGRADE) => field.fail(
            "belongs to the connection, which ringway sets; WebSocket and keep-alive need no rule",
        ),
        Ok(name) if headers::is_for_one_hop(&name) => {
            field.fail("belongs to the connection or the framing, which ringway sets")
        }
        Ok(name) => Some(name),
    }
}

/// The value is not quoted back, since it may be a secret.
pub(super) fn header_value(text: &str, field: &Field<'_>) -> Option<HeaderValue> {
    HeaderValue::from_bytes(text.as_bytes()).ok().or_else(|| {
        field.fail("a header's value cannot hold a line break or another control character")
    })
}

fn value(field: &Field<'_>) -> Option<RuleValue> {
    let template = Template::read(field, field.text()?)?;
    if let Some(text) = template.fixed() {
        return header_value(text, field).map(RuleValue::Fixed);
    }
    for part in &template.0 {
        if let Part::Text(text) = part {
            header_value(text, field)?;
        }
    }
    Some(RuleValue::Template(Arc::new(template)))
}
