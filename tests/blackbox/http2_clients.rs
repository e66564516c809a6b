//! HTTP/2 from clients.

use bytes::Bytes;
use futures_util::future::join_all;

use crate::streaming::CHUNKED;
use crate::support::frames::*;
use crate::support::modern::*;
use crate::support::*;

pub async fn assert_echoed(client: &FrameClient, body: String) {
    let (response, mut upload) = client.open(&[]).await;
    upload.send_data(body.clone().into(), true).unwrap();
    assert_eq!(read_all(response.await.unwrap().body_mut()).await.unwrap().0, body.as_bytes());
}

#[test]
fn split_cookies_are_joined_and_a_key_is_found_in_either() {
    run(async {
        let origins = ["a", "b"].map(Origin::named);
        let proxy = Ringway::start(&["key: cookie:id", &listed(&origins)]);
        let client = FrameClient::connect(&proxy).await;
        for origin in &origins {
            let id = format!("id={}", key_for(&[&origin.name], &["a", "b"]));
            client.get(&[("cookie", "a=1"), ("cookie", &id)]).await.unwrap();
            assert_eq!(origin.last().header("cookie").unwrap(), format!("a=1; {id}"));
        }
        assert_eq!(proxy.metric("keyless_requests_total", &[]), 0.0);
    });
}

#[test]
fn authority_becomes_host_towards_http1() {
    run(async {
        let origin = Origin::echo();
        let proxy = Ringway::before(&origin, &[]);
        FrameClient::connect(&proxy).await.get(&[("host", "other.test")]).await.unwrap();
        assert_eq!(origin.last().first_line, "GET /a?b HTTP/1.1");
        assert_eq!(origin.last().header("host"), Some("app.test:81"));
    });
}

#[test]
fn a_20_kb_header_passes_and_one_past_the_limit_is_a_431() {
    run(async {
        let (large, huge) = ("v".repeat(20_000), "v".repeat(70_000));
        for protocol in [Protocol::Http1, Protocol::Http2] {
            let upstreams = format!("upstreams: [{}]", mirror(protocol, None).await);
            let proxy = Ringway::start(&[&upstreams, &format!("protocol: {protocol:?}")]);
            assert_eq!(
                proxy.request("GET /", &[&format!("X: {large}")], b"").header("x"),
                Some(&*large)
            );
            assert_eq!(proxy.request("GET /", &[&format!("X: {huge}")], b"").status(), 431);

            let client = FrameClient::connect(&proxy).await;
            assert_eq!(client.get(&[("x", &large)]).await.unwrap().headers()["x"], large);
            assert_eq!(client.get(&[("x", &huge)]).await.unwrap().status(), 431);
        }
    });
}

#[test]
fn a_preface_that_arrives_in_pieces_is_recognised() {
    let proxy = Ringway::before(&Origin::echo(), &[]);
    let mut conn = proxy.connect();
    conn.send("PRI * HTTP/2.0\r\n\r\n").unwrap();
    proxy.wait_metric("received_bytes_total", &[], 18.0);
    conn.send("SM\r\n\r\n").unwrap();
    assert_eq!(conn.exactly(9).unwrap()[3], 0x4, "the response is a SETTINGS frame");
}

#[test]
fn cancelling_many_new_streams_at_once_ends_no_other() {
    let origin = Origin::named("a");
    let proxy = Ringway::before(&origin, &[]);
    let cancelled = (3..400)
        .step_by(2)
        .flat_map(|stream| [get_frame(stream, "/"), frame(3, 0, stream, &8u32.to_be_bytes())]);
    let frames: Vec<_> =
        [preface(65_535), get_frame(1, "/")].into_iter().chain(cancelled).collect();
    let mut conn = proxy.connect();
    conn.send(frames.concat()).unwrap();
    while next_data(&mut conn).0 != 1 {}
}

#[test]
fn stalled_uploads_do_not_block_other_streams() {
    run(async {
        let done = Latch::default();
        let held = done.clone();
        let origin = Origin::new("a", move |head, conn| {
            if head.header("x-stall").is_some() {
                held.wait();
            }
            let request = conn.body(head)?;
            conn.respond(200, &[], request.body)
        });
        let proxy = Ringway::before(&origin, &[]);
        let client = FrameClient::connect(&proxy).await;
        let mut stalled = join_all((0..4).map(|_| client.open(&[("x-stall", "1")]))).await;
        for (_, upload) in &mut stalled {
            upload.send_data(vec![0; 16 << 20].into(), false).unwrap();
        }
        for _ in 0..20 {
            assert_echoed(&client, "x".repeat(1 << 20)).await;
        }
        done.open();
    });
}

#[test]
fn an_upstream_that_dies_mid_body_resets_the_stream() {
    run(async {
        let origin = Origin::new("a", |_, conn| {
            conn.send(CHUNKED)?;
            conn.send_chunk("half")?;
            Err(std::io::ErrorKind::Other.into())
        });
        let proxy = Ringway::before(&origin, &[]);
        let client = FrameClient::connect(&proxy).await;
        let outcome = async { read_all(client.get(&[]).await?.body_mut()).await }.await;
        assert_eq!(outcome.unwrap_err().reason(), Some(h2::Reason::INTERNAL_ERROR));
    });
}

