//! What a config file means, and what is said when it is wrong.

mod manual;

use super::*;

const UPSTREAMS: &str = "upstreams: [127.0.0.1:9001]";

#[track_caller]
fn load(lines: &str) -> Config {
    Config::from_yaml(&format!("{lines}\n{UPSTREAMS}")).unwrap()
}

#[track_caller]
fn assert_refused(yaml: &str, expected: &str) {
    let error = Config::from_yaml(yaml).unwrap_err().to_string();
    assert!(error.contains(expected), "for {yaml:?}:\n{error}\nlacks {expected:?}");
}

#[test]
fn listen_addresses() {
    for (given, meant) in [
        ("8080", ":8080"),
        (":8080", ":8080"),
        ("localhost:1", "127.0.0.1:1"),
        ("'[::1]:1'", "[::1]:1"),
    ] {
        assert_eq!(
            load(&format!("listen: {given}")).process.listeners[0].address.to_string(),
            meant
        );
    }
}

#[test]
fn a_name_is_the_address_or_the_text_as_written() {
    let yaml = "upstreams: [Cache:1, 'http://web', 'http://web:80/', '[::1]:2', {name: 1.10, address: a:1}, {name: 0x10, address: a:1}]";
    let pool = &Config::from_yaml(yaml).unwrap().pools[0];
    let names: Vec<&str> = pool.upstreams.iter().map(|upstream| &*upstream.name).collect();
    assert_eq!(names, ["Cache:1", "web", "web:80", "[::1]:2", "1.10", "0x10"]);
}

#[test]
fn a_host_may_still_be_called_unix() {
    let yaml = "upstreams: ['unix:80', 'http://unix:81/', 'unix:82.sock', 'unix:///a b']";
    let pool = &Config::from_yaml(yaml).unwrap().pools[0];
    let sockets = pool.upstreams.iter().map(|upstream| upstream.address.is_unix_socket());
    assert_eq!(sockets.collect::<Vec<_>>(), [false, false, true, true]);
}

#[test]
fn a_probes_header_may_be_any_text() {
    let config = load("health: {path: /, headers: {X-City: Zürich}}");
    assert_eq!(
        config.pools[0].health.as_ref().unwrap().headers["x-city"].as_bytes(),
        "Zürich".as_bytes()
    );
}

