//! What must hold for any input to the parsers of requests. Property tests and the fuzzer both
//! feed these.

use std::net::IpAddr;

use http::request::Parts;
use http::{HeaderValue, Request};
use percent_encoding::percent_decode_str;

use super::client::Scheme;
#[cfg(fuzzing)]
pub use super::session::invariants::{handshakes, tagged_ids};
use super::variables::Variables;
use super::{forwarded, key, redirect, route};
use crate::config::{KeySource, RedirectTarget, Secrets, Template};
use crate::pool::Pins;
use crate::segments::Segments;
use crate::target;

fn with_header(name: &'static str, value: &[u8]) -> Option<Parts> {
    let value = HeaderValue::from_bytes(value).ok()?;
    Some(Request::builder().header(name, value).body(()).ok()?.into_parts().0)
}

fn key_of(source: KeySource, head: &Parts) -> Option<Vec<u8>> {
    key::extract(&[source], head, &HeaderValue::from_static("")).map(|key| key.into_owned())
}

/// The first non-empty value of `id`, found another way.
fn plainly(list: &[u8], separator: u8) -> Option<Vec<u8>> {
    list.split(|&byte| byte == separator).find_map(|pair| {
        let (name, value) = pair.split_at(pair.iter().position(|&byte| byte == b'=')?);
        let value = value[1..].trim_ascii();
        (name.trim_ascii() == b"id" && !value.is_empty()).then(|| value.to_vec())
    })
}

/// Also: no cookie that was not issued pins anything, and none spoils a new one.
pub fn cookies(input: &[u8]) {
    if let Some(head) = with_header("cookie", input) {
        assert_eq!(key_of(KeySource::Cookie("id".into()), &head), plainly(input, b';'));
    }
    let pins = Pins::new(&Secrets::of(&["secret"]), "pool", &["a"]);
    let read = |value: &[u8]| pins.read(value, 1)?.ok().map(|pin| (pin.member, pin.expiry));
    assert_eq!(read(input), None);
    assert_eq!(read(pins.write(0, 2, input, 1).0.as_bytes()), Some((0, 2)));
}

pub fn queries(input: &[u8]) {
    if let Ok(request) = Request::get(&[b"/?", input].concat()[..]).body(()) {
        let (head, query) =
            (request.into_parts().0, input.split(|&byte| byte == b'#').next().unwrap_or_default());
        assert_eq!(key_of(KeySource::Query("id".into()), &head), plainly(query, b'&'));
    }
}

/// Any target of visible bytes parses once it is escaped, and is given back as it was sent.
pub fn targets(input: &[u8]) {
    let visible = input.iter().copied().filter(|&byte| byte > b' ' && byte != 0x7f).take(10_000);
    let sent: Vec<u8> = std::iter::once(b'/').chain(visible).collect();
    for origin in [&b""[..], b"http://a.test"] {
        let line = [b"GET ", origin, &sent, b" HTTP/1.1"].concat();
        let head = [&line[..], b"\r\nx: <\r\n\r\n"].concat();
        let (escaped, unescaped) = target::escape_head(&head).unzip();
        let head = escaped.as_deref().unwrap_or(&head);
        let mut fields = [httparse::EMPTY_HEADER];
        let mut parsed = httparse::Request::new(&mut fields);
        assert!(parsed.parse(head).is_ok_and(|status| status.is_complete()));
        assert_eq!(parsed.headers[0].value, b"<");
        let mut head = Request::get(parsed.path.unwrap()).body(()).unwrap().into_parts().0;
        if let Some(unescaped) = unescaped {
            head.extensions.insert(unescaped);
        }
        assert_eq!(Some(target::as_sent(&head)), sent.split(|&byte| byte == b'#').next());
    }
}

fn with_target(input: &[u8]) -> Option<Parts> {
    Some(Request::get(&[b"/", input].concat()[..]).body(()).ok()?.into_parts().0)
}