#[test]
fn a_body_with_its_length_but_no_end_is_the_clients_fault() {
    run(async {
        let origin = FrameOrigin::start(Habits::default(), |mut request, respond| async move {
            let _ = read_all(request.body_mut()).await;
            drop(respond);
        });
        let proxy = origin.await.proxy(&["timeouts: {response: 100ms, idle: 500ms}"]);
        let (response, mut upload) =
            FrameClient::connect(&proxy).await.open(&[("content-length", "1")]).await;
        upload.send_data("x".into(), false).unwrap();
        assert_eq!(response.await.unwrap().status(), 408);
    });
}

#[test]
fn shutdown_waits_for_data_that_is_queued_behind_the_clients_window() {
    run(async {
        let origin = Origin::new("a", |_, conn| conn.respond(200, &[], noise(70_000)));
        let proxy = Ringway::before(&origin, &[]);
        let mut response = FrameClient::connect(&proxy).await.get(&[]).await.unwrap();
        proxy.signal(rustix::process::Signal::TERM);
        // The pace is the input here: a reader that pauses for longer than an idle client may.
        tokio::time::sleep(std::time::Duration::from_secs(2)).await;
        assert!(read_all(response.body_mut()).await.unwrap().0 == noise(70_000));
    });
}

#[test]
fn an_empty_body_that_ends_in_a_frame_of_its_own_finishes_its_request() {
    let origin = Origin::named("a");
    let proxy = Ringway::before(&origin, &[]);
    run(async {
        let client = FrameClient::connect(&proxy).await;
        let (response, mut upload) = client.open(&[("content-length", "0")]).await;
        // Once a later request has been served, this one has begun.
        client.get(&[]).await.unwrap();
        // The proxy may have closed the stream by now, as it needs nothing more.
        let _ = upload.send_data(Bytes::new(), true);
        read_all(response.await.unwrap().body_mut()).await.unwrap();
        proxy.wait_metric("upstream_in_flight", &[], 0.0);
        assert_eq!(proxy.metric("requests_total", &[("code", "200")]), 2.0);
    });
}

#[test]
fn a_fin_fails_open_uploads_and_no_other_stream() {
    let latch = Latch::default();
    let held = latch.clone();
    let origin = Origin::new("a", move |head, conn| {
        let request = conn.body(head)?;
        held.wait();
        conn.respond(200, &[], request.body)
    });
    let proxy = Ringway::before(&origin, &["access_log: access.log"]);
    let mut conn = proxy.connect();
    let whole = [post_frame(1, "/whole"), frame(0, 1, 1, b"body")].concat();
    conn.send([preface(65_535), whole, post_frame(3, "/cut")].concat()).unwrap();
    proxy.wait_metric("upstream_in_flight", &[], 2.0);
    conn.stream().shutdown(std::net::Shutdown::Write).unwrap();
    proxy.wait_metric("upstream_in_flight", &[], 1.0);
    latch.open();
    let mut frames = std::iter::repeat_with(|| next_data(&mut conn));
    assert_eq!(frames.find(|(stream, _)| *stream == 1).unwrap().1, b"body");
    assert!(proxy.access_line("/whole")["error"].is_null());
    assert_eq!(proxy.metric("upstream_failures_total", &[]), 0.0);
}

#[test]
fn a_response_is_logged_while_another_keeps_the_connection_full() {
    let origin = Origin::new("a", |head, conn| {
        if head.target() == "/short" {
            return conn.respond(200, &[], "ok");
        }
        conn.send(CHUNKED)?;
        loop {
            conn.send_chunk([0; 1 << 16])?;
        }
    });
    let proxy = Ringway::before(&origin, &["access_log: access.log"]);
    let mut conn = proxy.connect();
    conn.send([preface(1 << 30), get_frame(1, "/endless")].concat()).unwrap();
    next_data(&mut conn);
    conn.send(get_frame(3, "/short")).unwrap();
    wait_for("its line", || {
        (0..8).for_each(|_| drop(next_data(&mut conn)));
        proxy.read("access.log").contains("/short")
    });
    assert!(proxy.access_line("/short")["error"].is_null());
}

#[test]
fn concurrent_responses_that_were_read_whole_are_logged_so() {
    let origin = Origin::new("a", |_, conn| conn.respond(200, &[], [0; 4000]));
    let proxy = Ringway::before(&origin, &["access_log: access.log"]);
    let visit = || {
        let mut conn = proxy.connect();
        conn.send(preface(65_535)).unwrap();
        for first in [1, 9, 17] {
            (0..4).for_each(|n| conn.send(get_frame(first + 2 * n, "/")).unwrap());
            let mut left = 4 * 4000;
            while left > 0 {
                left -= next_data(&mut conn).1.len();
            }
        }
    };
    std::thread::scope(|threads| {
        (0..10).for_each(|_| drop(threads.spawn(|| (0..10).for_each(|_| visit()))));
    });
    wait_for("every line", || proxy.read("access.log").matches('\n').count() == 1200);
    assert_eq!(proxy.read("access.log").matches("client_left").count(), 0);
}
