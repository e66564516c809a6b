//! What must hold for any id and any handshake. Property tests and the fuzzer both feed these.

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

use super::handshake::{Form, Handshake};
use super::ids::{Untagger, tag_url};
use crate::config::Secrets;
use crate::json::Pointer;
use crate::metrics::Loss;
use crate::pool::Tags;

/// An id comes back as it was and finds its issuer, escaped or not, and no other input does.
pub fn tagged_ids(input: &[u8]) {
    let tags = Tags::new(&Secrets::of(&["secret"]), "pool", &["a", "b"]);
    let issuer = |untagger: Untagger| untagger.first.map(|first| first.issuer(&tags));
    let mut untagger = Untagger::default();
    let untagged = [untagger.value(input), untagger.query(input, "id"), untagger.url(input)];
    assert!(untagged.iter().flatten().all(|untagged| untagged.len() < input.len()));
    assert_eq!(
        issuer(untagger),
        untagged.iter().any(Option::is_some).then_some(Err(Loss::Signature))
    );
    if input.is_empty() || untagged[2].is_some() {
        return;
    }

    let escape = |text: &[u8]| percent_encode(text, NON_ALPHANUMERIC).to_string().into_bytes();
    let tagged = [input, tags.write(1, input).as_bytes()].concat();
    for (sent, id) in [(escape(&tagged), escape(input)), (tagged, input.to_vec())] {
        let mut untagger = Untagger::default();
        assert_eq!(untagger.value(&sent), Some(id));
        assert_eq!(issuer(untagger), Some(Ok(1)));
    }
    if let Some(url) = tag_url(input, &|id| tags.write(1, id)) {
        let mut untagger = Untagger::default();
        assert_eq!(untagger.url(&url).as_deref(), Some(input));
        assert_eq!(issuer(untagger), Some(Ok(1)));
    }
}

/// How a body is cut into reads makes no difference, and nothing but the tag is added to JSON.
pub fn handshakes(input: &[u8]) {
    let id = &Pointer::field("sid");
    for form in [Form::Json, Form::Negotiate, Form::EngineIo] {
        let handshake = Handshake { form, id, tagger: &|_| "<tag>".into() };
        let whole = handshake.tag(input);
        for (start, rest) in (0..input.len()).map(|length| input.split_at(length)) {
            if let Ok(tagged) = handshake.tag(start) {
                assert_eq!(Ok(tagged.map(|tagged| [&tagged, rest].concat())), whole);
            }
        }
        if let (Form::Json | Form::Negotiate, Ok(Some(tagged))) = (form, whole) {
            let at = tagged.iter().zip(input).take_while(|(new, old)| new == old).count();
            assert_eq!(tagged, [&input[..at], b"<tag>", &input[at..]].concat());
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use crate::testing::{seeded, soup};

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn tagged_ids(input in soup(&["id=", "&", "/", "//", "http:", "?", "%", "%2B", "+", " ", "a", "_rw1", "%5Frw1", "AAAAAAAAAAAAAAAAAAAAAAAA"])) {
            super::tagged_ids(&input);
        }

        #[test]
        fn handshakes(
            start in prop::sample::select(&["", "0", "12:0", "\0\x01", "___eio[0](\"0", "___eio[0](\"9:0"][..]),
            rest in soup(&[r#"{"sid":"a""#, r#"{\"sid\":\"a\"}");"#, r#"{"connectionId":"\n""#, "}", ",", "\"", "9", ":"]),
        ) {
            super::handshakes(&[start.as_bytes(), &rest].concat());
        }
    }
}
