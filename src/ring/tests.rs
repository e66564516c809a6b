//! The placement rules. The golden values are frozen: changing one would move users' keys.

use proptest::prelude::*;

use super::*;
use crate::testing::seeded;

const ONE_PROBE: Scheme = Scheme::Ringway { vnodes: 256, probes: 1 };

fn abcd() -> [Node; 4] {
    [("a", 1.0), ("b", 1.0), ("c", 2.0), ("d", 0.5)].map(|(name, weight)| Node::new(name, weight))
}

fn equal(count: usize) -> Vec<Node> {
    (0..count).map(|i| Node::new(format!("10.0.0.{i}:80"), 1.0)).collect()
}

fn order(ring: &Ring, key: &str) -> Vec<String> {
    ring.order(key).map(|node| node.name().to_owned()).collect()
}

fn keys(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|i| format!("key-{i}"))
}

#[test]
fn golden_first_point() {
    let ring = Ring::new([Node::new("a", 0.001)]).unwrap();
    assert_eq!((ring.circle.len(), ring.circle.position(0)), (1, 7826595479700043870));
}

#[test]
fn golden_orders() {
    let ring = Ring::new(abcd()).unwrap();
    let textbook = Ring::with_scheme(ONE_PROBE, abcd()).unwrap();
    for (key, expected, textbook_owner) in [
        ("alice", "b c a d", "c"),
        ("bob", "c b a d", "d"),
        ("user-1", "b c a d", "c"),
        ("user-2", "c b a d", "c"),
        ("/img/logo.png", "a b c d", "c"),
        ("192.0.2.7", "a c d b", "b"),
    ] {
        assert_eq!(order(&ring, key).join(" "), expected, "{key}");
        assert_eq!(textbook.owner(key).unwrap().name(), textbook_owner, "{key}");
    }
}

#[test]
fn point_counts_round_half_up_and_never_to_zero() {
    let nodes = [0.0, 0.01, 0.24, 0.25, 1.0, 2.55].map(|weight| Node::new("n", weight));
    let counts = Scheme::Ringway { vnodes: 10, probes: 1 }.point_counts(&nodes).unwrap();
    assert_eq!(counts, [0, 1, 2, 3, 10, 26]);
}

#[test]
fn a_ring_without_weight_owns_nothing() {
    for nodes in [vec![], vec![Node::new("a", 0.0)]] {
        let ring = Ring::new(nodes).unwrap();
        assert_eq!(ring.owner("k"), None);
        assert_eq!(ring.order("k").count(), 0);
    }
}

#[test]
fn a_single_point_owns_everything() {
    let ring = Ring::new([Node::new("a", 0.001)]).unwrap();
    assert!((ring.share(0) - 1.0).abs() < 1e-12);
}

#[test]
fn bad_input_is_refused() {
    let one = |weight| Ring::new([Node::new("a", weight)]).unwrap_err();
    for weight in [-1.0, f64::NAN, f64::INFINITY] {
        assert!(matches!(one(weight), RingError::Weight { .. }));
    }
    assert_eq!(one(1e9), RingError::TooManyPoints(256_000_000_000));
    let twice = Ring::new([Node::new("a", 1.0), Node::new("a", 0.0)]).unwrap_err();
    assert_eq!(twice, RingError::DuplicateName("a".into()));
    for (vnodes, probes) in [(0, 1), (1, 0), (1, 1025)] {
        let error = Ring::with_scheme(Scheme::Ringway { vnodes, probes }, abcd()).unwrap_err();
        assert!(matches!(error, RingError::Setting(_)));
    }
}

#[test]
fn a_hundred_equal_upstreams_deviate_under_one_percent() {
    let ring = Ring::new(equal(100)).unwrap();
    let variance =
        ring.shares().map(|(_, share)| (share * 100.0 - 1.0).powi(2)).sum::<f64>() / 100.0;
    assert!(variance.sqrt() < 0.01, "deviation {}", variance.sqrt());
}

#[test]
fn the_owner_shortcut_agrees_with_the_full_order() {
    for (vnodes, probes) in [(256, 32), (100, 8), (7, 200)] {
        let ring = Ring::with_scheme(Scheme::Ringway { vnodes, probes }, equal(20)).unwrap();
        for key in keys(10_000).map(|key| ring.scheme.hash(key.as_bytes())) {
            assert_eq!(ring.owner_index(&key), Walk::thorough(&ring, &key).next());
        }
    }
}