#[test]
fn mistakes_name_the_place_and_the_remedy() {
    for (yaml, expected) in [
        ("\n\nhelth: off", "config:3: helth: unknown field; did you mean `health`?"),
        (
            "timeouts:\n  connect: 2",
            "config:2: timeouts.connect: \"2\" has no unit; write 2s or 2ms",
        ),
        ("timeouts: {idle: 0s}", "should be at least 1ms"),
        ("timeouts: {idle: 99999y}", "the limit is 400d"),
        ("timeouts: 5s", "expected `name: value` pairs, of: connect"),
        ("key: a\nkey: b", "config:2: key: is given twice"),
        ("key: heder:X", "did you mean `header`?"),
        ("key: header", "write it like header:X-User-Id"),
        ("key: 'header:a b'", "not a valid header name"),
        ("key: path_segment:0", "from 1 to"),
        ("key: path_regex:/a", "captures nothing"),
        ("key: 'template:{hots}'", "did you mean `host`?"),
        ("key: header: X", "with no space"),
        ("ring: {probes: 0}", "from 1 to 1024"),
        ("health: {status: 200}", "add `path`"),
        ("workers: 0", "or write auto"),
        ("listen: [':80', ':80']", "used twice"),
        ("health:\n\tfall: 1", "indented with a tab"),
        (
            "upstreams:\n- a:1\n- a:1",
            "config:3: upstreams[1]: the name \"a:1\" is already used on line 2",
        ),
        ("upstreams:\n- [::1]:80", "IPv6 address in quotes"),
        ("upstreams: ['http://a/api']", "has a path"),
        ("upstreams: [a:0]", "port from 1 to 65535"),
        ("upstreams: [10.0.0.256:1]", "no valid IP address"),
        ("upstreams: [{name: a}]", "`address` is missing"),
        ("upstreams: [{address: a:1, weight: -1}]", "from 0 up"),
        ("upstreams: [{address: a:1, weight: .nan}]", "should be a number"),
        ("upstreams: [{address: a:1, weight: 1000000000}]", "divide them all"),
        ("upstreams: [{address: a:1, name: \"a\\nb\"}]", "no control characters"),
        ("upstreams: []", "at least one upstream"),
        ("key: path", "there are no upstreams"),
        (
            "upstreams: [a:1]\nrelay: on\nsticky_cookie: on",
            "config:3: sticky_cookie: `sticky_cookie` cannot be used with",
        ),
        (
            "upstreams: [a:1]\nrelay: on\nbounded_load: on",
            "a read may spill only to an upstream that has a copy",
        ),
        ("replicate: {copies: 2, min_copies: 3}", "cannot be more than `copies`"),
        ("replicate: {methods: [get]}", "a method that writes"),
        (
            "routes: [{prefix: /, pool: defualt}]",
            "routes[0].pool: \"defualt\" is not a pool; did you mean `default`?",
        ),
        ("ring: {scheme: nginx, vnodes: 100}", "ring.vnodes: the nginx scheme has no such setting"),
        ("ring: {min_size: 100}", "the ringway scheme has no such setting"),
        ("ring: {scheme: nginx}\nupstreams: [{address: a:1, weight: 0.5}]", "only whole weights"),
        ("ring: {scheme: caddy}\nupstreams: [{address: a:1, weight: 2}]", "no weights but 0 and 1"),
        (
            "ring: {scheme: haproxy}\nupstreams: [{address: a:1, id: 1}, {address: b:1, id: 1}]",
            "id 1 is used twice",
        ),
        ("ring: {scheme: haproxy}\nupstreams: [{dns: a:1}]", "which DNS cannot give"),
        ("upstreams: [{address: a:1, id: 1}]", "has no meaning outside"),
        (
            "# x\nlisten:\u{a0}:80\nkey: path",
            "config:2: not valid YAML: this line has a no-break space",
        ),
        ("```yaml\nkey: path\n```", "remove the Markdown fence"),
        ("slow_start: 18446744073709551615s 1000ms", "the limit is 400d"),
        ("key: cookie:a,path", "as a list"),
        ("upstreams: a:1, b:1", "write several as a list"),
        ("upstreams:\n- a:1\n  weight: 2", "starts `- address:"),
        ("listen: [:8080, :8081]", "starts with a colon in quotes"),
        ("listen: :9180", "used twice"),
        ("host: upsteam", "should be preserve, upstream"),
        ("host: off", "should be preserve, upstream"),
        ("access_log: stderr", "should be stdout or a path"),
        ("relay: {status: 2xx}", "which a 2xx is not"),
        ("sticky_cookie: {secret_file: /dev/null}", "not a regular file"),
        ("key: [none, path]", "key[0]: `none` ends the search for a key, so it goes last"),
        ("key: template:{none}", "has `none` as a part"),
        ("key: json:user", "needs a JSON Pointer, as in json:/user/id"),
        ("key: json:/a~b", "write `~0` for it"),
        ("session: socketio", "did you mean `socket.io`?"),
        ("session: on", "expected one of: socket.io, signalr, mcp, tus"),
        ("session: {issued: json:id}", "needs an `app`, or both `issued` and `returned`"),
        ("session: {issued: cookie:id, returned: path}", "use `sticky_cookie`"),
        ("session: {issued: header:Content-Length, returned: path}", "cannot carry a tag"),
        ("session: {app: tus, secret_file: []}", "needs 1 to 8 files"),
        ("session: mcp\nrelay: on", "`session` cannot be used with"),
        ("hold_keys: on\nreplicate: on", "`hold_keys` cannot be used with"),
        ("sticky_cookie: {domain: 'a.test; Secure'}", "should be a name such as example.com"),
        ("sticky_cookie: {path: '/a;b'}", "should be a path such as /app"),
        ("sticky_cookie: {name: __Host-a, path: /a}", "browsers refuse"),
        ("sticky_cookie: {ttl: sesion}", "or write session"),
        ("upstreams: [/run/a.sock]", "write it like unix:/run/app.sock"),
        ("upstreams: [unix//run/a.sock]", "write it like unix:/run/app.sock"),
        ("upstreams: ['http://unix:/run/a.sock:/']", "write it like unix:/run/app.sock"),
        ("upstreams: ['unix:']", "write it like unix:/run/app.sock"),
        ("upstreams: [{dns: 'unix:/a'}]", "is a socket; give it as `address`"),
        (&format!("listen: unix:/{}", "a".repeat(107)), "a path of 108 bytes"),
        ("listen: ['unix:a', 'unix:a']", "used twice"),
        ("listen: {address: 'unix:a', mode: rw}", "in octal, such as 0660"),
        ("listen: {address: 'unix:a', mode: 888}", "in octal, such as 0660"),
        ("listen: {address: ':1', mode: 0660}", "applies only to a Unix socket"),
        ("listen: {address: ':1', proxy_protocol: true}", "needs `trusted_proxies`"),
        ("listen: {address: 'unix:a', proxy_protocol: true}", "needs 127.0.0.1"),
        ("headers: {set: {A: b}}", "expected one of: request, response"),
        ("headers: {request: {delete: A}}", "did you mean `remove`?"),
        (
            "headers: {request: {set: {A: {client_ip}}}}",
            "put quotes round one that starts with `{`",
        ),
        ("headers: {request: {set: {A: '{clientip}'}}}", "did you mean `client_ip`?"),
        ("headers: {request: {set: {A: '{json:/a}'}}}", "is in the body"),
        ("headers: {request: {set: {A: '{uri'}}}", "has a `{` with no `}`"),
        ("headers: {request: {set: {A: \"a\\r\\nB: {uri}\"}}}", "cannot hold a line break"),
        ("headers: {request: {set: {'A B': c}}}", "is not a valid header name"),
        ("headers: {request: {set: {Upgrade: a}}}", "WebSocket and keep-alive need no rule"),
        ("headers: {response: {remove: Content-Length}}", "the connection or the framing"),
        ("headers: {request: {add: {Host: a}}}", "exactly one Host"),
        (
            &format!("headers: {{response: {{add: {{A: [{}]}}}}}}", "a,".repeat(101)),
            "at most 100 rules",
        ),
        ("routes: [{prefix: /a}]", "`pool` is missing; or give `redirect` or `respond`"),
        ("routes: [{pool: default, respond: 200}]", "give only one of"),
        ("routes: [{pool: default, strip_prefix: true}]", "needs a `prefix`"),
        ("routes: [{pool: default, path: /a, prefix: /a}]", "only one of `path` and `prefix`"),
        ("routes: [{pool: default, port: []}]", "needs 1 to 100 values"),
        ("routes: [{pool: default, method: GET POST}]", "should be a method"),
        ("routes: [{redirect: example.com}]", "should be a URL or a path"),
        ("routes: [{redirect: 'https://{uri}'}]", "should be a URL or a path"),
        ("routes: [{redirect: '{query:next}'}]", "should be a URL or a path"),
        ("routes: [{redirect: 'https://a.test{query:p}'}]", "would let a client choose the host"),
        ("routes: [{redirect: '//{header:X}/'}]", "would let a client choose the host"),
        ("routes: [{redirect: {to: /, status: 200}}]", "should be 301, 302"),
        ("routes: [{redirect: '/{upstream}'}]", "sends the request to none"),
        ("routes: [{respond: 101}]", "from 200 to 599"),
        ("routes: [{respond: {status: 204, body: a}}]", "has no body"),
        ("routes: [{respond: {body: 'p{color:red}'}}]", "write `{{` for a brace"),
        ("routes: [{respond: 444}]", "nginx's way to close"),
        ("routes: [{redirect: 301 /a}]", "write {to: URL, status: 301}"),
        ("routes: [{redirect: '/a?{query}'}]", "{uri} has the whole query"),
        ("headers: {response: {remove: X-Debug-*}}", "takes no wildcard"),
        ("upstreams: [a:1 backup]", "as in {address: a:80, backup: true}"),
        ("key: least_conn", "did you mean `none`"),
        ("retry_on: [200]", "from 400 to 599"),
        ("retry_on: timeout", "timeouts are always retried"),
        ("max_in_flight: 0", "or write off"),
        ("upstreams: [{address: a:1, max_conns: 1}]", "did you mean `max_in_flight`?"),
        ("queue: 100", "of: size, timeout"),
        (
            "upstreams: [a:1, {address: b:1, backup: true}]\nrelay: on",
            "a backup has none of the data",
        ),
        ("ring: {scheme: nginx_ip_hash}\nupstreams: [{dns: a:1}]", "which DNS cannot give"),
        ("# nothing", "the file is empty"),
    ] {
        assert_refused(yaml, expected);
    }
}

