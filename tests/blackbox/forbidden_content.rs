//! What a status or a method forbids in a response is removed, whichever protocols it comes and goes by.

use http::{HeaderMap, Request, Response};

use crate::support::modern::*;
use crate::support::*;

/// The method and status, and the `Content-Length` that the client should see.
const CASES: [(&str, u16, Option<&str>); 4] =
    [("GET", 204, None), ("GET", 205, Some("0")), ("GET", 304, None), ("HEAD", 200, Some("4"))];

async fn over_http2(
    proxy: &Ringway,
    method: &str,
    path: &str,
) -> (Response<()>, Vec<u8>, HeaderMap) {
    let mut sender = FrameClient::connect(proxy).await.0.ready().await.unwrap();
    let request =
        Request::builder().method(method).uri(format!("http://h{path}")).body(()).unwrap();
    let (head, mut body) =
        sender.send_request(request, true).unwrap().0.await.unwrap().into_parts();
    let (data, trailers) = read_all(&mut body).await.unwrap();
    (Response::from_parts(head, ()), data, trailers)
}

async fn assert_mended(proxy: &Ringway, (method, status, length): (&str, u16, Option<&str>)) {
    let (head, body, _) = over_http2(proxy, method, &format!("/{status}")).await;
    let seen = head.headers().get("content-length").map(|value| value.to_str().unwrap());
    assert_eq!((head.status().as_u16(), seen, body.len()), (status, length, 0), "{method}");
    assert!(head.headers().contains_key("date"));

    // With a second request behind it, which any stray byte would spoil.
    let mut conn = proxy.connect();
    conn.send(format!("{method} /{status} HTTP/1.1\r\nHost: h\r\n\r\n").repeat(2)).unwrap();
    for _ in 0..2 {
        let head = conn.head().unwrap();
        assert!(head.first_line.starts_with(&format!("HTTP/1.1 {status}")), "{head:?}");
        assert_eq!(
            (head.header("content-length"), head.header("transfer-encoding")),
            (length, None)
        );
    }
}

#[test]
fn from_an_http1_upstream() {
    let origin = Origin::new("a", |head, conn| {
        conn.respond(head.target()[1..].parse().unwrap(), &[], "body")
    });
    let proxy = Ringway::before(&origin, &[]);
    run(async {
        for case in CASES {
            assert_mended(&proxy, case).await;
        }
    });
}

#[test]
fn from_an_http2_upstream() {
    run(async {
        let origin = FrameOrigin::start(Habits::default(), |request, mut respond| async move {
            let head =
                Response::builder().status(&request.uri().path()[1..]).header("content-length", 4);
            let mut out = respond.send_response(head.body(()).unwrap(), false).unwrap();
            // h2 itself refuses data after a HEAD.
            out.send_data(if request.method() == "HEAD" { "" } else { "body" }.into(), true)
                .unwrap();
        });
        let proxy = origin.await.proxy(&[]);
        for case in CASES {
            assert_mended(&proxy, case).await;
        }
    });
}

#[test]
fn from_ringway_itself() {
    let proxy = Ringway::before(&Origin::echo().stopped(), &[]);
    let length = proxy.get("k").body.len().to_string();
    run(assert_mended(&proxy, ("HEAD", 502, Some(&length))));
}

#[test]
fn trailers_say_nothing_of_the_framing() {
    let origin = Origin::saying(
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\nContent-Length: 9\r\nUpgrade: x\r\nSum: 1\r\n\r\n",
    );
    let proxy = Ringway::before(&origin, &[]);
    assert_eq!(
        proxy.request("GET /", &["TE: trailers"], b"").trailers,
        [("sum".into(), "1".into())]
    );
    assert_eq!(proxy.request("GET /", &[], b"").trailers, []);
    run(async {
        assert_eq!(format!("{:?}", over_http2(&proxy, "GET", "/").await.2), r#"{"sum": "1"}"#)
    });
}