#[test]
fn moved_fraction_matches_what_keys_do() {
    let old = Ring::new(equal(5)).unwrap();
    let mut swapped = equal(4);
    swapped.push(Node::new("new", 2.0));
    for nodes in [equal(7), equal(3), swapped] {
        let new = Ring::new(nodes).unwrap();
        let moved = keys(50_000).filter(|key| old.owner(key) != new.owner(key)).count();
        assert!((moved_fraction(&old, &new) - moved as f64 / 50_000.0).abs() < 0.01);
    }
}

const OTHER_PROXIES: [Scheme; 6] = [
    Scheme::Nginx,
    Scheme::NginxIpHash,
    Scheme::Haproxy,
    Scheme::ENVOY,
    Scheme::Caddy,
    Scheme::Ketama,
];

#[test]
fn every_peer_scheme_has_orders_shares_and_movement() {
    for scheme in OTHER_PROXIES {
        let ring = Ring::with_scheme(scheme, equal(6)).unwrap();
        let mut nodes = equal(6);
        nodes[2] = nodes[2].with_weight(0.0);
        let (gone, without) =
            (nodes[2].name().to_owned(), Ring::with_scheme(scheme, nodes).unwrap());
        let (mut counts, mut moved) = ([0.0; 6], 0.0);
        for key in keys(20_000) {
            counts[ring.owner_index(&scheme.hash(key.as_bytes())).unwrap()] += 1.0 / 20_000.0;
            moved += f64::from(ring.owner(&key) != without.owner(&key)) / 20_000.0;
        }
        assert!(
            ring.shares().zip(counts).all(|((_, share), count)| (share - count).abs() < 0.012),
            "{scheme:?}"
        );
        assert!((moved_fraction(&ring, &without) - moved).abs() < 0.012, "{scheme:?}");

        for key in keys(200) {
            let mut full = order(&ring, &key);
            assert_eq!(full.iter().collect::<std::collections::HashSet<_>>().len(), 6);
            full.retain(|name| *name != gone);
            // Envoy deals the points out again.
            assert!(scheme == Scheme::ENVOY || full == order(&without, &key), "{scheme:?}");
        }
        assert_eq!(Ring::with_scheme(scheme, [Node::new("a", 0.0)]).unwrap().owner("k"), None);
    }
}

#[test]
fn golden_ip_hash() {
    let clients = [
        "34.101.177.245",
        "145.183.88.74",
        "216.241.106.223",
        "205.97.62.48",
        "21ea:c516:3b1c:75bd:d2c4:f843:1209:4618",
        "2d3f:9214:b6f9:7e4a:76ac:7453:8609:471b",
    ];
    let ring = |down: &str| {
        let nodes =
            [("a", 1.0), ("b", 2.0), ("c", 3.0), ("d", 1.0), ("e", 4.0)].map(|(name, weight)| {
                Node::new(name, weight).with_weight(if down.contains(name) { 0.0 } else { weight })
            });
        Ring::with_scheme(Scheme::NginxIpHash, nodes).unwrap()
    };
    for (down, owners) in [("", "ecddba"), ("bc", "eeddea")] {
        assert_eq!(clients.map(|it| order(&ring(down), it).remove(0)).concat(), owners);
    }
    assert_eq!(order(&ring(""), "192.0.2.1"), order(&ring(""), "::ffff:192.0.2.200"));
}

#[test]
fn under_ip_hash_the_lists_order_is_part_of_the_ring() {
    let [ring, reversed, longer] = [equal(4), equal(4).into_iter().rev().collect(), equal(5)]
        .map(|nodes| Ring::with_scheme(Scheme::NginxIpHash, nodes).unwrap());
    assert_ne!(ring.fingerprint(), reversed.fingerprint());
    assert_eq!(moved_fraction(&ring, &reversed), 1.0);
    assert!((moved_fraction(&ring, &longer) - 0.8).abs() < 0.01);
}

#[test]
fn golden_unix_sockets_and_tcp_upstreams_named_like_them() {
    let owners = |scheme, node: fn(Node) -> Node| {
        let nodes = ["unix:/a", "unix:/b", "unix:/c"].map(|name| node(Node::new(name, 1.0)));
        let ring = Ring::with_scheme(scheme, nodes).unwrap();
        keys(16).map(|key| order(&ring, &key)[0].replace("unix:/", "")).collect::<String>()
    };
    for (scheme, expected) in [
        (Scheme::Nginx, "cabbcbaabccbbccc"),
        (Scheme::ENVOY, "ccbcaaabbcacccba"),
        (Scheme::Caddy, "acbcbbabbbcbcaab"),
    ] {
        assert_eq!(owners(scheme, Node::on_unix_socket), expected);
        assert_ne!(owners(scheme, |node| node), expected);
    }
}

