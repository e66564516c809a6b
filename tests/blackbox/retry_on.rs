//! Statuses that another upstream may do better than.

use crate::support::*;

const NAMES: [&str; 3] = ["a", "b", "c"];

fn giving(name: &'static str, status: u16) -> Origin {
    Origin::new(name, move |head, conn| {
        let body = conn.body(head)?.body;
        conn.respond(status, &[&format!("X-From: {name}")], body)
    })
}

fn start(origins: &[Origin], lines: &[&str]) -> (Ringway, String) {
    let settings = [KEY, "health: off", "workers: 1", "retry_on: [502-503]", &listed(origins)];
    (Ringway::start(&[&settings, lines].concat()), format!("X-Key: {}", key_for(&NAMES, &NAMES)))
}

fn outcome(response: &Message) -> (u16, &str) {
    (response.status(), response.header("x-from").unwrap())
}

#[test]
fn an_idempotent_request_goes_on_with_its_body_and_a_post_does_not() {
    let origins = [giving("a", 503), giving("b", 502), giving("c", 200)];
    let (proxy, key) = start(&origins, &["access_log: access.log"]);
    for _ in 0..10 {
        let response = proxy.request("PUT /put", &[&key], &noise(3000));
        assert_eq!((outcome(&response), &response.body), ((200, "c"), &noise(3000)));
    }
    assert_eq!(outcome(&proxy.request("POST /", &[&key], b"x")), (503, "a"));
    assert_eq!(outcome(&proxy.request("PUT /", &[&key], &noise(100_000))), (503, "a"));

    let line = proxy.access_line("/put");
    assert_eq!(line["last_failure"], "b: the upstream responded with status 502");
    assert!(line["attempts"] == 3 && line["rerouted"] == "retry", "{line}");
    assert_eq!(
        proxy.metric("upstream_failures_total", &[("upstream", "a"), ("reason", "status")]),
        12.0
    );
    assert_eq!(proxy.states(), ["a up", "b up", "c up"]);
    assert_eq!(origins[0].open_connections(), 1);
}

#[test]
fn the_last_response_is_passed_on_as_it_came() {
    let mut origins = [giving("a", 503), giving("b", 502), giving("c", 503)];
    let (proxy, key) = start(&origins, &[]);
    assert_eq!(outcome(&proxy.request("GET /", &[&key], b"")), (503, "c"));
    origins[2].stop();
    let response = proxy.request("PUT /", &[&key], b"whole");
    assert_eq!((outcome(&response), &*response.text()), ((502, "b"), "whole"));
    proxy.wait_metric("requests_total", &[("upstream", "b"), ("code", "502")], 1.0);
    proxy.wait_metric("upstream_in_flight", &[], 0.0);
}

#[test]
fn another_status_is_not_retried() {
    let origins = [giving("a", 500), giving("b", 200), giving("c", 200)];
    let (proxy, key) = start(&origins, &[]);
    assert_eq!(outcome(&proxy.request("GET /", &[&key], b"")), (500, "a"));
}

#[test]
fn a_refusal_that_comes_before_the_body_is_retried_with_all_of_it() {
    let early = |name| {
        Origin::new(name, move |_, conn| {
            conn.respond(503, &[], name)?;
            conn.wait_closed();
            Ok(())
        })
    };
    let mut origins = [early("a"), early("b"), giving("c", 200)];
    let (proxy, key) = start(&origins, &[]);
    let mut conn = proxy.connect();
    conn.send(format!("PUT / HTTP/1.1\r\nHost: a\r\n{key}\r\nContent-Length: 8\r\n\r\nhalf"))
        .unwrap();
    wait_for("the retry", || origins[2].count() == 1);
    conn.send("more").unwrap();
    assert_eq!(conn.response().unwrap().text(), "halfmore");

    origins[2].stop();
    conn.send(format!("PUT / HTTP/1.1\r\nHost: a\r\n{key}\r\nContent-Length: 8\r\n\r\nhalf"))
        .unwrap();
    assert_eq!(conn.response().unwrap().text(), "b");
}

#[test]
fn retries_stay_inside_the_budget() {
    let origins = NAMES.map(|name| giving(name, 503));
    let (proxy, _) = start(&origins, &[]);
    let mut conn = proxy.connect();
    assert!(keys(1000).all(|key| conn.get(&key).status() == 503));
    // Unlimited, there would be 2,000. The reserve refills over ten seconds.
    let retries = origins.iter().map(Origin::count).sum::<usize>() - 1000;
    assert!((200..1000).contains(&retries), "{retries}");
}
