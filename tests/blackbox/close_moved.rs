//! `close_moved`.

use std::io;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::support::modern::*;
use crate::support::*;

const AT_ONCE: &str = "close_moved: {over: 0s}";
const UPGRADE: [&str; 2] = ["Connection: upgrade", "Upgrade: websocket"];
const CLOSE_1012: &[u8] = b"\x88\x02\x03\xf4";
/// As a client sends it, masked with zeros.
const REPLY: &[u8] = b"\x88\x82\0\0\0\0\x03\xf4";
const TEXT: &[u8] = b"\x81\x02hi";

/// After a 101 it sends back whatever comes, so the client decides what is in the middle of a frame.
fn echoing(name: &str) -> Origin {
    Origin::new(name, |head, conn| {
        let Some(protocol) = head.header("upgrade") else {
            return conn.respond(200, &["Mcp-Session-Id: id"], "");
        };
        conn.send(format!(
            "HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: {protocol}\r\n\r\n"
        ))?;
        loop {
            match conn.exactly(1)?[..] {
                [0x88] if conn.exactly(REPLY.len() - 1)? == REPLY[1..] => {
                    return Err(io::ErrorKind::Other.into());
                }
                ref byte => conn.send(byte)?,
            }
        }
    })
}

fn open(proxy: &Ringway, header: &str) -> Conn {
    let mut conn = proxy.connect();
    assert_eq!(
        conn.request("GET /ws", &[header, UPGRADE[0], UPGRADE[1]], b"").unwrap().status(),
        101
    );
    conn
}

/// Its key belongs to `name` once there are two upstreams.
fn keyed(name: &str) -> String {
    format!("X-Key: {}", key_for(&[name], &["a", "b"]))
}

#[track_caller]
fn assert_echoes(conn: &mut Conn, bytes: &[u8]) {
    conn.send(bytes).unwrap();
    assert_eq!(conn.exactly(bytes.len()).unwrap(), bytes);
}