#[test]
fn all_mistakes_are_reported_at_once_in_file_order() {
    let error = Config::from_yaml("upstreams: [a]\nworkers: x\nfoo: 1").unwrap_err();
    let places: Vec<_> =
        error.problems.iter().map(|problem| (problem.line, &*problem.field)).collect();
    assert_eq!(places, [(Some(1), "upstreams[0]"), (Some(2), "workers"), (Some(3), "foo")]);
}

/// Everything that a config decides, as text.
fn meaning(bytes: &[u8]) -> String {
    let config = Config::parse(bytes, "config", None, &mut Files::default()).unwrap();
    let process =
        ProcessConfig { listen_is_default: false, ..ProcessConfig::clone(&config.process) };
    format!("{process:?} {:?}", config.pools)
}

#[test]
fn a_file_as_people_save_it_means_the_same_as_a_clean_one() {
    let clean = "# café\nkey: [header:x-id]\nhealth: off\nprotocol: http2\ntimeouts: {idle: 90s}\n\
                 client: {max_header_bytes: 65536}\nupstreams:\n- {address: a:80, weight: 2}\n";
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    let marked = format!("\u{feff}{clean}");
    let mut variants = vec![
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        [b"# caf\xe9 \x93quoted\x94\n", clean.as_bytes()].concat(),
        format!("---\n{clean}...\n").into_bytes(),
        format!("{clean}ring:\npools:\nroutes:\neject: {{}}\n").into_bytes(),
        format!("x-w: &w {{weight: 2, address: z:1}}\n{}", clean.replace("weight: 2", "<<: *w"))
            .into_bytes(),
    ];
    for (tidy, typed) in [
        ("\n", "\r\n"),
        ("weight: 2", "weight: '2.0'"),
        ("a:80", "'HTTP://a:80/'"),
        ("[header:x-id]", "\n- header: X-ID"),
        ("[header:x-id]", "'Header: X-Id'"),
        ("health: off", "Health: No"),
        ("health: off", "health: false"),
        ("http2", "HTTP2"),
        ("90s", "1m30s"),
        ("90s", "1.5M"),
        ("65536", "64k"),
        ("65536", "64 KiB"),
    ] {
        variants.push(clean.replace(tidy, typed).into_bytes());
    }
    for variant in variants {
        assert_eq!(
            meaning(&variant),
            meaning(clean.as_bytes()),
            "{}",
            String::from_utf8_lossy(&variant)
        );
    }
}

