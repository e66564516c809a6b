//! The index gives what trying every route in turn would, and tries few.

use http::Request;
use proptest::prelude::*;
use proptest::sample::select;

use super::conditions::Subject;
use crate::config::Config;
use crate::segments::Segments;
use crate::testing::seeded;

fn load(routes: impl Iterator<Item = String>) -> Config {
    let routes: String = routes.map(|it| format!("- {{{it} pool: default}}\n")).collect();
    Config::from_yaml(&format!("upstreams: [a:1]\nroutes:\n{routes}")).unwrap()
}

fn route() -> impl Strategy<Value = String> {
    let parts = [
        &["", "host: a.test,", "host: '*.test',", "host: '*.a.test',", "host: [test, '*.a.test'],"]
            [..],
        &["", "prefix: /a,", "prefix: /a/b,", "prefix: /b,", "path: /a,", "path: /a/,", "path: /,"],
        &["", "", "port: 1,", "port: [1, 2],"],
        &["", "", "method: GET,", "method: [put, DELETE],"],
        &["", "", "header: {x: 1},", "header: {x: [1, 2], y: '*'},", "header: {y: 1},"],
    ];
    parts.map(select).prop_map(|parts| parts.concat())
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_route_is_warned_of_just_if_an_earlier_one_covers_it(routes in prop::collection::vec(route(), 1..25)) {
        let config = load(routes.into_iter());
        let listed = config.routes.listed();
        let is_covered = |&at: &usize| listed[..at].iter().any(|it| it.conditions.cover(&listed[at].conditions));
        let warnings = config.warnings.iter().filter(|it| it.contains("never used"));
        prop_assert_eq!(warnings.count(), (0..listed.len()).filter(is_covered).count());
    }

    #[test]
    fn the_first_that_matches_is_found(
        routes in prop::collection::vec(route(), 1..25),
        requests in prop::collection::vec((
            select(&["a.test", "B.a.test.", "test", "b.test:1"][..]),
            select(&["/", "/a", "/a/", "/a/b/c", "//b", "/c"][..]),
            prop::option::of(1..4u16),
            select(&["GET", "PUT", "delete", "POST"][..]),
            prop::collection::vec((select(&["x", "y"][..]), select(&["1", "2", "3"][..])), 0..3),
        ), 30),
    ) {
        let routes = load(routes.into_iter()).routes;
        for (host, path, port, method, lines) in requests {
            let request = Request::builder().method(method).uri(path).header("host", host);
            let request = lines.into_iter().fold(request, |it, (name, value)| it.header(name, value));
            let head = &request.body(()).unwrap().into_parts().0;
            let hostname = &crate::headers::hostname(&head.headers);
            let subject = Subject { head, port, hostname, path: Segments::of(path.as_bytes()) };
            let (listed, found) = (routes.listed(), routes.find(head, port).unwrap());
            let expected = listed.iter().position(|route| route.conditions.allow(&subject));
            prop_assert_eq!(listed.iter().position(|route| std::ptr::eq(route, found)), expected);
            // A route that is warned of as covered is indeed never the first.
            let earlier = expected.map_or(&[][..], |first| &listed[..first]);
            prop_assert!(!earlier.iter().any(|route| route.conditions.cover(&found.conditions)));
        }
    }
}

#[test]
fn a_lookup_tries_as_few_of_two_thousand_routes_as_of_twenty() {
    for shape in [
        "host: hN.test,",
        "host: '*.N.test',",
        "prefix: /api/N,",
        "path: /api/N,",
        "port: N,",
        "method: GET, header: {x-same: 1, x-tenant: N},",
        "prefix: /api, port: 7, header: {x-N: '*'},",
    ] {
        let tried = [20, 2000].map(|count| {
            let routes = load((1..=count).map(|n| shape.replace('N', &n.to_string()))).routes;
            let (path, last) = (format!("/api/{count}"), count.to_string());
            let request = Request::get(&path).header("x-same", 1).header("x-tenant", &last);
            let head = &request.header(format!("x-{last}"), 1).body(()).unwrap().into_parts().0;
            let host = if shape.contains('*') {
                format!("a.{last}.test")
            } else {
                format!("h{last}.test")
            };
            let port = Some(if shape.contains("port: N") { count } else { 7 });
            let path = Segments::of(path.as_bytes());
            let subject = Subject { head, port, hostname: host.as_bytes(), path };
            assert!(routes.listed().last().unwrap().conditions.allow(&subject), "{shape}");
            routes.candidates(&subject)
        });
        assert!(tried[0] == tried[1] && (1..=3).contains(&tried[1]), "{shape} {tried:?}");
    }
}
