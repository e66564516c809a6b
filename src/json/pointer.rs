//! JSON Pointers (RFC 6901).

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::scan::{self, Scan, WithText, stop};

/// Each is a level of recursion.
const MAX_STEPS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pointer(Vec<String>);

impl Pointer {
    /// An error follows the quoted text in a message.
    pub fn parse(text: &str) -> Result<Self, String> {
        let steps = text.strip_prefix('/').ok_or("needs a JSON Pointer, as in json:/user/id")?;
        if text.split('~').skip(1).any(|rest| !rest.starts_with(['0', '1'])) {
            return Err("has a bare `~`; write `~0` for it, and `~1` for a `/` in a name".into());
        }
        if steps.split('/').count() > MAX_STEPS {
            return Err(format!("is more than {MAX_STEPS} levels deep"));
        }
        Ok(Self(steps.split('/').map(|step| step.replace("~1", "/").replace("~0", "~")).collect()))
    }

    /// To a field of the outermost object.
    pub fn field(name: &str) -> Self {
        Self(vec![name.to_owned()])
    }

    /// The value as it is written, a slice of `text`. Of two fields with one name, the first counts.
    pub fn find<'a>(&self, text: &'a [u8]) -> Scan<&'a [u8]> {
        let mut found = None;
        scan::run(text, Seek { steps: &self.0, target: Keep(&mut found) })?;
        Ok(found)
    }

    /// A string unescaped, or a number as it is written.
    pub fn scalar<'a>(&self, text: &'a [u8]) -> Scan<Cow<'a, [u8]>> {
        Ok(self.find(text)?.and_then(Self::unescape))
    }

    /// The same for a value that [`Self::find`] gave.
    pub fn unescape(value: &[u8]) -> Option<Cow<'_, [u8]>> {
        match value {
            [b'"', plain @ .., b'"'] if !plain.contains(&b'\\') => Some(plain.into()),
            [b'"', ..] => WithText(|text: &[u8]| text.to_vec().into())
                .deserialize(&mut serde_json::Deserializer::from_slice(value))
                .ok(),
            [b'-' | b'0'..=b'9', ..] => Some(value.into()),
            _ => None,
        }
    }
}

impl fmt::Display for Pointer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .iter()
            .try_for_each(|step| write!(f, "/{}", step.replace('~', "~0").replace('/', "~1")))
    }
}

struct Keep<'a, 'de>(&'a mut Option<&'de [u8]>);

impl<'de> DeserializeSeed<'de> for Keep<'_, 'de> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        *self.0 = Some(<&RawValue>::deserialize(input)?.get().as_bytes());
        stop()
    }
}

/// Follows `steps`, and gives the value there to `target`. What it passes takes no recursion.
pub(super) struct Seek<'a, Step, Target> {
    pub steps: &'a [Step],
    pub target: Target,
}

impl<'de, Step, Target> DeserializeSeed<'de> for Seek<'_, Step, Target>
where
    Step: AsRef<str>,
    Target: DeserializeSeed<'de, Value = ()>,
{
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        if self.steps.is_empty() {
            self.target.deserialize(input)
        } else {
            input.deserialize_any(self)
        }
    }
}

impl<'de, Step, Target> Visitor<'de> for Seek<'_, Step, Target>
where
    Step: AsRef<str>,
    Target: DeserializeSeed<'de, Value = ()>,
{
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        let wanted = |name: &[u8]| name == self.steps[0].as_ref().as_bytes();
        while let Some(is_wanted) = fields.next_key_seed(WithText(wanted))? {
            if is_wanted {
                return fields.next_value_seed(Seek { steps: &self.steps[1..], ..self });
            }
            fields.next_value::<IgnoredAny>()?;
        }
        stop()
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let step = self.steps[0].as_ref();
        // An index has no sign and no leading zero.
        let index = step.parse().ok().filter(|index: &usize| index.to_string() == step);
        let Some(index) = index else { return stop() };
        for _ in 0..index {
            if items.next_element::<IgnoredAny>()?.is_none() {
                return stop();
            }
        }
        items.next_element_seed(Seek { steps: &self.steps[1..], ..self })?;
        stop()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::json::NeedMore;

    #[test]
    fn strings_are_unescaped_and_numbers_are_kept_as_written() {
        let body = r#"{"a/b": {"~": [0, "caf\u00e9\n"]}, "n": 12345678901234567890.50, "\u006b": "v",
            "k": "second", "null": null, "list": [1], "open": [{"#;
        for (pointer, expected) in [
            ("/a~1b/~0/1", Ok(Some("café\n"))),
            ("/n", Ok(Some("12345678901234567890.50"))),
            ("/k", Ok(Some("v"))),
            ("/a~1b/~0/01", Ok(None)),
            ("/a~1b/~0/2", Ok(None)),
            ("/n/deeper", Ok(None)),
            ("/null", Ok(None)),
            ("/list", Ok(None)),
            ("/later", Err(NeedMore)),
        ] {
            let found = Pointer::parse(pointer).unwrap().scalar(body.as_bytes());
            assert_eq!(
                found,
                expected.map(|text| text.map(|text| text.as_bytes().into())),
                "{pointer}"
            );
        }
    }

    #[test]
    fn nesting_takes_no_stack() {
        let deep = format!(r#"{{"a": {}{}, "id": 7}}"#, "[".repeat(1 << 19), "]".repeat(1 << 19));
        assert_eq!(Pointer::field("id").find(deep.as_bytes()), Ok(Some(&b"7"[..])));
    }
}
