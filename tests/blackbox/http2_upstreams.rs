//! HTTP/2 to upstreams.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use futures_util::future::join_all;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{Request, Response};
use tokio::sync::Barrier;

use crate::http2_clients::assert_echoed;
use crate::support::frames::*;
use crate::support::modern::*;
use crate::support::*;

async fn echo(mut request: Request<RecvStream>, mut respond: SendResponse<Bytes>) {
    let (body, _) = read_all(request.body_mut()).await.unwrap();
    respond.send_response(Response::new(()), false).unwrap().send_data(body.into(), true).unwrap();
}

#[test]
fn there_is_one_authority_towards_http2() {
    run(async {
        let upstreams = format!("upstreams: [{}]", mirror(Protocol::Http2, None).await);
        let proxy = Ringway::start(&[&upstreams, "protocol: http2"]);
        let response = proxy.request("GET //a/%2F/../b?c", &["Host: App.test:81"], b"");
        assert_eq!(response.header("x-line"), Some("HTTP/2.0 http://App.test:81//a/%2F/../b?c"));
        assert_eq!(response.header("host"), None);
    });
}

#[test]
fn requests_share_a_connection_up_to_the_upstreams_stream_limit() {
    run(async {
        let everyone = Arc::new(Barrier::new(20));
        let origin = FrameOrigin::start(
            Habits { max_streams: 5, ..Habits::default() },
            move |request, respond| {
                let everyone = everyone.clone();
                async move {
                    everyone.wait().await;
                    echo(request, respond).await;
                }
            },
        )
        .await;
        let proxy = origin.proxy(&[]);
        let client = FrameClient::connect(&proxy).await;
        join_all((0..20).map(|i| assert_echoed(&client, i.to_string()))).await;
        assert_eq!(origin.connections(), 4);
    });
}

#[test]
fn goaway_loses_no_request_and_repeats_none() {
    run(async {
        let served = Arc::new(AtomicUsize::new(0));
        let counter = served.clone();
        let origin = FrameOrigin::start(
            Habits { retire_after: 7, ..Habits::default() },
            move |request, respond| {
                counter.fetch_add(1, Ordering::Relaxed);
                echo(request, respond)
            },
        )
        .await;
        let proxy = origin.proxy(&[]);
        let client = &FrameClient::connect(&proxy).await;
        join_all((0..10).map(|lane| async move {
            for i in 0..30 {
                assert_echoed(client, format!("{lane}.{i}")).await;
            }
        }))
        .await;
        assert_eq!(served.load(Ordering::Relaxed), 300);
        assert!(origin.connections() > 5);
        assert_eq!(proxy.metric("upstream_failures_total", &[]), 0.0);
    });
}

#[test]
fn a_refused_stream_is_sent_again_with_its_body() {
    run(async {
        let seen = Arc::new(AtomicUsize::new(0));
        let origin = FrameOrigin::start(Habits::default(), move |mut request, mut respond| {
            let is_first = seen.fetch_add(1, Ordering::Relaxed) == 0;
            async move {
                if !is_first {
                    return echo(request, respond).await;
                }
                read_all(request.body_mut()).await.unwrap();
                respond.send_reset(h2::Reason::REFUSED_STREAM);
            }
        })
        .await;
        assert_eq!(origin.proxy(&[]).request("POST /", &[], b"whole").text(), "whole");
    });
}

/// Gives `reply` on its first connection, which it then closes unless `again`, and 200 on any other.
fn failing_once(reply: impl Fn(u32) -> Vec<u8> + Send + Sync + 'static, again: bool) -> Origin {
    let connections = AtomicUsize::new(0);
    Origin::new("a", move |_, conn| {
        let is_first = connections.fetch_add(1, Ordering::Relaxed) == 0;
        conn.exactly(b"SM\r\n\r\n".len())?;
        conn.send([frame(4, 0, 0, b""), frame(4, 1, 0, b"")].concat())?;
        loop {
            let stream = next_frame(conn, 1)?.0.into();
            conn.send(if is_first { reply(stream) } else { frame(1, 5, stream, b"\x88") })?;
            if is_first && !again {
                conn.stream().shutdown(std::net::Shutdown::Write)?;
            }
        }
    })
}

#[test]
fn a_post_is_sent_again_only_if_goaway_left_it_out_whatever_the_code() {
    for code in [0u32, 2, 11] {
        for (last, status, connections) in [(0u32, 200, 2), (1, 502, 1)] {
            let goaway = frame(7, 0, 0, &[last.to_be_bytes(), code.to_be_bytes()].concat());
            let origin = failing_once(move |_| goaway.clone(), false);
            let proxy = Ringway::before(&origin, &["protocol: http2"]);
            let response = proxy.request("POST /", &[], b"x");
            assert_eq!((response.status(), origin.count()), (status, connections), "{code}");
        }
    }
}

