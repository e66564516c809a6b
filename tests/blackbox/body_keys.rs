//! Keys in the body: `json:` and `chat`.

use std::io::Write;
use std::process::Stdio;

use crate::support::modern::*;
use crate::support::*;

const NAMES: [&str; 3] = ["a", "b", "c"];
const JSON_ELSE_HEADER: &str = "key: [json:/user/id, header:X-Key]";

/// Each responds with its name in a header, and the request's body and trailers.
fn echoes() -> [Origin; 3] {
    NAMES.map(|name| {
        Origin::new(name, move |head, conn| {
            let request = conn.body(head)?;
            let trailers = format!("X-Trailers: {:?}", request.trailers);
            conn.respond(200, &[&format!("X-Name: {name}"), &trailers], request.body)
        })
    })
}

fn before(origins: &[Origin], lines: &[&str]) -> Ringway {
    Ringway::start(&[&[&*listed(origins), "health: off"], lines].concat())
}

/// A body whose key is `a`'s, after `padding`, and a header whose key is `b`'s.
fn rivals(padding: &str) -> (String, String) {
    let [a, b] = ["a", "b"].map(|name| key_for(&[name], &NAMES));
    (format!(r#"{{"pad": {padding}, "user": {{"id": "{a}"}}}}"#), format!("X-Key: {b}"))
}

/// Who served it, given that the body arrived whole.
#[track_caller]
fn served_by(response: &Message, body: &[u8]) -> String {
    assert!(
        response.body == body,
        "{}: {} bytes of {}",
        response.first_line,
        response.body.len(),
        body.len()
    );
    response.header("x-name").unwrap().to_owned()
}

#[test]
fn an_id_goes_where_it_would_in_a_header() {
    let origins = echoes();
    let proxy = before(&origins, &[JSON_ELSE_HEADER]);
    for number in 0..20 {
        for (written, id) in [
            (format!(r#""\u006b{number}""#), format!("k{number}")),
            (number.to_string(), number.to_string()),
        ] {
            let body = format!(r#"{{"id": 1, "user": {{"id": {written}}}}}"#);
            let response = proxy.request("POST /", &["X-Key: other"], body.as_bytes());
            assert_eq!(served_by(&response, body.as_bytes()), order_of(&id, &NAMES)[0]);
        }
    }
}

#[test]
fn any_body_arrives_whole_and_the_next_source_is_tried_if_it_has_no_key() {
    let origins = echoes();
    let proxy = before(&origins, &[JSON_ELSE_HEADER]);
    let text = |length| format!("{:?}", "x".repeat(length));
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    let (valid, header) = rivals("0");
    for (body, expected) in [
        (rivals(&text(900_000)).0.into_bytes(), "a"),
        (rivals(&nested(400_000)).0.into_bytes(), "a"),
        ([valid.as_bytes(), &noise(3 << 20)].concat(), "a"),
        (format!("\u{feff}{valid}").into_bytes(), "a"),
        (rivals(&text(5 << 20)).0.into_bytes(), "b"),
        (rivals(&nested(2 << 20)).0.into_bytes(), "b"),
        (valid.as_bytes()[..valid.len() - 3].to_vec(), "b"),
        (noise(2 << 20), "b"),
        (b"{}".to_vec(), "b"),
        (Vec::new(), "b"),
    ] {
        assert_eq!(served_by(&proxy.request("POST /", &[&header], &body), &body), expected);
    }
    proxy.wait_metric("key_body_bytes", &[], 0.0);
}

#[test]
fn the_upstream_is_reached_as_soon_as_the_key_is_and_trailers_follow() {
    let origins = echoes();
    let proxy = before(&origins, &[JSON_ELSE_HEADER]);
    let ((body, header), mut conn) = (rivals("12"), proxy.connect());
    let headers = [&header, "Transfer-Encoding: chunked", "Trailer: t", "Expect: 100-continue"];
    conn.send_request("POST /", &headers, b"").unwrap();
    assert_eq!(conn.head().unwrap().status(), 100);
    let (start, rest) = body.as_bytes().split_at(body.len() - 2);
    start.iter().for_each(|byte| conn.send_chunk([*byte]).unwrap());
    wait_for("the request", || origins[0].count() == 1);
    conn.send_chunk(rest).unwrap();
    conn.send("0\r\nt: 1\r\n\r\n").unwrap();
    let response = conn.response().unwrap();
    assert_eq!(served_by(&response, body.as_bytes()), "a");
    assert_eq!(
        (response.header("x-trailers"), origins[0].last().header("expect")),
        (Some(r#"[("t", "1")]"#), None)
    );

    // This one is read to its very end, and the connection is still good.
    conn.send_request("POST /", &headers[..3], b"").unwrap();
    conn.send("1\r\n{\r\n0\r\nt: 2\r\n\r\n").unwrap();
    let response = conn.response().unwrap();
    assert_eq!(
        (served_by(&response, b"{").as_str(), response.header("x-trailers")),
        ("b", Some(r#"[("t", "2")]"#))
    );
    assert_eq!(conn.get("k").status(), 200);
}

#[test]
fn a_body_is_not_waited_for_when_an_earlier_source_has_the_key() {
    let origins = echoes();
    let proxy = before(&origins, &["key: [header:X-Key, chat]"]);
    let mut conn = proxy.connect();
    conn.send_request("POST /", &[&rivals("0").1, "Content-Length: 9"], b"").unwrap();
    wait_for("the request", || origins[1].count() == 1);
}

#[test]
fn limits_on_clients_hold_while_a_key_is_waited_for() {
    let origins = echoes();
    let proxy =
        before(&origins, &[JSON_ELSE_HEADER, "client: {idle_timeout: 300ms, max_body_bytes: 100}"]);
    for (chunk, status) in [("{".to_owned(), 408), (" ".repeat(200), 413)] {
        let mut conn = proxy.connect();
        conn.send_request("POST /", &["Transfer-Encoding: chunked"], b"").unwrap();
        conn.send_chunk(chunk).unwrap();
        assert_eq!(conn.response().unwrap().status(), status);
    }
    assert_eq!(origins.iter().map(Origin::count).sum::<usize>(), 0);
}

#[test]
fn held_bodies_share_one_limit_and_none_loses_a_byte() {
    let origins = echoes();
    let proxy = before(&origins, &[JSON_ELSE_HEADER, "key_body_memory: 200k"]);
    let (body, header) = rivals(&format!("{:?}", "x".repeat(100_000)));
    let (start, rest) = body.split_at(100_000);
    let begin = || {
        let mut conn = proxy.connect();
        conn.send_request("POST /", &[&header, &format!("Content-Length: {}", body.len())], b"")
            .unwrap();
        conn.send(start).unwrap();
        conn
    };
    let first = begin();
    wait_for("the first to be held", || proxy.metric("key_body_bytes", &[]) >= 100_000.0);
    let others: Vec<Conn> = (0..20).map(|_| begin()).collect();
    wait_for("the others to be passed on", || origins[1].count() >= 19);
    wait_for("their memory", || proxy.metric("key_body_bytes", &[]) <= 204_800.0);
    assert!(proxy.metric("unsearched_bodies_total", &[]) >= 19.0);

    let small = rivals("0").0;
    assert_eq!(
        served_by(&proxy.request("POST /", &[&header], small.as_bytes()), small.as_bytes()),
        "a"
    );
    let finish = |mut conn: Conn| {
        conn.send(rest).unwrap();
        served_by(&conn.response().unwrap(), body.as_bytes())
    };
    assert_eq!(finish(first), "a");
    others.into_iter().map(finish).for_each(drop);
    proxy.wait_metric("key_body_bytes", &[], 0.0);
}

#[test]
fn a_body_that_was_read_survives_a_retry_and_follows_a_reload() {
    let mut origins = echoes();
    let proxy = before(&origins[1..], &[JSON_ELSE_HEADER]);
    let ((body, _), mut conn) = (rivals("0"), proxy.connect());
    conn.send_request("POST /", &[&format!("Content-Length: {}", body.len())], b"").unwrap();
    conn.send(&body[..5]).unwrap();
    wait_for("it to be held", || proxy.metric("key_body_bytes", &[]) > 0.0);
    proxy.reload(&[&listed(&origins), "health: off", JSON_ELSE_HEADER]);
    conn.send(&body[5..]).unwrap();
    assert_eq!(served_by(&conn.response().unwrap(), body.as_bytes()), "a");

    origins[0].stop();
    let next = &order_of(&key_for(&["a"], &NAMES), &NAMES)[1];
    assert_eq!(served_by(&proxy.request("POST /", &[], body.as_bytes()), body.as_bytes()), *next);
}

#[test]
fn bodies_pass_between_any_two_protocols() {
    run(async {
        for (upstream, setting) in
            [(Protocol::Http1, "protocol: http1"), (Protocol::Http2, "protocol: http2")]
        {
            let upstreams = format!("upstreams: [{}]", mirror(upstream, None).await);
            let proxy = Ringway::start(&[&upstreams, setting, "key: json:/user/id"]);
            for client in [Protocol::Http1, Protocol::Http2] {
                for (before, after) in [(0, 0), (500_000, 0), (0, 3 << 20)] {
                    let body = rivals(&format!("{:?}", "x".repeat(before))).0 + &" ".repeat(after);
                    let io = tokio::net::TcpStream::connect(proxy.addresses[0]).await.unwrap();
                    assert!(post(Box::new(io), client, body.clone().into()).await.body() == &body);
                }
            }
            assert_eq!(proxy.metric("routed_total", &[("by", "key")]), 6.0);
        }
    });
}

#[test]
fn a_conversation_stays_where_lookup_says_and_a_system_prompt_does_not_gather_them() {
    let origins = echoes();
    let proxy = before(&origins, &["key: [chat, none]"]);
    for number in 0..20 {
        let opening = format!(
            r#"{{"messages": [{{"role": "system", "content": "Be brief."}}, {{"role": "user", "content": "{number}"}}"#
        );
        let turns = [
            format!("{opening}]}}"),
            format!(r#"{opening}, {{"role": "user", "content": "And?"}}]}}"#),
        ];
        let mut lookup = command();
        lookup.args(["lookup", "--body", "-", "-c"]).arg(proxy.path("config.yaml"));
        let mut lookup = lookup.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        lookup.stdin.take().unwrap().write_all(turns[0].as_bytes()).unwrap();
        let line = String::from_utf8(lookup.wait_with_output().unwrap().stdout).unwrap();
        for body in turns.iter().map(String::as_bytes) {
            assert_eq!(served_by(&proxy.request("POST /", &[], body), body), line[33..].trim());
        }
    }
    assert!(origins.iter().all(|origin| origin.count() > 0));

    let config = proxy.path("config.yaml");
    let refused =
        command().args(["lookup", "--body"]).arg(&config).arg("-c").arg(&config).output().unwrap();
    assert!(
        !refused.status.success()
            && String::from_utf8_lossy(&refused.stderr).contains("no key for chat")
    );
}
