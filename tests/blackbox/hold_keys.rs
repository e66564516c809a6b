//! `hold_keys`.

use crate::support::*;

const HOLD: &str = "hold_keys: {idle: 1h}";

fn owner(key: &str) -> String {
    order_of(key, &["a", "b"]).remove(0)
}

#[test]
fn keys_in_use_stay_and_others_follow_the_ring() {
    let origins = ["a", "b"].map(Origin::named);
    let proxy = Ringway::start(&[KEY, HOLD, &listed(&origins[..1])]);
    proxy.owners(50);
    proxy.reload(&[KEY, HOLD, &listed(&origins)]);
    let expected: Vec<String> = keys(100)
        .enumerate()
        .map(|(index, key)| if index < 50 { "a".into() } else { owner(&key) })
        .collect();
    assert_eq!(proxy.owners(100), expected);
    assert_eq!(proxy.metric("upstream_held_keys", &[]), 100.0);
    assert_eq!(proxy.metric("routed_total", &[("by", "hold")]), 50.0);
    let found = proxy.admin_json(&format!("/api/lookup?key={}", key_for(&["b"], &["a", "b"])));
    assert_eq!(
        (&found["upstream"], &found["order"][0], &found["held"]),
        (&"a".into(), &"b".into(), &true.into())
    );

    proxy.reload(&[KEY, &listed(&origins)]);
    assert_eq!(proxy.owners(100), keys(100).map(|key| owner(&key)).collect::<Vec<_>>());
    proxy.wait_metric("upstream_held_keys", &[], 0.0);
}

#[test]
fn a_key_is_held_for_as_long_as_anything_is_open() {
    let a = Origin::new("a", |head, conn| match head.header("upgrade") {
        Some(_) => {
            conn.send("HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n")
        }
        None => conn.respond(200, &[], "a"),
    });
    let (b, key, brief) =
        (Origin::named("b"), key_for(&["b"], &["a", "b"]), "hold_keys: {idle: 100ms}");
    let proxy = Ringway::start(&[KEY, brief, &listed([&a])]);
    let mut tunnel = proxy.connect();
    tunnel
        .request(
            "GET /",
            &[&format!("X-Key: {key}"), "Connection: upgrade", "Upgrade: websocket"],
            b"",
        )
        .unwrap();
    proxy.get("idle");
    proxy.reload(&[KEY, brief, &listed([&a, &b])]);
    proxy.wait_metric("upstream_held_keys", &[], 1.0);
    assert_eq!(proxy.get(&key).text(), "a");

    drop(tunnel);
    proxy.wait_metric("upstream_held_keys", &[], 0.0);
    assert_eq!(proxy.get(&key).text(), "b");
}

#[test]
fn a_key_moves_once_when_its_holder_is_lost_and_not_for_one_failed_request() {
    let mut a = Origin::new("a", |head, conn| match head.target() {
        "/fail" => Err(std::io::ErrorKind::Other.into()),
        _ => conn.respond(200, &[], "a"),
    });
    let (b, key) = (Origin::named("b"), key_for(&["a"], &["a", "b"]));
    let proxy = Ringway::start(&[KEY, HOLD, "health: off", &listed([&a, &b])]);
    for _begins_the_hold in [true, false] {
        assert_eq!(proxy.request("GET /fail", &[&format!("X-Key: {key}")], b"").status(), 502);
        assert_eq!((proxy.get(&key).text().as_str(), b.count()), ("a", 0));
    }

    a.stop();
    assert_eq!(proxy.get(&key).text(), "b");
    a.start();
    assert_eq!(proxy.get(&key).text(), "b");
    proxy.reload(&[KEY, HOLD, "health: off", &listed([&a])]);
    assert_eq!(proxy.get(&key).text(), "a");
    assert_eq!(proxy.metric("lost_sessions_total", &[("by", "hold")]), 2.0);
    assert_eq!(proxy.metric("upstream_held_keys", &[]), 1.0);
}

#[test]
fn a_tagged_request_holds_its_key_but_does_not_take_it_from_its_holder() {
    let origins = ["a", "b"].map(|name| {
        Origin::new(name, move |_, conn| conn.respond(200, &["Mcp-Session-Id: id"], name))
    });
    let id = Ringway::before(&origins[0], &["session: mcp"])
        .get("k")
        .header("mcp-session-id")
        .unwrap()
        .to_owned();
    let proxy = Ringway::start(&[KEY, HOLD, "session: mcp", &listed(&origins)]);
    let mut owned_by_b = keys(100).filter(|key| owner(key) == "b");
    let (unheld, held) = (owned_by_b.next().unwrap(), owned_by_b.next().unwrap());
    proxy.get(&held);
    for (key, holder) in [(unheld, "a"), (held, "b")] {
        let tagged = proxy.request(
            "GET /",
            &[&format!("X-Key: {key}"), &format!("Mcp-Session-Id: {id}")],
            b"",
        );
        assert_eq!([tagged.text(), proxy.get(&key).text()], ["a", holder]);
    }
}

#[test]
fn past_max_keys_are_served_and_counted_but_not_held() {
    let (origins, few) = (["a", "b"].map(Origin::named), "hold_keys: {max: 10}");
    let proxy = Ringway::start(&[KEY, few, &listed(&origins[..1])]);
    proxy.owners(40);
    assert_eq!(proxy.metric("upstream_held_keys", &[]), 10.0);
    assert_eq!(proxy.metric("unheld_requests_total", &[]), 30.0);
    proxy.reload(&[KEY, few, &listed(&origins)]);
    assert_eq!(
        proxy.owners(40)[10..],
        keys(40).skip(10).map(|key| owner(&key)).collect::<Vec<_>>()
    );
}

#[test]
fn no_key_is_split_by_requests_that_race_with_growth() {
    let origins = ["a", "b", "c", "d"].map(Origin::named);
    let pool = |count| [KEY.into(), HOLD.into(), "health: off".into(), listed(&origins[..count])];
    let proxy = Ringway::start(&pool(1).each_ref().map(String::as_str));
    std::thread::scope(|scope| {
        let clients = [(); 4].map(|()| scope.spawn(|| proxy.owners(1500)));
        for count in 2..=4 {
            proxy.reload(&pool(count).each_ref().map(String::as_str));
        }
        let [first, rest @ ..] = clients.map(|client| client.join().unwrap());
        assert!(rest.iter().all(|other| *other == first));
    });
}
