//! Upstreams that take keys only while no other can.

use std::collections::HashSet;

use crate::support::*;

fn with_backups(primaries: &[Origin], backups: &[Origin]) -> String {
    let backups = backups.iter().map(|it| it.entry("backup: true"));
    let entries: Vec<_> = primaries.iter().map(|it| it.entry("")).chain(backups).collect();
    format!("upstreams: [{}]", entries.join(", "))
}

#[test]
fn backups_share_the_keys_once_every_other_is_down_and_give_them_back() {
    let (mut primaries, backups) = (["a", "b"].map(Origin::named), ["x", "y"].map(Origin::named));
    let proxy = Ringway::start(&[KEY, FAST_PROBES, &with_backups(&primaries, &backups)]);
    let among = |names| keys(100).map(|key| order_of(&key, names).remove(0)).collect::<Vec<_>>();
    assert_eq!(proxy.owners(100), among(&["a", "b"]));

    primaries[0].stop();
    proxy.wait_states(&["a down", "b up", "x standby", "y standby"]);
    assert_eq!(proxy.owners(100), among(&["b"]));
    primaries[1].stop();
    proxy.wait_states(&["a down", "b down", "x up", "y up"]);
    assert_eq!(proxy.owners(100), among(&["x", "y"]));
    primaries[0].start();
    proxy.wait_states(&["a up", "b down", "x standby", "y standby"]);
    assert_eq!(proxy.owners(100), among(&["a"]));
}

#[test]
fn no_request_fails_before_the_failure_is_noticed() {
    for count in [1, 2, 5] {
        let primaries: Vec<_> =
            (0..count).map(|it| Origin::named(&it.to_string()).stopped()).collect();
        let backup = [Origin::named("x")];
        let proxy = Ringway::start(&[KEY, "health: off", &with_backups(&primaries, &backup)]);
        assert_eq!(
            proxy.owners(50).into_iter().collect::<HashSet<_>>(),
            ["x".to_owned()].into(),
            "{count}"
        );
    }
}

#[test]
fn a_login_on_a_backup_lasts_and_an_apology_pins_nobody() {
    let mut primary = [Origin::named("a").stopped()];
    let backup = [Origin::new("x", |head, conn| {
        conn.respond(if head.target() == "/sorry" { 503 } else { 200 }, &[], "x")
    })];
    let settings =
        ["key: none", "sticky_cookie: on", FAST_PROBES, &with_backups(&primary, &backup)];
    let proxy = Ringway::start(&settings);
    proxy.wait_states(&["a down", "x up"]);
    assert_eq!(proxy.request("GET /sorry", &[], b"").header("set-cookie"), None);
    let login = proxy.request("GET /", &[], b"");
    let cookie =
        format!("Cookie: {}", login.header("set-cookie").unwrap().split(';').next().unwrap());

    primary[0].start();
    proxy.wait_states(&["a up", "x standby"]);
    assert_eq!(proxy.request("GET /", &[&cookie], b"").text(), "x");
    assert_eq!(proxy.request("GET /", &[], b"").text(), "a");
}

#[test]
fn a_status_that_is_retried_reaches_the_backup_in_a_pool_of_any_size() {
    let busy = |name| Origin::new(name, |_, conn| conn.respond(503, &[], ""));
    let (primaries, backup) = (["a", "b", "c", "d"].map(busy), [Origin::named("x")]);
    let proxy = Ringway::start(&[KEY, "retry_on: 503", &with_backups(&primaries, &backup)]);
    assert_eq!(proxy.get("k").text(), "x");
}
