//! HTTP/2, from clients and to upstreams.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use futures_util::future::join_all;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{Request, Response};
use tokio::sync::Barrier;

use crate::streaming::CHUNKED;
use crate::support::modern::*;
use crate::support::*;

async fn echo(mut request: Request<RecvStream>, mut respond: SendResponse<Bytes>) {
    let (body, _) = read_all(request.body_mut()).await.unwrap();
    respond.send_response(Response::new(()), false).unwrap().send_data(body.into(), true).unwrap();
}

async fn assert_echoed(client: &FrameClient, body: String) {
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
fn there_is_one_authority_towards_http2() {
    run(async {
        let upstreams = format!("upstreams: [{}]", mirror(Protocol::Http2, None).await);
        let proxy = Ringway::start(&[&upstreams, "protocol: http2"]);
        let answer = proxy.request("GET //a/%2F/../b?c", &["Host: App.test:81"], b"");
        assert_eq!(answer.header("x-line"), Some("HTTP/2.0 http://App.test:81//a/%2F/../b?c"));
        assert_eq!(answer.header("host"), None);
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
    assert_eq!(conn.exactly(9).unwrap()[3], 0x4, "the answer is a SETTINGS frame");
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
fn an_http1_upstream_fails_an_http2_probe() {
    let origin = Origin::saying("HTTP/1.1 400 Bad Request\r\n\r\n");
    Ringway::start(&[&listed([&origin]), "protocol: http2"]).wait_healthy("raw", false);
}
