//! Responses that come before the request is complete, and interim ones.

use std::sync::mpsc;

use crate::support::modern::*;
use crate::support::*;

const EXPECT: &[&str] = &["Expect: 100-continue", "Content-Length: 4"];

#[test]
fn a_413_during_a_large_upload_reaches_the_client() {
    let origin = Origin::saying(
        "HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\nConnection: close\r\n\r\nno",
    );
    let proxy = Ringway::before(&origin, &[]);
    for _ in 0..3 {
        // This client sends everything before it reads anything.
        let response = proxy.request("POST /", &[], &vec![0; 64 << 20]);
        assert_eq!((response.status(), response.text().as_str()), (413, "no"));
    }
}

#[test]
fn a_refusal_is_whole_for_an_http2_client_that_ends_its_upload_short_at_the_head() {
    run(async {
        let origin = Origin::new("a", |_, conn| {
            conn.send("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\n")?;
            // The pace is the input here: time for the client to act on a head that came alone.
            std::thread::sleep(std::time::Duration::from_millis(100));
            conn.send("no")
        });
        let proxy = Ringway::before(&origin, &[]);
        let client = FrameClient::connect(&proxy).await;
        let request = http::Request::post("http://a/").header("content-length", 100).body(());
        let mut sender = client.0.clone().ready().await.unwrap();
        let (response, mut upload) = sender.send_request(request.unwrap(), false).unwrap();
        let mut response = response.await.unwrap();
        upload.send_data(bytes::Bytes::new(), true).unwrap();
        assert_eq!(response.status(), 413);
        assert_eq!(read_all(response.body_mut()).await.unwrap().0, b"no");
    });
}

#[test]
fn an_upload_goes_on_after_an_early_success() {
    let (report, received) = mpsc::channel();
    let origin = Origin::new("a", move |head, conn| {
        conn.respond(202, &[], "")?;
        report.send(conn.body(head)?.body).map_err(std::io::Error::other)
    });
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    conn.send_request("POST /", &["Content-Length: 3000000"], b"").unwrap();
    assert_eq!(conn.response().unwrap().status(), 202);
    conn.send(noise(3_000_000)).unwrap();
    assert!(received.recv_timeout(PATIENCE).unwrap() == noise(3_000_000));
}

#[test]
fn expect_is_refused_with_no_100() {
    let origin = Origin::new("a", |_, conn| conn.respond(417, &[], ""));
    let proxy = Ringway::before(&origin, &[]);
    assert_eq!(proxy.request("POST /", EXPECT, b"").status(), 417);
}

#[test]
fn expect_continues_when_the_upstream_agrees_or_stays_silent() {
    for interim in ["HTTP/1.1 100 Continue\r\n\r\n", ""] {
        let origin = Origin::new("a", move |head, conn| {
            conn.send(interim)?;
            let request = conn.body(head)?;
            conn.respond(200, &[], request.body)
        });
        let proxy = Ringway::before(&origin, &[]);
        let mut conn = proxy.connect();
        assert_eq!(conn.request("POST /", EXPECT, b"").unwrap().status(), 100);
        conn.send("body").unwrap();
        assert_eq!(conn.response().unwrap().text(), "body");
    }
}

#[test]
fn the_response_after_a_103_arrives() {
    let origin = Origin::saying(
        "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok",
    );
    assert_eq!(Ringway::before(&origin, &[]).get("k").text(), "ok");
}

#[test]
fn a_connection_whose_upload_outlasts_its_response_still_expires() {
    let origin = Origin::new("a", |head, conn| {
        conn.respond(202, &[], "").and_then(|()| conn.body(head).map(drop))
    });
    let proxy = Ringway::before(&origin, &["client: {idle_timeout: 2s}"]);
    let mut conn = proxy.connect();
    assert_eq!(conn.request("POST /", &["Content-Length: 1"], b"").unwrap().status(), 202);
    // The pace is the input here: long enough for the connection to come to rest.
    std::thread::sleep(std::time::Duration::from_millis(800));
    conn.send("x").unwrap();
    conn.wait_closed();
}

#[test]
fn an_upload_that_outlasts_its_response_arrives_whole_after_the_client_has_closed() {
    let (report, received) = mpsc::channel();
    let origin = Origin::new("a", move |_, conn| {
        conn.respond(202, &[], "")?;
        // The pace is the input here: what the client left behind takes seconds to pass on.
        let mut body = Vec::new();
        while body.len() < 8_000_000 {
            body.extend(conn.exactly(40_000)?);
            std::thread::sleep(std::time::Duration::from_millis(15));
        }
        report.send(body).map_err(std::io::Error::other)
    });
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    conn.send_request("POST /", &["Content-Length: 8000000"], b"").unwrap();
    assert_eq!(conn.response().unwrap().status(), 202);
    conn.send(noise(8_000_000)).unwrap();
    drop(conn);
    assert!(received.recv_timeout(PATIENCE).unwrap() == noise(8_000_000));
}

#[test]
fn a_100_and_an_early_success_that_come_together_still_get_the_body() {
    let (report, received) = mpsc::channel();
    let origin = Origin::new("a", move |head, conn| {
        conn.send(
            "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n",
        )?;
        report.send(conn.body(head)?.body).map_err(std::io::Error::other)
    });
    let proxy = Ringway::before(&origin, &[]);
    let mut conn = proxy.connect();
    assert_eq!(conn.request("POST /", EXPECT, b"").unwrap().status(), 100);
    conn.send("body").unwrap();
    let response = conn.response().unwrap();
    assert_eq!((response.status(), response.header("connection")), (202, None));
    assert_eq!(received.recv_timeout(PATIENCE).unwrap(), b"body");
}
