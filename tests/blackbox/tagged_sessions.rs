//! `session`.

use std::io::Write;

use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder, ZlibEncoder};

use crate::support::modern::*;
use crate::support::*;

const NO_KEY: &str = "key: none";
const HANDSHAKE: &str = "GET /socket.io/?EIO=4&transport=polling";
const OPEN: &str = r#"0{"sid":"id","upgrades":[]}"#;
const TAG_BYTES: usize = 28;

/// Issues the id `id` in a header and in `Location`, and responds with its name.
fn issuer(name: &'static str) -> Origin {
    Origin::new(name, move |head, conn| match head.target() {
        "/fail" => Err(std::io::ErrorKind::Other.into()),
        "/redirect" => conn.respond(302, &["Location: https://other.test/login"], ""),
        _ => {
            let parts =
                format!("Upload-Concat: {}", head.header("upload-concat").unwrap_or("partial"));
            conn.respond(
                201,
                &["Mcp-Session-Id: id", "Location: http://app.test/files/a%2Bb?v=1", &parts],
                name,
            )
        }
    })
}

fn session_of(proxy: &Ringway, key: &str) -> String {
    proxy.get(key).header("mcp-session-id").unwrap().to_owned()
}

/// With a key that belongs to `b`.
fn resume(proxy: &Ringway, line: &str, id: &str) -> Message {
    let key = key_for(&["b"], &["a", "b"]);
    proxy.request(line, &[&format!("X-Key: {key}"), &format!("Mcp-Session-Id: {id}")], b"")
}

/// `text` without the one tag in it.
#[track_caller]
fn untagged(text: &str) -> String {
    let (before, rest) = text.split_once("_rw1").unwrap_or_else(|| panic!("no tag in {text:?}"));
    format!("{before}{}", &rest[TAG_BYTES - 4..])
}

#[test]
fn a_tag_holds_through_growth_a_drain_a_new_secret_and_on_another_replica() {
    let origins = ["a", "b"].map(issuer);
    let proxy = Ringway::with_secrets(&[
        KEY,
        "session: {app: mcp, secret_file: old}",
        &listed(&origins[..1]),
    ]);
    let id = session_of(&proxy, "k");
    let rotated = "session: {app: mcp, secret_file: [new, old]}";
    proxy.reload(&[KEY, rotated, &listed(&origins), "bounded_load: {floor: 1}"]);
    let replica = Ringway::with_secrets(&[
        KEY,
        rotated,
        &listed_draining(&origins, "a"),
        "access_log: access.log",
    ]);
    for proxy in [&proxy, &replica] {
        let response = resume(proxy, "POST /mcp", &id);
        assert_eq!(
            (response.text().as_str(), origins[0].last().header("mcp-session-id")),
            ("a", Some("id"))
        );
        assert_eq!(resume(proxy, "GET /", response.header("mcp-session-id").unwrap()).text(), "a");
        assert_eq!(proxy.metric("routed_total", &[("by", "tag")]), 2.0);
    }
    assert_eq!(replica.access_line("/mcp")["routed_by"], "tag");
}

#[test]
fn a_bad_tag_is_routed_by_key_and_loses_nothing_but_the_tag() {
    let origins = ["a", "b"].map(issuer);
    let proxy = Ringway::start(&[KEY, "session: mcp", &listed(&origins)]);
    let id = session_of(&proxy, &key_for(&["a"], &["a", "b"]));
    let (cut, long) = (&id[..id.len() - 1], format!("{id}{}", "A".repeat(30_000)));
    for (sent, arrives) in [
        (&*format!("{}AAAA", &id[..id.len() - 4]), "id"),
        (&id.replacen("id", "other", 1), "other"),
        (cut, cut),
        (&long, &long),
        (&id[2..], &id[2..]),
        ("plain", "plain"),
    ] {
        assert_eq!(resume(&proxy, "GET /", sent).text(), "b");
        assert_eq!(origins[1].last().header("mcp-session-id"), Some(arrives));
    }
    assert_eq!(proxy.metric("lost_sessions_total", &[("by", "tag"), ("reason", "signature")]), 2.0);
}