#[test]
fn a_connection_that_goes_on_refusing_streams_is_given_up() {
    let origin = failing_once(|stream| frame(3, 0, stream, &7u32.to_be_bytes()), true);
    let proxy = Ringway::before(&origin, &["protocol: http2"]);
    assert_eq!((proxy.request("POST /", &[], b"x").status(), origin.count()), (200, 2));
}

#[test]
fn an_http1_upstream_fails_an_http2_probe() {
    let origin = Origin::saying("HTTP/1.1 400 Bad Request\r\n\r\n");
    Ringway::start(&[&listed([&origin]), "protocol: http2"]).wait_healthy("raw", false);
}

#[test]
fn resetting_streams_or_refusing_an_upgrade_ejects_no_upstream() {
    run(async {
        let reset = |request: Request<_>, mut respond: SendResponse<Bytes>| async move {
            respond.send_reset(match request.headers().contains_key("x-refuse") {
                true => h2::Reason::REFUSED_STREAM,
                false => h2::Reason::INTERNAL_ERROR,
            })
        };
        let (a, b) = (
            FrameOrigin::start(Habits::default(), reset).await,
            FrameOrigin::start(Habits::default(), reset).await,
        );
        let upstreams = format!("upstreams: [{}, {}]", a.address, b.address);
        let proxy = Ringway::start(&[&upstreams, "protocol: http2", "eject: {after: 1}"]);
        let upgrade = ["Connection: upgrade", "Upgrade: websocket"];
        for headers in [&[][..], &upgrade, &["X-Refuse: 1"]].repeat(10) {
            assert_eq!(proxy.request("GET /", headers, b"").status(), 502);
        }
        assert_eq!(proxy.metric("ring_changes_total", &[]), 0.0);
    });
}

#[test]
fn trailers_lose_what_http2_forbids_and_what_a_client_may_not_say() {
    run(async {
        let origin = FrameOrigin::start(Habits::default(), |mut request, mut respond| async move {
            let names = format!("{:?}", read_all(request.body_mut()).await.unwrap().1);
            respond
                .send_response(Response::new(()), false)
                .unwrap()
                .send_data(names.into(), true)
                .unwrap();
        });
        let request = "POST / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nKeep-Alive: x\r\nX-Forwarded-For: x\r\nSum: 1\r\n\r\n";
        assert_eq!(origin.await.proxy(&[]).raw(request).text(), r#"{"sum": "1"}"#);
    });
}

#[test]
fn a_connection_on_which_a_request_timed_out_is_not_used_again() {
    run(async {
        let origin = FrameOrigin::start(Habits::default(), |request, respond| async {
            let _held = (request, respond);
            std::future::pending().await
        })
        .await;
        let proxy = origin.proxy(&["timeouts: {response: 100ms}"]);
        assert_eq!([proxy.get("k").status(), proxy.get("k").status()], [504; 2]);
        assert_eq!(origin.connections(), 2);
    });
}

#[test]
fn a_cancelled_upload_that_was_waiting_for_window_blocks_no_later_request() {
    run(async {
        let origin = FrameOrigin::start(
            Habits { max_streams: 1, ..Habits::default() },
            |request, mut respond| async move {
                let _held =
                    (respond.send_response(Response::new(()), request.method() == "GET"), request);
                std::future::pending().await
            },
        );
        let proxy = origin.await.proxy(&[]);
        let client = FrameClient::connect(&proxy).await;
        let (response, mut upload) = client.open(&[]).await;
        let _body = response.await.unwrap();
        upload.send_data(vec![0; 1 << 20].into(), false).unwrap();
        wait_for("the upload to back up", || proxy.metric("received_bytes_total", &[]) > 250_000.0);
        upload.send_reset(h2::Reason::CANCEL);
        proxy.wait_metric("upstream_in_flight", &[], 0.0);
        assert_eq!(client.get(&[]).await.unwrap().status(), 200);
    });
}

#[test]
fn an_http1_clients_response_ends_at_its_length_though_the_upstreams_stream_stays_open() {
    run(async {
        let origin = FrameOrigin::start(Habits::default(), |_, mut respond| async move {
            let head = Response::builder().header("content-length", 2).body(()).unwrap();
            let mut out = respond.send_response(head, false).unwrap();
            out.send_data("ok".into(), false).unwrap();
            std::future::pending().await
        });
        let proxy = origin.await.proxy(&[]);
        let mut conn = proxy.connect();
        assert_eq!([conn.get("k").text(), conn.get("k").text()], ["ok", "ok"]);
    });
}