#[track_caller]
fn assert_closed(mut conn: Conn) {
    assert_eq!(conn.exactly(4).unwrap(), CLOSE_1012);
    conn.send(REPLY).unwrap();
    assert_eq!(conn.exactly(1).unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
}

/// Returns once streams that have moved with the key of `b` have had time to be closed.
fn grow(proxy: &Ringway, lines: &[&str]) {
    let witness = open(proxy, &keyed("b"));
    proxy.reload(lines);
    assert_closed(witness);
    // What must not happen gives nothing to wait for.
    std::thread::sleep(Duration::from_millis(150));
}

#[test]
fn a_websocket_is_closed_between_frames_and_only_if_its_key_has_moved() {
    let (origins, logged) = (["a", "b"].map(echoing), "access_log: access.log");
    let proxy = Ringway::start(&[KEY, AT_ONCE, logged, &listed(&origins[..1])]);
    let [mut staying, mut keyless, mut moving] =
        [&keyed("a"), "X: 1", &keyed("b")].map(|header| open(&proxy, header));
    let mut other = proxy.connect();
    other.request("GET /", &[&keyed("b"), UPGRADE[0], "Upgrade: other"], b"").unwrap();
    assert_echoes(&mut moving, b"\x82\x7e\0");
    grow(&proxy, &[KEY, AT_ONCE, logged, &listed(&origins)]);

    for conn in [&mut staying, &mut keyless, &mut other] {
        assert_echoes(conn, TEXT);
    }
    assert_echoes(&mut moving, b"\x03abc");
    assert_closed(moving);
    proxy.wait_metric("moved_streams_total", &[("kind", "websocket")], 2.0);
    assert_eq!(proxy.access_line("/ws")["error"], "key_moved");
    assert_eq!(proxy.metric("upstream_failures_total", &[]), 0.0);

    proxy.reload(&[KEY, AT_ONCE, &listed_draining(&origins, "a")]);
    assert_closed(staying);
    // This one never replies.
    assert_eq!(keyless.exactly(4).unwrap(), CLOSE_1012);
    keyless.wait_closed();
}

#[test]
fn a_pinned_tagged_or_held_stream_is_closed_only_with_its_upstream() {
    for setting in ["sticky_cookie: on", "session: mcp", "hold_keys: on"] {
        let origins = ["a", "b", "other"].map(echoing);
        let proxy = Ringway::start(&[KEY, AT_ONCE, setting, &listed(&origins[..1])]);
        let first = proxy.get("k");
        let tie = match (first.header("set-cookie"), first.header("mcp-session-id").unwrap()) {
            (Some(cookie), _) => format!("Cookie: {}", cookie.split(';').next().unwrap()),
            (None, id) => format!("Mcp-Session-Id: {id}"),
        };
        let mut conn = open(&proxy, &format!("{}\r\n{tie}", keyed("b")));
        proxy.reload(&[KEY, AT_ONCE, setting, &listed_draining(&origins[..2], "a")]);
        // What must not happen gives nothing to wait for.
        std::thread::sleep(Duration::from_millis(300));
        assert_echoes(&mut conn, TEXT);

        let replaced = format!("upstreams: [{{name: a, address: '{}'}}]", origins[2].address);
        proxy.reload(&[KEY, AT_ONCE, setting, &replaced]);
        assert_closed(conn);
    }
}

#[test]
fn closings_are_spread_and_a_key_that_comes_back_is_spared() {
    let origins = ["a", "b"].map(echoing);
    let proxy = Ringway::start(&[KEY, AT_ONCE, &listed(&origins[..1])]);
    let mut conns: Vec<Conn> = (0..60).map(|_| open(&proxy, &keyed("b"))).collect();
    let (slowly, began) = ("close_moved: {over: 6s}", Instant::now());
    proxy.reload(&[KEY, slowly, &listed(&origins)]);
    let is_closed = |conn: &Conn| {
        conn.stream().set_nonblocking(true).unwrap();
        let has_input = conn.stream().peek(&mut [0]).is_ok();
        conn.stream().set_nonblocking(false).unwrap();
        has_input
    };
    wait_for("a closing", || conns.iter().any(is_closed));
    proxy.reload(&[KEY, slowly, &listed(&origins[..1])]);
    std::thread::sleep(Duration::from_secs(7).saturating_sub(began.elapsed()));
    conns.retain(|conn| !is_closed(conn));
    assert!(!conns.is_empty());
    conns.iter_mut().for_each(|conn| assert_echoes(conn, TEXT));
}

#[test]
fn under_slow_start_a_stream_moves_with_its_key() {
    let origins = ["a", "b"].map(echoing);
    let proxy = Ringway::start(&[KEY, AT_ONCE, &listed(&origins[..1])]);
    let conn = open(&proxy, &keyed("b"));
    proxy.reload(&[KEY, AT_ONCE, "slow_start: 2s", &listed(&origins)]);
    assert_closed(conn);
    open(&proxy, &keyed("b"));
    assert_eq!((origins[0].count(), origins[1].count()), (1, 1));
}

#[test]
fn a_stream_that_spilled_is_left_alone() {
    let origins = ["a", "b"].map(echoing);
    let proxy = Ringway::start(&[KEY, AT_ONCE, "bounded_load: {floor: 1}", &listed(&origins)]);
    let mut conns: Vec<Conn> = (0..10).map(|_| open(&proxy, &keyed("b"))).collect();
    assert!(origins[0].count() > 0);
    // What must not happen gives nothing to wait for.
    std::thread::sleep(Duration::from_millis(300));
    conns.iter_mut().for_each(|conn| assert_echoes(conn, TEXT));
}

#[test]
fn a_feed_ends_between_events_and_nothing_else_is_cut() {
    let (rest, b) = (Latch::default(), echoing("b"));
    let held = rest.clone();
    let a = Origin::new("a", move |head, conn| {
        if head.header("upgrade").is_some() {
            return conn.send(
                "HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n",
            );
        }
        let kind = &head.target()[1..];
        conn.send(format!(
            "HTTP/1.1 200 OK\r\nContent-Type: {kind}\r\nTransfer-Encoding: chunked\r\n\r\n"
        ))?;
        conn.send_chunk(if head.header("x-half").is_some() {
            "data: 1\n\ndata"
        } else {
            "data: 1\n\n"
        })?;
        held.wait();
        conn.send_chunk(": 2\r\n\r\n")?;
        if head.method() == "GET" && kind.contains("event") {
            conn.wait_closed();
        }
        conn.send("0\r\n\r\n")
    });
    let proxy = Ringway::start(&[KEY, AT_ONCE, &listed([&a])]);
    let streams = [
        ("GET /text/event-stream;charset=utf-8", "X-Half: 1", "data: 1\n\ndata: 2\r\n\r\n"),
        ("POST /text/event-stream", "X: 1", "data: 1\n\n: 2\r\n\r\n"),
        ("GET /text/plain", "X: 1", "data: 1\n\n: 2\r\n\r\n"),
        ("GET /text/event-stream", "Accept: text/event-stream", "data: 1\n\n"),
    ]
    .map(|(line, header, expected)| {
        let mut conn = proxy.connect();
        conn.send_request(line, &[&keyed("b"), header], b"").unwrap();
        (conn.head().unwrap(), conn, expected)
    });
    assert_eq!(a.last().header("accept-encoding"), Some("identity"));
    grow(&proxy, &[KEY, AT_ONCE, &listed([&a, &b])]);
    proxy.wait_metric("moved_streams_total", &[("kind", "events")], 1.0);
    rest.open();
    for (head, mut conn, expected) in streams {
        assert_eq!(conn.body(head).unwrap().text(), expected);
        assert_eq!(conn.request("GET /", &[&keyed("b")], b"").unwrap().status(), 200);
    }
    proxy.wait_metric("upstream_in_flight", &[], 0.0);
    assert_eq!(proxy.metric("moved_streams_total", &[("kind", "events")]), 2.0);
}

#[test]
fn a_grpc_stream_gets_unavailable_between_messages_but_a_call_that_is_ending_ends_well() {
    run(async {
        let origin = FrameOrigin::start(Habits::default(), |mut request, mut respond| async move {
            let head = http::Response::builder().header("content-type", "application/grpc");
            let mut out = respond.send_response(head.body(()).unwrap(), false).unwrap();
            while let Some(Ok(data)) = request.body_mut().data().await {
                let _ = out.send_data(data, false);
            }
            let _ = out
                .send_trailers([("grpc-status".parse().unwrap(), 0.into())].into_iter().collect());
        })
        .await;
        let proxy = origin.proxy(&[KEY, AT_ONCE]);
        let (client, mut calls) = (FrameClient::connect(&proxy).await, Vec::new());
        for sent in [&b"\0\0\0\0\0"[..], b"\0\0\0\0\x02a", b"\0\0\0\0\x02a"] {
            let (response, mut upload) =
                client.open(&[("content-type", "application/grpc"), ("x-key", "k")]).await;
            upload.send_data(Bytes::from(sent), false).unwrap();
            let mut body = response.await.unwrap().into_body();
            assert_eq!(body.data().await.unwrap().unwrap(), sent);
            calls.push((upload, body));
        }
        let (response, mut upload) = client.open(&[("content-type", "application/grpc")]).await;
        let mut summary = response.await.unwrap().into_body();
        proxy.reload(&[KEY, AT_ONCE, "health: off", "upstreams: [127.0.0.1:1]"]);
        let endings = [("", false, "14"), ("b", false, "14"), ("b", true, "0")];
        for ((mut upload, mut body), (rest, is_last, status)) in calls.into_iter().zip(endings) {
            if !rest.is_empty() {
                upload.send_data(rest.into(), is_last).unwrap();
            }
            let (data, trailers) = read_all(&mut body).await.unwrap();
            assert_eq!(
                (&data[..], trailers["grpc-status"].to_str().unwrap()),
                (rest.as_bytes(), status)
            );
        }
        upload.send_data(Bytes::new(), true).unwrap();
        assert_eq!(read_all(&mut summary).await.unwrap().1["grpc-status"], "0");
        assert_eq!(proxy.metric("moved_streams_total", &[("kind", "grpc")]), 2.0);
    });
}