#[test]
fn a_session_is_given_up_only_when_its_upstream_is() {
    let mut origins = ["a", "b"].map(issuer);
    let proxy = Ringway::start(&[
        KEY,
        "session: mcp",
        "health: off",
        "eject: {after: 1, for: 1h}",
        &listed(&origins),
    ]);
    let id = session_of(&proxy, &key_for(&["a"], &["a", "b"]));
    assert_eq!(resume(&proxy, "GET /fail", &id).status(), 502);
    proxy.wait_healthy("a", false);
    assert_eq!((resume(&proxy, "GET /", &id).text().as_str(), origins[1].count()), ("a", 0));

    origins[0].stop();
    assert_eq!(resume(&proxy, "GET /", &id).text(), "b");
    proxy.reload(&[KEY, "session: mcp", &listed(&origins[1..])]);
    assert_eq!(resume(&proxy, "GET /", &id).text(), "b");
    assert_eq!(origins[1].last().header("mcp-session-id"), Some("id"));
    assert_eq!(proxy.metric("lost_sessions_total", &[("reason", "unavailable")]), 2.0);
}

#[test]
fn a_durable_session_waits_for_its_upstream_until_that_is_removed() {
    for (app, status) in [("mcp", 503), ("tus", 423)] {
        let mut origins = ["a", "b"].map(issuer);
        let session = format!("session: {{app: {app}, durable: true}}");
        let proxy = Ringway::start(&[KEY, &session, "health: off", &listed(&origins)]);
        let issued = proxy.get(&key_for(&["a"], &["a", "b"]));
        let path = issued.header("location").unwrap().strip_prefix("http://app.test").unwrap();
        let id = issued.header("mcp-session-id").unwrap();
        let ask = || resume(&proxy, &format!("PATCH {path}"), id);

        origins[0].stop();
        assert_eq!(ask().refusal(), (status, "destination_unavailable"));
        proxy.reload(&[KEY, &session, "health: {interval: 50ms, rise: 1000}", &listed(&origins)]);
        proxy.wait_states(&["a down", "b up"]);
        assert_eq!(ask().status(), status);
        origins[0].start();
        assert_eq!((ask().text().as_str(), origins[1].count()), ("a", 0));
        assert_eq!(proxy.metric("lost_sessions_total", &[]), 0.0);
        proxy.reload(&[KEY, &session, &listed(&origins[1..])]);
        assert_eq!(ask().text(), "b");
    }
}