/// What is left of a path reads as the rest of what was matched, and cannot climb or name a host.
pub fn stripped_paths(input: &[u8]) {
    let read = |head: &Parts| {
        let Segments { list, ends_in_slash, .. } = Segments::of(head.uri.path().as_bytes());
        (list.into_iter().map(|it| it.decoded.into_owned()).collect::<Vec<_>>(), ends_in_slash)
    };
    let Some(sent) = with_target(input) else { return };
    let (segments, ends_in_slash) = read(&sent);
    for count in 0..=segments.len().min(3) {
        let mut head = sent.clone();
        assert!(route::strip(&mut head, count).is_ok());
        let rest = segments[count..].to_vec();
        assert_eq!(read(&head), (rest, ends_in_slash || count == segments.len()));
        assert_eq!(head.uri.query(), sent.uri.query());
        let is_dots = |it| matches!(&*percent_decode_str(it).collect::<Vec<_>>(), b"." | b"..");
        assert!(!head.uri.path().starts_with("//") && !head.uri.path().split('/').any(is_dots));
    }
}

/// Whatever a client sends, a redirect stays on its host.
pub fn redirects(input: &[u8]) {
    let mut head = with_target(input).unwrap_or(Request::new(()).into_parts().0);
    head.headers.extend(HeaderValue::from_bytes(input).map(|value| (http::header::FROM, value)));
    let (client_ip, request_id) = (&HeaderValue::from_static(""), &Default::default);
    let variables =
        Variables { head: &head, client_ip, scheme: Scheme::Http, port: None, request_id };
    for end in ["{uri}", "{path}/", "/{header:from}", "/{query:a}", "/{path_regex:/(.*)}", "/{uri}"]
    {
        for origin in ["", "https://a.test"] {
            let target = Template::parse(&format!("{origin}{end}")).map(RedirectTarget::new);
            let location = redirect::location(&target.unwrap().unwrap(), &variables).unwrap();
            let rest = location.to_str().unwrap().strip_prefix(origin).unwrap();
            assert!(rest.starts_with('/') && !rest.contains(['\\', ' ', '\t']), "{rest}");
            assert!(!origin.is_empty() || !rest.starts_with("//"), "{rest}");
        }
    }
}

/// Nothing that a client puts in the chain outranks what a trusted proxy adds to it.
pub fn forwarded_addresses(input: &[u8]) {
    let (proxy, client): (IpAddr, IpAddr) = ([10, 0, 0, 1].into(), [192, 0, 2, 1].into());
    let trusted = [ipnet::IpNet::new_assert(proxy, 8)];
    let client_of = |chain: &[u8]| {
        with_header("x-forwarded-for", chain)
            .map(|head| forwarded::client_ip(&head.headers, proxy, &trusted))
    };
    if let Some(found) = client_of(input) {
        assert_eq!(found, found.to_canonical());
        assert_eq!(client_of(&[input, b", 192.0.2.1:80, 10.9.9.9"].concat()), Some(client));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use crate::testing::{seeded, soup};

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn cookies(input in soup(&["id", "id=", "xid", "=", ";", " ", "\t", "\"", "v", ".", "AQ"])) {
            super::cookies(&input);
        }

        #[test]
        fn queries(input in soup(&["id", "id=", "idx", "=", "&", "%20", "+", "?", "#", "v"])) {
            super::queries(&input);
        }

        #[test]
        fn targets(input in soup(&["/", "?", "#", "\"", "<", ">", "`", "é", "%", "%3E", "a", "://"])) {
            super::targets(&input);
        }

        #[test]
        fn stripped_paths(input in soup(&["a", "b/", "/", "/.", "/..", "/%2e%2E", "%2F", "%61", "?", "\\"])) {
            super::stripped_paths(&input);
        }

        #[test]
        fn redirects(input in soup(&["/", "\\", "evil.test", "@", "?a=", "\t", " ", "%2f", "é", "#"])) {
            super::redirects(&input);
        }

        #[test]
        fn forwarded_addresses(input in soup(&["10.0.0.2", "1.2.3.4", "::ffff:", "::1", "[", "]", ":80", ",", " ", "unknown"])) {
            super::forwarded_addresses(&input);
        }
    }
}
