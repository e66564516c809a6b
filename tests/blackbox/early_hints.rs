//! 103 Early Hints.

use std::future::poll_fn;

use http::{HeaderMap, Response};

use crate::support::modern::*;
use crate::support::*;

/// The 103s that an HTTP/2 client gets before a 200. `first_seen` is opened at the first.
async fn hints(proxy: &Ringway, first_seen: &Latch) -> Vec<HeaderMap> {
    let (mut response, mut body) = FrameClient::connect(proxy).await.open(&[]).await;
    body.send_data("".into(), true).unwrap();
    let mut hints = Vec::new();
    while let Some(early) = poll_fn(|cx| response.poll_informational(cx)).await {
        let (head, ()) = early.unwrap().into_parts();
        assert_eq!(head.status, 103);
        hints.push(head.headers);
        first_seen.open();
    }
    assert_eq!(response.await.unwrap().status(), 200);
    hints
}

#[test]
fn they_reach_an_http2_client_before_the_response_is_ready_and_only_so_many() {
    let first_seen = Latch::default();
    let awaited = first_seen.clone();
    let origin = Origin::new("a", move |head, conn| {
        conn.body(head)?;
        conn.send("HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n")?;
        conn.send("Connection: keep-alive\r\nContent-Length: 3\r\nLink: </b>;\r\n  a\r\n\r\n")?;
        awaited.wait();
        conn.send("HTTP/1.1 103 Early Hints\r\nLink: </c>\r\n\r\n".repeat(100))?;
        conn.respond(200, &[], "ok")
    });
    let proxy = Ringway::before(&origin, &[]);
    run(async {
        let hints = hints(&proxy, &first_seen).await;
        assert_eq!(hints[0].values().collect::<Vec<_>>(), ["</a>", "</b>; a"]);
        assert_eq!((hints.len(), hints[7]["link"].as_bytes()), (8, &b"</c>"[..]));
    });
    assert_eq!(proxy.get("k").text(), "ok");
}

#[test]
fn they_come_from_an_http2_upstream_too() {
    run(async {
        let origin = FrameOrigin::start(Habits::default(), |request, mut respond| async move {
            read_all(&mut request.into_body()).await.unwrap();
            let early = Response::builder().status(103).header("link", "</a>").body(()).unwrap();
            respond.send_informational(early).unwrap();
            respond.send_response(Response::new(()), true).unwrap();
        });
        let hints = hints(&origin.await.proxy(&[]), &Latch::default()).await;
        assert_eq!(hints.iter().map(|hint| &hint["link"]).collect::<Vec<_>>(), ["</a>"]);
    });
}