#[test]
fn a_legacy_code_page_in_a_value_is_refused() {
    let error = Config::parse(
        b"upstreams:\n- {name: caf\xe9, address: a:1}",
        "f",
        None,
        &mut Files::default(),
    );
    assert!(error.unwrap_err().to_string().ends_with("is not valid UTF-8; save the file as UTF-8"));
}

#[test]
fn a_file_cannot_take_unbounded_time_or_memory() {
    let mut laughs = "x-0: &a0 [a, a, a, a, a, a, a, a, a, a]\n".to_owned();
    for level in 1..12 {
        laughs += &format!(
            "x-{level}: &a{level} [{}]\n",
            vec![format!("*a{}", level - 1); 10].join(", ")
        );
    }
    assert_refused(&laughs, "aliases");
    assert_refused(
        &format!("x-a: &a {}\nx-b: [{}]", "a".repeat(1 << 20), "*a,".repeat(99)),
        "aliases",
    );
    assert_refused("x-a: &a [*a]", "nested more than");
    assert_refused(&"[".repeat(1 << 20), "nest too deeply");
    assert_refused(&format!("{}a", "- ".repeat(100)), "nested more than 32 levels");
    assert_refused(&format!("upstreams: [{}]", "a:1,".repeat(50_001)), "the limit is 50000");
    let heavy = "{upstreams: [{address: a:1, weight: 40000}]}";
    assert_refused(&format!("pools: {{a: {heavy}, b: {heavy}}}"), "taken together");
    let pools: String =
        (0..300).map(|pool| format!("  p{pool}: {{key: 'path_regex:(.)'}}\n")).collect();
    assert!(
        Config::from_yaml(&format!("pools:\n{pools}"))
            .unwrap_err()
            .problems
            .iter()
            .any(|problem| problem.message.contains("regexes"))
    );
    assert!(Config::load("/dev/zero").unwrap_err().to_string().contains("larger than 8 MiB"));
}