#[test]
fn golden_fingerprint() {
    assert_eq!(format!("{:016x}", Ring::new(abcd()).unwrap().fingerprint()), "f7a086658815b1a1");
}

fn pools() -> impl Strategy<Value = (Scheme, Vec<Node>)> {
    let nodes = prop::collection::btree_map("[a-z0-9.:]{1,12}", 0.05..4.0f64, 2..10)
        .prop_map(|map| map.into_iter().map(|(name, weight)| Node::new(name, weight)).collect());
    let scheme =
        (1..64u32, 1..40u32).prop_map(|(vnodes, probes)| Scheme::Ringway { vnodes, probes });
    (scheme, nodes)
}

/// The rules as written, with no table, heap or shortcut.
fn naive_order(scheme: Scheme, nodes: &[Node], key: &str) -> Vec<String> {
    let probes: Vec<u64> = scheme.hash(key.as_bytes()).probes(scheme.probes()).collect();
    let mut distances = Vec::new();
    for (node, count) in nodes.iter().zip(scheme.point_counts(nodes).unwrap()) {
        let points = (0..count).map(|j| format!("{}#{j}", node.name()));
        let points = points.map(|label| xxhash_rust::xxh3::xxh3_64(label.as_bytes()));
        let least = points.flat_map(|at| probes.iter().map(move |&p| at.wrapping_sub(p))).min();
        distances.push((least, node.name().to_owned()));
    }
    distances.sort();
    distances.into_iter().map(|(_, name)| name).collect()
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn order_follows_the_written_rules((scheme, nodes) in pools()) {
        let ring = Ring::with_scheme(scheme, nodes.clone()).unwrap();
        for key in keys(20) {
            prop_assert_eq!(order(&ring, &key), naive_order(scheme, &nodes, &key));
        }
    }

    #[test]
    fn list_order_never_matters((scheme, nodes) in pools(), seed: u64) {
        let mut shuffled = nodes.clone();
        fastrand::Rng::with_seed(seed).shuffle(&mut shuffled);
        let a = Ring::with_scheme(scheme, nodes).unwrap();
        let b = Ring::with_scheme(scheme, shuffled).unwrap();
        prop_assert_eq!(a.fingerprint(), b.fingerprint());
        for key in keys(100) {
            prop_assert_eq!(order(&a, &key), order(&b, &key));
        }
    }

    #[test]
    fn changing_one_node_moves_no_key_between_two_others(
        (scheme, nodes) in pools(),
        weight in 0.05..4.0f64,
    ) {
        let changed = nodes[0].name();
        let mut reweighted = nodes.clone();
        reweighted[0] = Node::new(changed, weight);
        let ring = Ring::with_scheme(scheme, nodes.clone()).unwrap();
        // Read backwards, the removal is an addition.
        for other in [nodes[1..].to_vec(), reweighted] {
            let other = Ring::with_scheme(scheme, other).unwrap();
            for key in keys(500) {
                let (was, is) = (ring.owner(&key).unwrap().name(), other.owner(&key).unwrap().name());
                prop_assert!(was == is || was == changed || is == changed);
            }
        }
    }

    #[test]
    fn the_second_choice_is_the_owner_once_the_first_is_gone((scheme, nodes) in pools()) {
        let ring = Ring::with_scheme(scheme, nodes.clone()).unwrap();
        for key in keys(10) {
            let expected = order(&ring, &key);
            let rest = nodes.iter().filter(|node| node.name() != expected[0]).cloned();
            let without = Ring::with_scheme(scheme, rest).unwrap();
            prop_assert_eq!(without.owner(&key).unwrap().name(), &expected[1]);
        }
    }

    #[test]
    fn exact_shares_agree_with_sampled_keys((scheme, nodes) in pools()) {
        const KEYS: usize = 20_000;
        // The formula takes probes to be independent, which more than two are not quite. That
        // shows only on a ring of a handful of points.
        let points: usize = scheme.point_counts(&nodes).unwrap().iter().sum();
        prop_assume!(scheme.probes() <= 2 || points >= 64);
        let ring = Ring::with_scheme(scheme, nodes).unwrap();
        let mut counts = vec![0.0; ring.nodes().len()];
        for key in keys(KEYS) {
            counts[ring.owner_index(&scheme.hash(key.as_bytes())).unwrap()] += 1.0;
        }
        prop_assert!((ring.shares().map(|(_, share)| share).sum::<f64>() - 1.0).abs() < 1e-9);
        for ((_, share), count) in ring.shares().zip(counts) {
            let sigma = (share * (1.0 - share) / KEYS as f64).sqrt();
            prop_assert!((count / KEYS as f64 - share).abs() < 5.0 * sigma + 1e-4);
        }
    }
}