#[test]
fn an_id_in_the_query_may_come_back_escaped() {
    let origins = ["a", "b"].map(|name| {
        Origin::new(name, |_, conn| {
            conn.respond(200, &[], r#"{"connectionToken":"a\u002Bb/c d="}"#)
        })
    });
    let proxy = Ringway::start(&[NO_KEY, "session: signalr", &listed(&origins)]);
    assert!(!proxy.request("POST /hub/other", &[], b"").text().contains("_rw1"));
    let negotiated = proxy.request("POST /hub/negotiate?negotiateVersion=1", &[], b"").text();
    let tag = &negotiated[negotiated.len() - 2 - TAG_BYTES..][..TAG_BYTES];
    let escaped: String = tag.bytes().map(|byte| format!("%{byte:02x}")).collect();
    let issuer = origins
        .iter()
        .find(|origin| origin.heads().iter().any(|head| head.target().contains("negotiate")));
    for (id, tag) in [("a+b/c%20d=", tag), ("a%2Bb%2Fc+d%3D", tag), ("a%2bb/c%20d=", &escaped)] {
        proxy.request(&format!("GET /hub?xid=1&id={id}{tag}&_=%7e"), &[], b"");
        assert_eq!(issuer.unwrap().last().target(), format!("/hub?xid=1&id={id}&_=%7e"));
    }
    assert_eq!(proxy.metric("routed_total", &[("by", "tag")]), 3.0);
}

#[test]
fn the_parts_of_an_upload_meet_and_are_joined_there() {
    let origins = ["a", "b", "c"].map(issuer);
    let proxy = Ringway::start(&[NO_KEY, "session: tus", &listed(&origins)]);
    let parts: Vec<Message> =
        (0..10).map(|_| proxy.request("POST /files", &["Upload-Concat: partial"], b"")).collect();
    let origin = origins.iter().find(|origin| origin.count() == 10).unwrap();
    let url = parts[0].header("location").unwrap();
    assert_eq!(untagged(url), "http://app.test/files/a%2Bb?v=1");

    let path = url.strip_prefix("http://app.test").unwrap();
    proxy.request(&format!("PATCH {path}"), &[], b"");
    assert_eq!(origin.last().target(), "/files/a%2Bb?v=1");
    let joined =
        proxy.request("POST /files", &[&format!("Upload-Concat: final;{url} {path}")], b"");
    assert_eq!(
        origin.last().header("upload-concat"),
        Some("final;http://app.test/files/a%2Bb?v=1 /files/a%2Bb?v=1")
    );
    assert_eq!(joined.header("upload-concat").unwrap(), format!("final;{url} {path}"));
    assert_eq!(proxy.metric("routed_total", &[("by", "tag")]), 2.0);
    assert_eq!(
        proxy.request("GET /redirect", &[], b"").header("location"),
        Some("https://other.test/login")
    );
}

#[test]
fn a_false_tag_takes_no_path_past_its_route() {
    let origin = issuer("a");
    let other = format!("pools: {{admin: {{{}}}}}", listed([&origin]));
    let proxy = Ringway::before(
        &origin,
        &[NO_KEY, "session: tus", &other, "routes: [{prefix: /admin, pool: admin}]"],
    );
    let tag = format!("_rw1{}", "A".repeat(24));
    for path in [format!("/admin{tag}/x"), format!("/files/..{tag}/admin")] {
        assert_eq!(proxy.request(&format!("GET {path}"), &[], b"").status(), 400);
    }
    assert_eq!(origin.count(), 0);
}

fn compressed(coding: &str, text: &[u8]) -> Vec<u8> {
    let (mut out, level) = (Vec::new(), Compression::default());
    match coding {
        "gzip" => GzEncoder::new(&mut out, level).write_all(text).unwrap(),
        "deflate" => ZlibEncoder::new(&mut out, level).write_all(text).unwrap(),
        "Deflate" => DeflateEncoder::new(&mut out, level).write_all(text).unwrap(),
        _ => out.extend(text),
    }
    out
}

/// Sends `body` in the framing that the request's `X-Framing` names.
fn framing(coding: &'static str, body: Vec<u8>) -> Origin {
    Origin::new("a", move |head, conn| {
        let (coding, framing) = (format!("Content-Encoding: {coding}"), head.header("x-framing"));
        match framing {
            Some("chunked") => {
                conn.send(format!(
                    "HTTP/1.1 200 OK\r\n{coding}\r\nTransfer-Encoding: chunked\r\n\r\n"
                ))?;
                body.chunks(body.len() / 40 + 1).try_for_each(|chunk| conn.send_chunk(chunk))?;
                conn.send("0\r\n\r\n")
            }
            Some("close") => {
                conn.send(
                    [format!("HTTP/1.1 200 OK\r\n{coding}\r\n\r\n").as_bytes(), &body].concat(),
                )?;
                Err(std::io::ErrorKind::Other.into())
            }
            _ => conn.respond(200, &[&coding, "ETag: \"1\""], &body),
        }
    })
}

const FRAMINGS: [&str; 3] = ["length", "chunked", "close"];

#[test]
fn a_handshake_is_tagged_however_it_is_framed_and_compressed() {
    run(async {
        let text = format!("{OPEN}\x1e4{}", "x".repeat(50_000));
        for coding in ["identity", "gzip", "deflate", "Deflate"] {
            let origin = framing(coding, compressed(coding, text.as_bytes()));
            let proxy = Ringway::before(&origin, &[NO_KEY, "session: socket.io"]);
            let mut conn = proxy.connect();
            for framing in FRAMINGS {
                let headers =
                    [&*format!("X-Framing: {framing}"), "Accept-Encoding: br, gzip;q=0.5, zstd"];
                let response = conn.request(HANDSHAKE, &headers, b"").unwrap();
                assert!(untagged(&response.text()) == text, "{coding} {framing}");
                assert_eq!(
                    (response.header("content-encoding"), response.header("etag")),
                    (None, None)
                );
                assert_eq!(origin.last().header("accept-encoding"), Some("gzip;q=0.5"));

                let request =
                    http::Request::get("http://app.test/?EIO=4").header("x-framing", framing);
                let mut client = FrameClient::connect(&proxy).await.0.ready().await.unwrap();
                let mut response =
                    client.send_request(request.body(()).unwrap(), true).unwrap().0.await.unwrap();
                assert!(
                    untagged(
                        &String::from_utf8(read_all(response.body_mut()).await.unwrap().0).unwrap()
                    ) == text
                );
            }
        }
    });
}

#[test]
fn what_cannot_be_tagged_passes_unchanged() {
    let late = format!(r#"0{{"pad":"{}","sid":"id"}}"#, "x".repeat(4 << 20));
    for (coding, body, why) in [
        ("br", OPEN.into(), Some("it is compressed, but not with gzip or deflate")),
        ("gzip", compressed("gzip", late.as_bytes()), Some("it is larger than 64 KiB")),
        ("identity", late.into(), Some("it is larger than 64 KiB")),
        ("gzip", compressed("gzip", b"no id"), None),
        ("identity", br#"0{"sid":"cut"#.into(), None),
    ] {
        let origin = framing(coding, body.clone());
        let proxy = Ringway::before(&origin, &[NO_KEY, "session: socket.io"]);
        for framing in FRAMINGS {
            let response = proxy.request(HANDSHAKE, &[&format!("X-Framing: {framing}")], b"");
            assert!(response.body == body && response.header("content-encoding") == Some(coding));
        }
        assert_eq!(proxy.logged("cannot tag").first().and_then(|line| line["error"].as_str()), why);
    }
}

#[test]
fn a_response_that_stalls_or_breaks_loses_nothing() {
    let origin = Origin::new("a", |head, conn| {
        conn.send("HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: 99\r\n\r\n{\"a\":")?;
        if head.target() == "/stall" {
            conn.wait_closed();
        }
        Err(std::io::ErrorKind::Other.into())
    });
    let proxy = Ringway::before(
        &origin,
        &[NO_KEY, "session: {issued: json:id, returned: path}", "access_log: access.log"],
    );
    for line in ["GET /stall", "GET /break"] {
        let mut conn = proxy.connect();
        conn.send_request(line, &[], b"").unwrap();
        assert_eq!(conn.head().unwrap().header("content-length"), Some("99"));
        assert_eq!(conn.exactly(5).unwrap(), b"{\"a\":");
    }
    assert_eq!(proxy.access_line("/break")["error"], "connection_terminated");
}

#[test]
fn any_json_can_issue_an_id_but_an_app_has_only_its_handshake() {
    let body = r#"{"sid": "top", "data": {"sid": "id"}}"#;
    let origin = Origin::new("a", move |head, conn| {
        conn.respond(200, &[&format!("Content-Type: {}", &head.target()[1..])], body)
    });
    let proxy = Ringway::before(
        &origin,
        &[NO_KEY, "session: {issued: json:/data/sid, returned: header:X-Sid}"],
    );
    let response = proxy.request("GET /application/json;charset=utf-8", &[], b"").text();
    assert!(response.contains("\"id_rw1") && untagged(&response) == body);
    let token =
        format!("X-Sid: Bearer {}", &response[response.find("id_rw1").unwrap()..][..2 + TAG_BYTES]);
    assert_eq!(proxy.request("GET /application/json", &[&token], b"").text(), response);
    assert_eq!(origin.last().header("x-sid"), Some("Bearer id"));
    assert_eq!(proxy.metric("routed_total", &[("by", "tag")]), 1.0);
    assert_eq!(proxy.request("GET /application/x-ndjson", &[], b"").text(), body);

    proxy.reload(&[NO_KEY, "session: socket.io", &listed([&origin])]);
    assert_eq!(proxy.request("GET /application/json", &["Accept-Encoding: br"], b"").text(), body);
    assert_eq!(origin.last().header("accept-encoding"), Some("br"));
}