#[test]
fn large_pools_and_weights_load() {
    for (count, weight) in [(10_000, 1), (200, 100)] {
        let entries: String = (1..=count)
            .map(|port| format!("- {{address: a:{port}, weight: {weight}}}\n"))
            .collect();
        assert_eq!(
            Config::from_yaml(&format!("upstreams:\n{entries}")).unwrap().pools[0].upstreams.len(),
            count
        );
    }
}

#[test]
fn what_is_legal_but_probably_wrong_is_warned_of() {
    for (yaml, expected) in [
        ("upstreams: [{address: a:1, drain: true}]", "requests will get 503"),
        ("upstreams: [a:1, b:1]\nreplicate: {methods: [PUT, DELTE]}", "DELETE is not among them"),
        ("upstreams: [a:1, {name: b, address: a:1}]\nreplicate: on", "the same address"),
        (
            "upstreams: [a:1]\nroutes: [{prefix: /a, pool: default}, {host: h, prefix: /a/b, pool: default}]",
            "is never used",
        ),
        ("upstreams: [a:1]\npools: {other: {upstreams: [a:1]}}", "no route leads"),
        ("upstreams: [a:1]\ntls: {verify: false}", "has no effect"),
        ("upstreams: [a:1]\nring: {scheme: haproxy}", "give each an `id`"),
        ("upstreams: [a:1]\nkey: [cookie:connect.sid, client_ip]", "with `sticky_cookie: on`"),
        ("upstreams: [a:1]\nkey: template:{host}{cookie:JSESSIONID}", "an id that servers issue"),
        ("upstreams: [a:1]\nkey: query:sid\nhold_keys: on", "with `session: socket.io`"),
        ("upstreams: [a:1]\nkey: cookie:PHPSESSID\nsession: tus", "with `sticky_cookie: on`"),
        ("upstreams: [a:1]\nkey: header:Mcp-Session-Id", "with `session: mcp`"),
        ("upstreams: [a:1]\nsticky_cookie: on", "add `key: none`"),
        ("pools: {default: {upstreams: [a:1], session: tus}}", "add `key: none`"),
        ("upstreams: [a:1]\nkey: [client_ip, chat]", "`chat` is never used, because `client_ip`"),
        ("upstreams: [a:1]\nkey: [header:a, header:A]", "it is already in the list"),
        ("upstreams: [a:1]\nheaders: {request: {set: {A: $remote_addr}}}", "is `{client_ip}`"),
        (
            "upstreams: [a:1]\nlisten: 8080\nroutes: {port: 80, respond: 200}",
            "no listener has the port 80",
        ),
        (
            "upstreams: [a:1]\nroutes: [{method: [GET, PUT], respond: 200}, {method: GET, respond: 200}]",
            "is never used",
        ),
        ("upstreams: [a:1]\nroutes: {header: {A: '*bot*'}, respond: 403}", "is compared exactly"),
        ("upstreams: [a:1]\nqueue: {size: 5}", "has no effect without `max_in_flight`"),
        ("upstreams: [a:1]\nkey: none\nsession: signalr", "holds a long poll for 90 s"),
        ("upstreams: [a:1]\nretry_on: 503\nretries: 0", "while `retries` is 0"),
        ("upstreams: [{address: a:1, backup: true}]", "every upstream is a `backup`"),
        ("upstreams: ['unix:/a']\nhealth: {port: 1}", "does not apply to a Unix socket"),
        ("upstreams: [a:1]\nring: {scheme: nginx_ip_hash}\nkey: path", "keys that are addresses"),
        ("upstreams: [a:1]\nkey: none\nhold_keys: on", "has no effect with `key: none`"),
    ] {
        let warnings = Config::from_yaml(yaml).unwrap().warnings;
        assert!(matches!(&warnings[..], [only] if only.contains(expected)), "{warnings:?}");
    }
}

