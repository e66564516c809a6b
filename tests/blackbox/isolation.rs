//! No client can end or block another's stream on a shared HTTP/2 connection, or get an upstream blamed.

use std::future::{pending, poll_fn};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{Request, Response};
use tokio::net::TcpStream;
use tokio::sync::mpsc;

use crate::support::modern::*;
use crate::support::*;

const EVENT: &[u8] = &[b'e'; 40];

/// Echoes a body piece by piece. With `x-stall` it reads nothing and never responds.
async fn echo_or_stall(mut request: Request<RecvStream>, mut respond: SendResponse<Bytes>) {
    if request.headers().contains_key("x-stall") {
        pending::<()>().await;
    }
    let mut out = respond.send_response(Response::new(()), false).unwrap();
    while let Some(Ok(data)) = request.body_mut().data().await {
        request.body_mut().flow_control().release_capacity(data.len()).unwrap();
        out.send_data(data, false).unwrap();
    }
    let _ = out.send_data(Bytes::new(), true);
}

/// A GET from a client of its own that keeps the stream's window shut, and what opens it.
async fn unread(proxy: &Ringway) -> (RecvStream, impl FnOnce()) {
    let stream = TcpStream::connect(proxy.addresses[0]).await.unwrap();
    let mut builder = h2::client::Builder::new();
    builder.initial_window_size(0).initial_connection_window_size(1 << 30);
    let (mut sender, mut connection) = builder.handshake::<_, Bytes>(stream).await.unwrap();
    let (open, opened) = tokio::sync::oneshot::channel();
    tokio::spawn(async move {
        tokio::select! {
            _ = &mut connection => return,
            Ok(()) = opened => connection.set_initial_window_size(1 << 30).unwrap(),
        }
        let _ = connection.await;
    });
    let request = Request::get("http://app.test/").body(()).unwrap();
    let response = sender.send_request(request, true).unwrap().0.await.unwrap();
    (response.into_body(), move || open.send(()).unwrap())
}

#[test]
fn stalled_readers_of_small_events_end_nothing_and_get_them_merged() {
    const EVENTS: usize = 12_000;
    run(async {
        let origin = FrameOrigin::start(Habits::default(), |request, mut respond| async move {
            let mut out = respond.send_response(Response::new(()), false).unwrap();
            let count = if request.headers().contains_key("x-short") { 1 } else { EVENTS };
            for number in 1..=count {
                out.send_data(EVENT.into(), number == count).unwrap();
            }
        })
        .await;
        let proxy = origin.proxy(&[]);
        let mut stalled = Vec::new();
        for _ in 0..16 {
            stalled.push(unread(&proxy).await);
        }
        for (mut body, open) in stalled {
            assert_eq!(proxy.request("GET /", &["X-Short: 1"], b"").body, EVENT);
            open();
            let (mut bytes, mut frames) = (0, 0);
            while let Some(data) = body.data().await {
                (bytes, frames) = (bytes + data.unwrap().len(), frames + 1);
            }
            // Each frame that is kept apart keeps a read buffer alive.
            assert!(bytes == EVENTS * EVENT.len() && frames < EVENTS / 10, "{bytes} in {frames}");
        }
        assert_eq!((origin.connections(), proxy.metric("upstream_failures_total", &[])), (1, 0.0));
    });
}

#[test]
fn small_chunks_that_wait_for_a_client_are_merged() {
    let written = Latch::default();
    let tell = written.clone();
    let origin = Origin::new("a", move |_, conn| {
        conn.send(crate::streaming::CHUNKED)?;
        (0..1000).try_for_each(|_| conn.send_chunk(EVENT))?;
        tell.open();
        conn.send("0\r\n\r\n")
    });
    let proxy = Ringway::before(&origin, &[]);
    run(async {
        let (mut body, open) = unread(&proxy).await;
        written.wait();
        open();
        let mut frames = Vec::new();
        while let Some(data) = body.data().await {
            frames.push(data.unwrap());
        }
        assert!(frames.concat() == EVENT.repeat(1000) && frames.len() < 20, "{}", frames.len());
    });
}

