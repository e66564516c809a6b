//! `/metrics`.

use crate::support::*;

#[test]
fn shares_and_traffic_are_reported_for_each_upstream() {
    let [a, b] = ["a", "b"].map(Origin::named);
    let proxy =
        Ringway::start(&[KEY, &format!("upstreams: [{}, {}]", a.entry(""), b.entry("weight: 3"))]);
    assert_eq!(proxy.metric("requests_total", &[("upstream", "a")]), 0.0);
    proxy.owners(100);
    for (origin, weight) in [(&a, 1.0), (&b, 3.0)] {
        let (labels, served) =
            ([("pool", "default"), ("upstream", &origin.name)], origin.heads().len() as f64);
        assert!((proxy.metric("upstream_ring_share", &labels) - weight / 4.0).abs() < 0.01);
        assert_eq!(proxy.metric("upstream_weight", &labels), weight);
        assert_eq!(proxy.metric("requests_total", &[labels[1], ("code", "200")]), served);
        assert_eq!(
            proxy.metric("request_duration_seconds_bucket", &[labels[1], ("le", "+Inf")]),
            served
        );
        assert_eq!(proxy.metric("upstream_in_flight", &labels), 0.0);
    }
    assert_eq!(proxy.metric("connections_total", &[]), 1.0);
    assert!(proxy.metric("sent_bytes_total", &[]) > 0.0);
}

#[test]
fn a_name_stays_text_in_a_label() {
    let origin = Origin::named("a\"} 1\\é");
    let proxy = Ringway::before(&origin, &[]);
    let expected = r#"ringway_upstream_weight{pool="default",upstream="a\"} 1\\é"} 1"#;
    assert!(proxy.admin("GET /metrics").text().lines().any(|line| line == expected));
}

#[test]
fn admin_routes_refuse_other_methods_and_paths() {
    let proxy = Ringway::before(&Origin::echo(), &[]);
    let response = proxy.admin("GET /api/reload");
    assert_eq!((response.status(), response.header("allow")), (405, Some("POST")));
    assert_eq!(proxy.admin("POST /metrics").status(), 405);
    assert_eq!(proxy.admin("GET /other").status(), 404);
}

#[test]
fn the_reference_lists_exactly_what_a_scrape_has() {
    let (_, reference) = include_str!("../../docs/monitoring.md").split_once("## Metrics").unwrap();
    let rows = reference.lines().filter(|line| line.starts_with("| `"));
    let row = |line: &str| {
        line.split('|').skip(1).take(3).map(|cell| cell.trim().replace('`', "")).collect()
    };
    let mut documented: Vec<Vec<String>> = rows.map(row).collect();

    let ca = format!("tls: {{ca: '{}'}}", version_1().0);
    let scrape = Ringway::before(&Origin::echo(), &[&ca, "max_in_flight: 1", "relay: on"])
        .admin("GET /metrics")
        .text();
    let lines: Vec<&str> = scrape.lines().collect();
    let family = |pair: &[&str]| {
        let (name, kind) = pair[0].strip_prefix("# TYPE ")?.split_once(' ')?;
        let labels = pair[1].split(['{', ',']).filter_map(|label| Some(label.split_once('=')?.0));
        let labels: Vec<&str> = labels.filter(|&label| label != "le").collect();
        Some(vec![name.to_owned(), kind.to_owned(), labels.join(", ")])
    };
    let mut served: Vec<Vec<String>> = lines.windows(2).filter_map(family).collect();
    documented.sort();
    served.sort();
    assert_eq!(documented, served);
}
