//! gRPC's use of HTTP/2.

use std::future::poll_fn;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{HeaderMap, Request, Response};
use tokio::sync::mpsc;

use crate::support::modern::*;
use crate::support::*;

const GRPC: &[(&str, &str)] = &[("content-type", "application/grpc"), ("te", "trailers")];

fn grpc_head() -> http::response::Builder {
    Response::builder().header("content-type", "application/grpc")
}

async fn echo_each(mut request: Request<RecvStream>, mut respond: SendResponse<Bytes>) {
    assert_eq!(request.headers()["te"], "trailers");
    let mut out = respond.send_response(grpc_head().body(()).unwrap(), false).unwrap();
    while let Some(Ok(data)) = request.body_mut().data().await {
        if data == "die" {
            return out.send_reset(h2::Reason::INTERNAL_ERROR);
        }
        if data == "cancel" {
            return out.send_reset(h2::Reason::CANCEL);
        }
        out.send_data(data, false).unwrap();
    }
    out.send_trailers(HeaderMap::from_iter([("grpc-status".parse().unwrap(), 0.into())])).unwrap();
}

#[test]
fn both_directions_stream_at_once_and_trailers_pass() {
    run(async {
        let proxy = FrameOrigin::start(Habits::default(), echo_each).await.proxy(&[]);
        let (response, mut upload) = FrameClient::connect(&proxy).await.open(GRPC).await;
        let mut body = response.await.unwrap().into_body();
        for word in ["one", "two"] {
            upload.send_data(word.into(), false).unwrap();
            assert_eq!(body.data().await.unwrap().unwrap(), word);
        }
        upload.send_data(Bytes::new(), true).unwrap();
        assert_eq!(read_all(&mut body).await.unwrap().1["grpc-status"], "0");

        let over_http1 =
            proxy.request("POST /", &["Content-Type: application/grpc", "TE: trailers"], b"x");
        assert_eq!(over_http1.trailers, [("grpc-status".into(), "0".into())]);
    });
}

#[test]
fn a_trailers_only_response_stays_one_frame() {
    run(async {
        let origin = FrameOrigin::start(Habits::default(), |_, mut respond| async move {
            respond
                .send_response(grpc_head().header("grpc-status", 5).body(()).unwrap(), true)
                .unwrap();
        });
        let proxy = origin.await.proxy(&[]);
        let (response, _upload) = FrameClient::connect(&proxy).await.open(GRPC).await;
        let response = response.await.unwrap();
        assert!(response.headers()["grpc-status"] == "5" && response.body().is_end_stream());
    });
}

#[test]
fn cancelling_reaches_the_upstream_which_is_not_blamed() {
    run(async {
        let (report, mut events) = mpsc::unbounded_channel();
        let origin = FrameOrigin::start(Habits::default(), move |request, mut respond| {
            let report = report.clone();
            async move {
                report.send("arrived").unwrap();
                poll_fn(|cx| respond.poll_reset(cx)).await.unwrap();
                report.send("reset").unwrap();
                drop(request);
            }
        });
        let proxy = origin.await.proxy(&[]);
        let client = FrameClient::connect(&proxy).await;
        for upload_ends in [false, true] {
            let (_response, mut upload) = client.open(GRPC).await;
            upload.send_data("x".into(), upload_ends).unwrap();
            assert_eq!(events.recv().await, Some("arrived"));
            upload.send_reset(h2::Reason::CANCEL);
            assert_eq!(events.recv().await, Some("reset"));
        }
        proxy.wait_metric("requests_total", &[("code", "499")], 2.0);
        assert_eq!(proxy.metric("upstream_failures_total", &[]), 0.0);
    });
}

#[test]
fn ringways_own_failures_are_grpc_statuses() {
    run(async {
        let (down, silent) = (Origin::echo().stopped(), Origin::hanging("a"));
        for (origin, status, code) in [(&down, "14", "502"), (&silent, "4", "504")] {
            let proxy = Ringway::before(origin, &["timeouts: {response: 100ms}"]);
            let response = FrameClient::connect(&proxy).await.get(GRPC).await.unwrap();
            assert!(response.status() == 200 && response.body().is_end_stream());
            assert_eq!(response.headers()["grpc-status"], status);
            proxy.wait_metric("requests_total", &[("code", code)], 1.0);
        }
    });
}

#[test]
fn a_call_that_is_quiet_before_its_first_message_is_bound_by_idle_and_blames_nobody() {
    run(async {
        let origin = FrameOrigin::start(Habits::default(), |request, respond| async move {
            if request.headers().contains_key("x-never") {
                std::future::pending::<()>().await;
            }
            // The pace is the input here: longer than `timeouts.response`.
            tokio::time::sleep(std::time::Duration::from_millis(300)).await;
            echo_each(request, respond).await;
        })
        .await;
        let patient = origin.proxy(&["timeouts: {response: 50ms, idle: 1h}"]);
        let mut response = FrameClient::connect(&patient).await.get(GRPC).await.unwrap();
        assert_eq!(read_all(response.body_mut()).await.unwrap().1["grpc-status"], "0");

        let hasty = origin.proxy(&["timeouts: {response: 1h, idle: 50ms}"]);
        let never = [GRPC, &[("x-never", "1")]].concat();
        let response = FrameClient::connect(&hasty).await.get(&never).await.unwrap();
        assert_eq!(response.headers()["grpc-status"], "4");
        assert_eq!(hasty.metric("upstream_failures_total", &[]), 0.0);
    });
}

#[test]
fn a_failure_mid_stream_is_a_grpc_status() {
    run(async {
        let proxy = FrameOrigin::start(Habits::default(), echo_each).await.proxy(&[]);
        for (order, status) in [("die", "14"), ("cancel", "1")] {
            let (response, mut upload) = FrameClient::connect(&proxy).await.open(GRPC).await;
            let mut body = response.await.unwrap().into_body();
            upload.send_data(order.into(), false).unwrap();
            assert_eq!(read_all(&mut body).await.unwrap().1["grpc-status"], status);
        }
    });
}
