//! What must hold for any body. Property tests and the fuzzer both feed these.

use std::fmt::Debug;

use serde_json::Value;

use super::{Pointer, Scan, chat_key};

/// Once a part of `body` settles the result, no more of it changes that.
fn assert_settles<'a, T: PartialEq + Debug>(body: &'a [u8], scan: impl Fn(&'a [u8]) -> Scan<T>) {
    let results = (0..=body.len()).map(|length| scan(&body[..length]));
    let mut settled = results.skip_while(Result::is_err);
    if let Some(first) = settled.next() {
        settled.for_each(|later| assert_eq!(later, first));
    }
}

/// Also: it agrees with serde_json's own pointers.
pub fn pointers(input: &[u8]) {
    let body = [br#"{"a": ["#, input, b"]}"].concat();
    let value = serde_json::from_slice::<Value>(&body).ok();
    for text in ["/a/0", "/a/1", "/a/0/id", "/id"] {
        let pointer = Pointer::parse(text).unwrap();
        assert_settles(input, |part| pointer.scalar(part));
        assert_settles(&body, |part| pointer.scalar(part));
        if let Some(value) = &value {
            let written = value.to_string();
            let expected = value.pointer(text).and_then(|found| match found {
                Value::String(text) => Some(text.clone().into_bytes().into()),
                Value::Number(number) => Some(number.to_string().into_bytes().into()),
                _ => None,
            });
            assert_eq!(pointer.scalar(written.as_bytes()), Ok(expected));
        }
    }
}

/// Also: spacing and the order of fields make no difference.
pub fn chats(input: &[u8]) {
    let body = [br#"{"messages": ["#, input, br#"{"role": "user", "content": "x"}]}"#].concat();
    assert_settles(input, chat_key);
    assert_settles(&body, chat_key);
    if let Ok(mut value) = serde_json::from_slice::<Value>(&body) {
        let key = chat_key(value.to_string().as_bytes());
        value.sort_all_objects();
        assert!(key.is_ok());
        assert_eq!(chat_key(format!("{value:#}").as_bytes()), key);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use crate::testing::{seeded, soup};

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn pointers(input in soup(&[r#"{"id":"#, r#"{"id": "a\n"}"#, "}", "[", "]", ",", " ", "-1", "2.5e+3", r#""\u00e9""#, "true", "\u{feff}"])) {
            super::pointers(&input);
        }

        #[test]
        fn chats(input in soup(&[
            r#"{"role": "system", "content": "s"},"#,
            r#"{"role": "user", "content": [{"type": "text", "text": "\ud83d\ude00"}, {}]},"#,
            r#"{"role": "assistant", "content": null, "n": 1e3},"#,
            r#"{"role": "user"},"#,
            r#"{"content": 5},"#,
            " ",
        ])) {
            super::chats(&input);
        }
    }
}
