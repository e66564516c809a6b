//! Newcomers take their keys gradually.

use crate::support::*;

#[test]
fn with_two_newcomers_each_key_moves_at_most_once_and_not_all_at_once() {
    let names = ["a", "b", "c", "d"];
    let origins = names.map(Origin::named);
    let settings = [KEY, "health: off", "slow_start: 4s"];
    let proxy = Ringway::start(&[&settings[..], &[&listed(&origins[..2])]].concat());
    let before = proxy.owners(100);
    let after: Vec<String> = keys(100).map(|key| order_of(&key, &names).remove(0)).collect();
    assert_eq!(proxy.metric("rerouted_total", &[]), 0.0, "nothing warms at start-up");

    proxy.reload(&[&settings[..], &[&listed(&origins)]].concat());
    let mut seen = vec![before];
    wait_for("every key to reach its owner", || {
        seen.push(proxy.owners(100));
        seen.last() == Some(&after)
    });
    for key in 0..100 {
        let mut homes: Vec<&String> = seen.iter().map(|round| &round[key]).collect();
        homes.dedup();
        assert!(homes.len() <= 2, "{homes:?}");
    }
    assert!(proxy.metric("rerouted_total", &[("reason", "warming")]) > 0.0);
}

#[test]
fn a_recovered_upstream_warms_up_too_but_still_backs_the_others() {
    let mut origins = ["a", "b"].map(Origin::named);
    let proxy = Ringway::start(&[KEY, FAST_PROBES, "slow_start: 100d", &listed(&origins)]);
    origins[1].stop();
    proxy.wait_healthy("b", false);
    origins[1].start();
    proxy.wait_healthy("b", true);
    assert_eq!(proxy.owners(50), ["a"; 50]);
    origins[0].stop();
    assert_eq!(proxy.owners(50), ["b"; 50]);
}
