//! Applying `headers` rules to a message.

use std::sync::Arc;

use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::variables::Variables;
use crate::config::{Edit, Rule, RuleValue, Variable};
use crate::headers::is_host;

/// Rules with their values filled in for one request, as far as they can be before it is sent.
#[derive(Clone, Default)]
pub(super) struct HeaderEdits(Vec<(HeaderName, Edit, Value)>);

#[derive(Clone)]
enum Value {
    Ready(HeaderValue),
    /// The upstream's name goes between these.
    AroundUpstream(Vec<Vec<u8>>),
}

/// A request's extension: edits that each attempt makes anew.
#[derive(Clone)]
pub(super) struct AttemptEdits(pub Arc<HeaderEdits>);

impl HeaderEdits {
    pub fn new(rules: &[Rule], variables: &Variables<'_>) -> Self {
        let value = |rule: &Rule| {
            let template = match &rule.value {
                RuleValue::Fixed(value) => return Value::Ready(value.clone()),
                RuleValue::Template(template) => template,
            };
            let mut parts = Vec::new();
            let last = variables.fill(template, |text, variable, value| match variable {
                Variable::Upstream => parts.push(std::mem::take(text)),
                _ => text.extend_from_slice(value),
            });
            if parts.is_empty() {
                return Value::Ready(header_value(&last));
            }
            parts.push(last);
            Value::AroundUpstream(parts)
        };
        Self(rules.iter().map(|rule| (rule.name.clone(), rule.edit, value(rule))).collect())
    }

    /// `upstream` is empty if there is none.
    pub fn apply(&self, headers: &mut HeaderMap, upstream: &str) {
        for (name, edit, value) in &self.0 {
            let value = match value {
                Value::Ready(value) => value.clone(),
                Value::AroundUpstream(parts) => header_value(&parts.join(upstream.as_bytes())),
            };
            match (edit, value.is_empty()) {
                (Edit::Replace, true) => _ = headers.remove(name),
                (Edit::Replace, false) => _ = headers.insert(name, value),
                (Edit::Append, true) => {}
                (Edit::Append, false) => _ = headers.append(name, value),
            }
        }
    }

    /// For a 103 or trailers, which get no new header and must not bring back a removed one.
    pub fn remove_from(&self, fields: &mut HeaderMap) {
        for (name, ..) in self.0.iter().filter(|(_, edit, _)| *edit == Edit::Replace) {
            fields.remove(name);
        }
    }

    /// False if a client's text has made a `Host` that is none.
    pub fn has_valid_host(&self) -> bool {
        self.0.iter().all(|(name, _, value)| match value {
            _ if name != HOST => true,
            Value::Ready(host) => is_host(host.as_bytes()),
            Value::AroundUpstream(parts) => is_host(&parts.join(&b'0')),
        })
    }

    /// Takes out the edits of each header that names the upstream or is `also`. They are made to
    /// start again from the lines in `headers`, so that they can be applied any number of times.
    pub fn take_for_attempts(
        &mut self,
        headers: &HeaderMap,
        also: Option<&HeaderName>,
    ) -> Option<AttemptEdits> {
        let mut late = Vec::new();
        let is_late = |(name, _, value): &&(HeaderName, Edit, Value)| {
            matches!(value, Value::AroundUpstream(_)) || Some(name) == also
        };
        while let Some(name) = self.0.iter().find(is_late).map(|(name, ..)| name.clone()) {
            late.push((name.clone(), Edit::Replace, Value::Ready(HeaderValue::from_static(""))));
            for line in headers.get_all(&name) {
                late.push((name.clone(), Edit::Append, Value::Ready(line.clone())));
            }
            late.extend(self.0.extract_if(.., |(other, ..)| *other == name));
        }
        (!late.is_empty()).then(|| AttemptEdits(Arc::new(Self(late))))
    }
}

fn header_value(text: &[u8]) -> HeaderValue {
    HeaderValue::from_bytes(text.trim_ascii()).unwrap_or(HeaderValue::from_static(""))
}

/// Removes the client's own lines of the headers that `rules` set or remove. CGI, WSGI and PHP read
/// `X_Real_IP` and `X.Real.IP` as `X-Real-IP`, so those go too.
pub(super) fn remove_replaced(headers: &mut HeaderMap, rules: &[Rule], spellings: Spellings) {
    let is_alike =
        |(a, b): (u8, u8)| a == b || !(a.is_ascii_alphanumeric() || b.is_ascii_alphanumeric());
    let is_replaced = |name: &str| {
        rules.iter().filter(|rule| rule.edit == Edit::Replace).any(|rule| {
            let own = rule.name.as_str();
            own.len() == name.len() && own.bytes().zip(name.bytes()).all(is_alike)
        })
    };
    let is_odd =
        |name: &str| name.bytes().any(|byte| byte != b'-' && !byte.is_ascii_alphanumeric());
    let names = headers.keys().filter(|name| {
        is_replaced(name.as_str()) && (spellings == Spellings::All || is_odd(name.as_str()))
    });
    for name in names.cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Spellings {
    All,
    /// The rule itself sees to the usual one.
    Odd,
}
