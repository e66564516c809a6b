//! The `chat` key. It decides where a conversation goes, so it is frozen.
//!
//! Take each of `messages`, up to and including the first whose `role` is `user`. Its text is its
//! `content`, or if that is a list, the `text` of each part with nothing between them. The key is
//! XXH3-128 of those texts in UTF-8, each followed by the byte 255, as 32 lower-case hex digits.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use xxhash_rust::xxh3::Xxh3Default;

use super::pointer::Seek;
use super::scan::{self, Scan, WithText, stop};

/// No key if that user message has no text, since a system prompt alone would put everyone together.
pub(crate) fn chat_key(body: &[u8]) -> Scan<String> {
    let mut opening = Opening::default();
    scan::run(body, Seek { steps: &["messages"], target: Read(Level::Messages, &mut opening) })?;
    Ok(opening.key)
}

#[derive(Default)]
struct Opening {
    hasher: Xxh3Default,
    /// Of the message that is being read.
    has_text: bool,
    is_users: bool,
    key: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Level {
    Messages,
    Message,
    Content,
    Part,
    PartText,
}

struct Read<'a>(Level, &'a mut Opening);

impl<'de> DeserializeSeed<'de> for Read<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        match self.0 {
            Level::Messages => input.deserialize_seq(self),
            Level::Message | Level::Part => input.deserialize_map(self),
            Level::Content | Level::PartText => input.deserialize_option(self),
        }
    }
}

impl<'de> Visitor<'de> for Read<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("part of a conversation")
    }

    fn visit_none<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_some<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        // It takes a list too.
        input.deserialize_bytes(self)
    }

    fn visit_bytes<E>(self, text: &[u8]) -> Result<(), E> {
        self.1.hasher.update(text);
        self.1.has_text |= !text.is_empty();
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let Self(level, opening) = self;
        if level == Level::Content {
            while items.next_element_seed(Read(Level::Part, opening))?.is_some() {}
            return Ok(());
        }
        while level == Level::Messages
            && items.next_element_seed(Read(Level::Message, opening))?.is_some()
        {
            opening.hasher.update(&[255]);
            let has_text = std::mem::take(&mut opening.has_text);
            if opening.is_users {
                opening.key = has_text.then(|| format!("{:032x}", opening.hasher.digest128()));
                break;
            }
        }
        stop()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        enum Field {
            Role,
            Holding(Level),
            Other,
        }
        let Self(level, opening) = self;
        let field = |name: &[u8]| match (level, name) {
            (Level::Message, b"role") => Field::Role,
            (Level::Message, b"content") => Field::Holding(Level::Content),
            (Level::Part, b"text") => Field::Holding(Level::PartText),
            _ => Field::Other,
        };
        while let Some(field) = fields.next_key_seed(WithText(field))? {
            match field {
                Field::Role => {
                    opening.is_users =
                        fields.next_value_seed(WithText(|role: &[u8]| role == b"user"))?
                }
                Field::Holding(level) => fields.next_value_seed(Read(level, opening))?,
                Field::Other => _ = fields.next_value::<IgnoredAny>()?,
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Computed from the rule above with Python's xxhash.
    #[test]
    fn golden_conversations_keep_their_keys() {
        for (key, bodies) in [
            (
                "abd59d2a6795ca0e6c3153ab1d0e8b49",
                &[
                    r#"{"messages": [{"role": "user", "content": "Hello"}]}"#,
                    r#"{"system": "Be brief.", "messages":[{"content":"Hel\u006co","role":"user"},"#,
                    r#"{"messages": [{"role": "user", "content": [{"type": "text", "text": "Hel"},
                        {"type": "image_url", "image_url": {"url": "x", "text": "no"}, "text": null},
                        {"text": "lo", "type": "text", "cache_control": {"type": "ephemeral"}}]}"#,
                ][..],
            ),
            (
                "13edc9c27a1d997a67f1bdc31dd3acfc",
                &[
                    r#"{"model": "m", "messages": [{"role": "system", "content": "Be brief."},
                        {"role": "assistant", "content": null}, {"role": "user", "content": "Ça va? 😀"},
                        {"role": "assistant", "content": "Oui."}, {"role": "user", "content": "Bon."}]}"#,
                    r#"{"messages": [{"role": "developer", "content": [{"text": "Be brief."}]},
                        {"role": "assistant"}, {"role": "user", "content": "\u00c7a va? \ud83d\ude00"}]}"#,
                ],
            ),
            (
                "aface59babaeecdfd872d28f5422b46a",
                &[r#"{"messages": [{"role": "user", "content": "cut \ud83d"}]}"#],
            ),
        ] {
            for body in bodies {
                assert_eq!(chat_key(body.as_bytes()), Ok(Some(key.into())), "{body}");
            }
        }
    }

    #[test]
    fn a_body_with_no_text_from_a_user_has_no_key() {
        for body in [
            r#"{"prompt": "Hello"}"#,
            r#"{"messages": "Hello"}"#,
            r#"{"messages": [{"role": "system", "content": "Be brief."}]}"#,
            r#"{"messages": [{"role": "system", "content": "Be brief."},
                {"role": "user", "content": [{"type": "image"}]}, {"role": "user", "content": "x"}]}"#,
            "messages=Hello",
        ] {
            assert_eq!(chat_key(body.as_bytes()), Ok(None), "{body}");
        }
    }
}