#[test]
fn the_cures_for_those_traps_are_not_warned_of() {
    for lines in [
        "key: cookie:PHPSESSID\nsticky_cookie: on",
        "key: [query:sid, none]\nsession: socket.io",
        "key: client_ip\nsticky_cookie: on",
        "key: none\npools: {other: {upstreams: [a:1], sticky_cookie: on}}\nroutes: [{prefix: /a, pool: other}]",
    ] {
        assert_eq!(load(lines).warnings, [""; 0], "{lines}");
    }
    assert_eq!(Config::from_yaml(include_str!("../../config.yaml")).unwrap().warnings, [""; 0]);
}

#[test]
fn a_pool_can_change_the_session_that_it_inherits() {
    let config = load(
        "session: {app: mcp, returned: query:s}\npools:\n  a: {upstreams: [a:1], session: {app: tus}}\n  \
         b: {upstreams: [a:1], session: {issued: json:id}}\n  c: {upstreams: [a:1], session: off}",
    );
    let shown =
        |pool: &Arc<PoolConfig>| pool.session.as_ref().map(|it| format!("{it} {:?}", it.returned));
    let sessions: Vec<_> = config.pools.iter().map(shown).collect();
    let expected =
        [Some(r#"mcp [Query("s")]"#), Some("tus [Path]"), Some(r#"json:/id [Query("s")]"#), None];
    assert_eq!(sessions, expected.map(|it| it.map(String::from)));
}

#[test]
fn a_stateful_pool_that_cannot_be_safe_is_refused_if_new_and_otherwise_warned_of() {
    let settled = "relay: on\nreplicate: {settle: 1s}";
    assert_refused("upstreams: [a:1, b:1]\nreplicate: {settle: 1s}", "`settle` needs `relay`");
    for upstreams in ["localhost:1, 127.0.0.1:1", "{name: x, address: a:1}, a:1", "{dns: a:1}"] {
        assert_refused(
            &format!("{settled}\nupstreams: [{upstreams}]"),
            "no two upstreams may be one server",
        );
    }
    let warnings = |yaml: &str| {
        let config = Config::from_yaml(yaml).unwrap();
        config.warnings.iter().map(ToString::to_string).collect::<String>()
    };
    assert_eq!(warnings(&format!("{settled}\nslow_start: 1m\nupstreams: [a:1, b:1]")), "");
    for (yaml, expected) in [
        ("relay: on\nupstreams: [{dns: a:1}]", "one that moves counts as new"),
        ("replicate: on\nupstreams: [{srv: _a._tcp.b}]", "without `relay`"),
        (
            "replicate: on\nupstreams: [{name: x, address: a:1}, a:1]",
            "two copies can be on one server",
        ),
        ("relay: on\nslow_start: 1m\nupstreams: [a:1]", "no effect with one copy"),
        ("relay: on\nring: {scheme: envoy}\nupstreams: [a:1]", "can put an old copy first"),
        ("relay: {status: [404, 503]}\nupstreams: [a:1]", "would count as a miss"),
        ("bounded_load:\nupstreams: [a:1]", "is empty, and stays off"),
        ("replicate:\nhold_keys: on\nupstreams: [a:1]", "is empty, and stays off"),
    ] {
        assert!(warnings(yaml).contains(expected), "for {yaml:?}: {}", warnings(yaml));
    }
}

#[test]
fn too_many_pools_is_one_error() {
    let pools: String = (0..=1000).map(|n| format!("  p{n}: {{{UPSTREAMS}}}\n")).collect();
    let error = Config::from_yaml(&format!("routes: {{pool: p0}}\npools:\n{pools}")).unwrap_err();
    assert_eq!(error.to_string(), "config:1003: pools.p1000: there can be at most 1000 pools");
}
