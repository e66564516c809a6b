//! What must hold for any input to the parsers of requests. Property tests and the fuzzer both
//! feed these.

use std::net::IpAddr;

use http::request::Parts;
use http::{HeaderValue, Request};

#[cfg(fuzzing)]
pub use super::session::invariants::{handshakes, tagged_ids};
use super::{forwarded, key};
use crate::config::{KeySource, Secrets};
use crate::pool::Pins;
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
        let mut head = [&line[..], b"\r\nx: <\r\n\r\n"].concat()[..].into();
        let unescaped = target::escape_line(&mut head, line.len());
        let mut fields = [httparse::EMPTY_HEADER];
        let mut parsed = httparse::Request::new(&mut fields);
        assert!(parsed.parse(&head).is_ok_and(|status| status.is_complete()));
        assert_eq!(parsed.headers[0].value, b"<");
        let mut head = Request::get(parsed.path.unwrap()).body(()).unwrap().into_parts().0;
        if let Some(unescaped) = unescaped {
            head.extensions.insert(unescaped);
        }
        assert_eq!(Some(target::as_sent(&head)), sent.split(|&byte| byte == b'#').next());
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
        fn forwarded_addresses(input in soup(&["10.0.0.2", "1.2.3.4", "::ffff:", "::1", "[", "]", ":80", ",", " ", "unknown"])) {
            super::forwarded_addresses(&input);
        }
    }
}