#[test]
fn unread_uploads_block_no_other_clients_body() {
    run(async {
        let arrived = Arc::new(AtomicUsize::new(0));
        let counter = arrived.clone();
        let origin = FrameOrigin::start(Habits::default(), move |request, respond| {
            counter.fetch_add(1, Relaxed);
            echo_or_stall(request, respond)
        });
        let proxy = origin.await.proxy(&[]);
        let (response, mut talk) = FrameClient::connect(&proxy).await.open(&[]).await;
        let mut heard = response.await.unwrap().into_body();

        // Either kind would use up the upstream's window of 65,535 bytes.
        let mut stalled = Vec::new();
        for length in [100_000, 10_000, 10_000, 10_000, 10_000, 10_000, 10_000, 10_000] {
            let (mut conn, before) = (proxy.connect(), arrived.load(Relaxed));
            conn.send_request("POST /", &["X-Stall: 1"], &vec![0; length]).unwrap();
            wait_for("the upload to begin", || arrived.load(Relaxed) > before);
            stalled.push(conn);
        }
        assert!(proxy.request("POST /", &[], &noise(20_000)).body == noise(20_000));
        talk.send_data("still here".into(), false).unwrap();
        assert_eq!(heard.data().await.unwrap().unwrap(), "still here");
    });
}

#[test]
fn small_requests_of_several_clients_share_a_connection_and_a_large_head_does_not() {
    run(async {
        let origin = FrameOrigin::start(Habits::default(), echo_or_stall).await;
        let proxy = origin.proxy(&[]);
        let mut waiting = proxy.connect();
        waiting.send_request("POST /", &["X-Stall: 1"], b"small").unwrap();
        wait_for("its connection", || origin.connections() == 1);
        assert_eq!(proxy.request("POST /", &[], b"small").text(), "small");
        assert_eq!(origin.connections(), 1);
        proxy.request("GET /", &[&format!("Cookie: {}", "c".repeat(9000))], b"");
        assert_eq!(origin.connections(), 2);
    });
}

#[test]
fn a_client_that_cancels_many_streams_spreads_its_resets_over_connections() {
    run(async {
        let (report, mut events) = mpsc::unbounded_channel();
        let origin = FrameOrigin::start(Habits::default(), move |_, mut respond| {
            let report = report.clone();
            async move {
                report.send(()).unwrap();
                poll_fn(|cx| respond.poll_reset(cx)).await.unwrap();
                report.send(()).unwrap();
            }
        })
        .await;
        let proxy = origin.proxy(&[]);
        let client = FrameClient::connect(&proxy).await;
        for _ in 0..200 {
            let (_response, mut upload) = client.open(&[]).await;
            events.recv().await;
            upload.send_reset(h2::Reason::CANCEL);
            events.recv().await;
        }
        assert_eq!((origin.connections(), proxy.metric("upstream_failures_total", &[])), (4, 0.0));
    });
}

#[test]
fn an_upstream_that_gives_up_on_a_stalled_reader_is_not_blamed() {
    let gave_up = Latch::default();
    let tell = gave_up.clone();
    let origin = Origin::new("a", move |_, conn| {
        conn.stream().set_write_timeout(Some(Duration::from_secs(1)))?;
        conn.send("HTTP/1.1 200 OK\r\nContent-Length: 9999999999\r\n\r\n")?;
        while conn.send(vec![0; 1 << 16]).is_ok() {}
        tell.open();
        Err(std::io::ErrorKind::TimedOut.into())
    });
    let proxy = Ringway::before(&origin, &["access_log: access.log"]);
    let mut conn = proxy.connect();
    conn.send_request("GET /", &[], b"").unwrap();
    gave_up.wait();
    conn.wait_closed();
    assert_eq!(proxy.access_line("/")["error"], "connection_terminated");
    assert_eq!(proxy.metric("upstream_failures_total", &[]), 0.0);
}

#[test]
fn a_forbidden_field_fails_only_its_stream_and_an_undecodable_one_only_its_client() {
    let origin = Origin::named("a");
    let proxy = Ringway::before(&origin, &[]);
    // The types of the frames that two requests get, the first of which has `field`.
    let replies = |field: &[u8]| {
        let head = |stream, extra: &[u8]| {
            [
                &[0, 0, 6 + extra.len() as u8, 1, 5, 0, 0, 0, stream],
                &b"\x82\x86\x84\x01\x01h"[..],
                extra,
            ]
            .concat()
        };
        let (mut conn, mut kinds) = (proxy.connect(), Vec::new());
        conn.send([crate::limits::PREFACE, &head(1, field), &head(3, b"")].concat()).unwrap();
        while !matches!(kinds.last(), Some(0 | 7)) {
            let header = conn.exactly(9).unwrap();
            conn.exactly(header[2].into()).unwrap();
            kinds.extend(Some(header[3]).filter(|kind| ![4, 8].contains(kind)));
        }
        kinds
    };
    assert_eq!(
        replies(b"\0\x07upgrade\x01x"),
        [3, 1, 0],
        "RST_STREAM, and then the second's response"
    );
    assert_eq!(replies(b"\0\x01X\x01x"), [7], "GOAWAY");
    assert_eq!(proxy.get("k").status(), 200);
}
