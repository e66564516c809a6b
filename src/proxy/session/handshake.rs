//! Tagging the id in the body of a response.

use std::fmt::Write;

use super::ids::Tagger;
use crate::json::{NeedMore, Pointer, Scan};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Form {
    /// Any JSON, which more likely than not has no id.
    Json,
    /// SignalR's. Version 0 has no token, and its `connectionId` is returned instead.
    Negotiate,
    /// Engine.IO's open packet, at the start of a polling response.
    EngineIo,
}

#[derive(Clone, Copy)]
pub(super) struct Handshake<'a> {
    pub form: Form,
    pub id: &'a Pointer,
    pub tagger: Tagger<'a>,
}

impl Handshake<'_> {
    /// What takes the place of `body`, which may be only the start.
    pub fn tag(self, body: &[u8]) -> Scan<Vec<u8>> {
        match (self.form, body) {
            (Form::Json, _) => self.in_json(body, 0),
            (Form::Negotiate, _) => match self.in_json(body, 0)? {
                None => Handshake { id: &Pointer::field("connectionId"), ..self }.in_json(body, 0),
                tagged => Ok(tagged),
            },
            (Form::EngineIo, [b'_' | b'/', ..]) => self.in_jsonp(body),
            (Form::EngineIo, _) => self.in_payload(body),
        }
    }

    /// For JSON that begins at `start`.
    fn in_json(self, body: &[u8], start: usize) -> Scan<Vec<u8>> {
        let Some(value @ [b'"', _, .., quote]) = self.id.find(&body[start..])? else {
            return Ok(None);
        };
        Ok(Pointer::unescape(value)
            .zip(body.element_offset(quote))
            .map(|(id, end)| [&body[..end], (self.tagger)(&id).as_bytes(), &body[end..]].concat()))
    }

    /// The packet is `0` and JSON. Before version 4 its length comes first: in decimal and then a
    /// colon, or as a zero byte, a byte for each digit, and 255.
    fn in_payload(self, body: &[u8]) -> Scan<Vec<u8>> {
        let (start, zero, mark) =
            if body.starts_with(&[0]) { (1, 0, 255) } else { (0, b'0', b':') };
        let end =
            start + body[start..].iter().take_while(|byte| byte.wrapping_sub(zero) < 10).count();
        match body.split_at(end) {
            (b"0", [b'{', ..]) => self.in_json(body, 1),
            _ if end > 8 => Ok(None),
            (_, []) => Err(NeedMore),
            (_, [only]) if *only == mark => Err(NeedMore),
            (_, [first, b'0', ..]) if *first == mark => {
                Ok(self.in_json(body, end + 2)?.map(|tagged| {
                    let length = body[start..end]
                        .iter()
                        .fold(0, |sum, digit| sum * 10 + usize::from(digit - zero));
                    // The length counts characters, and a tag is ASCII.
                    let length = (length + tagged.len() - body.len()).to_string();
                    let digits: Vec<u8> = length.bytes().map(|digit| digit - b'0' + zero).collect();
                    [&body[..start], &digits, &tagged[end..]].concat()
                }))
            }
            _ => Ok(None),
        }
    }

    /// `___eio[N]("PAYLOAD");`
    fn in_jsonp(self, body: &[u8]) -> Scan<Vec<u8>> {
        let (call, argument) = body.split_at(memchr::memchr(b'(', body).ok_or(NeedMore)? + 1);
        if *argument.first().ok_or(NeedMore)? != b'"' {
            return Ok(None);
        }
        let mut strings = serde_json::Deserializer::from_slice(argument).into_iter::<String>();
        let payload = match strings.next().ok_or(NeedMore)? {
            Err(error) if error.is_eof() => return Err(NeedMore),
            payload => payload.unwrap_or_default(),
        };
        Ok(self.in_payload(payload.as_bytes()).unwrap_or_default().map(|tagged| {
            let literal = javascript_string(&String::from_utf8_lossy(&tagged));
            [call, literal.as_bytes(), &argument[strings.byte_offset()..]].concat()
        }))
    }
}

/// In ASCII, since old JavaScript takes two of Unicode's characters for line breaks.
fn javascript_string(text: &str) -> String {
    let mut literal = String::new();
    for unit in serde_json::Value::from(text).to_string().encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ ..128) => literal.push(byte.into()),
            _ => _ = write!(literal, "\\u{unit:04x}"),
        }
    }
    literal
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_is_tagged_and_its_length_mended() {
        type Body = &'static [u8];
        let cases: [(Form, Body, Option<Body>); 12] = [
            (Form::EngineIo, br#"0{"sid":"a"}"#, Some(br#"0{"sid":"a<a>"}"#)),
            (Form::EngineIo, br#"98:0{"sid":"a"}2:40"#, Some(br#"101:0{"sid":"a<a>"}2:40"#)),
            (
                Form::EngineIo,
                b"\0\x09\x08\xff0{\"sid\":\"a\"}",
                Some(b"\0\x01\0\x01\xff0{\"sid\":\"a<a>\"}"),
            ),
            (
                Form::EngineIo,
                br#"___eio[7]("12:0{\"sid\":\"a\"}2:4\u2028");"#,
                Some(br#"___eio[7]("15:0{\"sid\":\"a<a>\"}2:4\u2028");"#),
            ),
            (Form::EngineIo, b"___eio[0](-1E", None),
            // Socket.IO's own id, which clients never return.
            (Form::EngineIo, br#"40{"sid":"a"}"#, None),
            (Form::EngineIo, br#"{"sid":"a"}"#, None),
            (
                Form::Json,
                br#"{"x": {"sid": "b"}, "sid" : "\u0061"}"#,
                Some(br#"{"x": {"sid": "b"}, "sid" : "\u0061<a>"}"#),
            ),
            (Form::Json, br#"{"sid": 12345}"#, None),
            (Form::Json, br#"{"sid": ""}"#, None),
            (
                Form::Negotiate,
                br#"{"connectionId":"b","sid":"a"}"#,
                Some(br#"{"connectionId":"b","sid":"a<a>"}"#),
            ),
            (Form::Negotiate, br#"{"connectionId":"b"}"#, Some(br#"{"connectionId":"b<b>"}"#)),
        ];
        for (form, body, tagged) in cases {
            let tagger = &|id: &[u8]| format!("<{}>", id.escape_ascii());
            let found = Handshake { form, id: &Pointer::field("sid"), tagger }.tag(body);
            assert_eq!(found, Ok(tagged.map(<[u8]>::to_vec)), "{}", body.escape_ascii());
        }
    }
}
