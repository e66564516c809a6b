//! `run`, `check` and `demo` as a user types them.

use std::io::Write;
use std::process::Stdio;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::*;

/// The exit code, standard output and standard error of a command run among `files`.
pub fn run_with(files: &[(&str, &[u8])], arguments: &[&str]) -> (i32, String, String) {
    let folder = TempDir::new().unwrap();
    for (name, contents) in files {
        std::fs::write(folder.path().join(name), contents).unwrap();
    }
    let output = command().args(arguments).current_dir(&folder).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

#[test]
fn check_prints_the_shipped_configs_shares() {
    let (code, out, _) =
        run_with(&[("config.yaml", include_bytes!("../../config.yaml"))], &["check"]);
    assert_eq!(code, 0);
    let shares = out.lines().filter_map(|line| line.strip_suffix('%')?.rsplit(' ').next());
    let shares: Vec<f64> = shares.map(|share| share.parse::<f64>().unwrap().round()).collect();
    assert_eq!(shares, [25.0, 25.0, 50.0], "{out}");
}

#[test]
fn a_bad_config_exits_1_and_bad_usage_exits_2() {
    for subcommand in ["check", "run"] {
        let file = ("my.yaml", &b"upstreams:\n  - {address: a:1, wieght: 2}\n"[..]);
        let expected = "my.yaml:2: upstreams[0].wieght: unknown field; did you mean `weight`?\n";
        assert_eq!(
            run_with(&[file], &[subcommand, "-c", "my.yaml"]),
            (1, String::new(), expected.into())
        );
    }
    let (code, _, error) = run_with(&[], &["run", "--to", "nowhere"]);
    assert!(code == 1 && error.contains("--to: \"nowhere\" has no port"), "{error}");
    assert_eq!(run_with(&[], &["run", "--key", "path"]).0, 2);
}

#[test]
fn an_address_in_use_is_an_error() {
    let proxy = Ringway::before(&Origin::echo(), &[]);
    let taken = proxy.addresses[0].to_string();
    let (code, _, error) =
        run_with(&[], &["run", "--to", "127.0.0.1:1", "--listen", &taken, "--admin", "off"]);
    assert!(code == 1 && error.contains(&taken) && error.contains("in use"), "{error}");
}

#[test]
fn run_works_from_flags_alone() {
    let origins = ["a", "b"].map(Origin::named);
    let names = origins.each_ref().map(|origin| origin.address.to_string());
    let mut run = command();
    run.args(["run", "--to", &names[0], "--to", &names[1], "--key", "header:X-Key"]);
    let proxy = Ringway::spawn(
        TempDir::new().unwrap(),
        run.args(["--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]),
    );
    assert_eq!(proxy.get(&key_for(&[&names[1]], &[&names[0], &names[1]])).text(), "b");
    assert_eq!(proxy.admin("POST /api/reload").status(), 400);
}

#[test]
fn a_closed_pipe_is_no_panic() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut check = command();
    check
        .arg("check")
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .stdout(writer)
        .stderr(Stdio::piped());
    let output = check.output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn the_demos_tour_works_as_printed() {
    let arguments = ["demo", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"];
    let mut proxy = Ringway::spawn(TempDir::new().unwrap(), command().args(arguments));
    wait_for("the tour", || proxy.read("stdout").contains("Ctrl-C"));
    let tour = proxy.read("stdout");
    let owners = || {
        ["alice", "bob", "carol", "ivan"].map(|user| {
            let text = proxy.request("GET /", &[&format!("X-User-Id: {user}")], b"").text();
            text.strip_prefix(&format!("{user} is served by upstream ")).unwrap().trim().to_owned()
        })
    };
    assert_eq!(owners(), ["b", "c", "c", "a"]);

    let victim = tour.split("POST http://").nth(1).unwrap().split('/').next().unwrap();
    let killed = Conn::open(victim.parse().unwrap()).request("POST /kill", &[], b"").unwrap();
    assert_eq!(killed.text(), "upstream b is dead for 30 seconds\n");
    proxy.wait_healthy("b", false);
    assert_eq!(owners(), ["c", "c", "c", "a"]);

    let login = proxy.request("GET /login", &["X-User-Id: carol"], b"");
    let cookies = login.all("set-cookie").into_iter().filter_map(|line| line.split(';').next());
    let cookies: Vec<_> = cookies.collect();
    let (line, path) = tour
        .lines()
        .find_map(|line| line.trim().strip_prefix("echo '")?.split_once("' >> "))
        .unwrap();
    writeln!(std::fs::File::options().append(true).open(path).unwrap(), "{line}").unwrap();
    proxy.wait_healthy("d", true);
    assert_eq!(owners()[2], "d");
    let account = |cookies: &[&str]| {
        let cookie = format!("Cookie: {}", cookies.join("; "));
        proxy.request("GET /account", &["X-User-Id: carol", &cookie], b"").text()
    };
    assert_eq!(account(&cookies), "carol is still logged in on upstream c\n");
    assert_eq!(account(&cookies[..1]), "carol has no session on upstream d\n");
    proxy.signal(Signal::INT);
    assert!(proxy.wait_exit().success());
    assert!(!std::path::Path::new(path).exists());
}

#[test]
fn completions_and_schema_print() {
    let (code, script, _) = run_with(&[], &["completions", "bash"]);
    assert!(code == 0 && script.contains("--log-format"));
    let schema: serde_json::Value = serde_json::from_str(&run_with(&[], &["schema"]).1).unwrap();
    assert_eq!(schema["properties"]["ring"]["properties"]["vnodes"]["type"], "integer");
}

#[test]
fn systemd_is_told_of_readiness_and_the_descriptor_limit_is_raised() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("notify");
    let socket = std::os::unix::net::UnixDatagram::bind(&path).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let script =
        "ulimit -Sn 200; exec \"$0\" run --to 127.0.0.1:1 --listen 127.0.0.1:0 --admin 127.0.0.1:0";
    let mut shell = std::process::Command::new("sh");
    let proxy = Ringway::spawn(
        folder,
        shell.args(["-c", script]).arg(command().get_program()).env("NOTIFY_SOCKET", path),
    );

    let hard = rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum.unwrap();
    assert!(proxy.admin("GET /metrics").text().contains(&format!("\nprocess_max_fds {hard}\n")));
    proxy.signal(Signal::TERM);
    for expected in ["READY=1", "STOPPING=1"] {
        let mut message = [0; 64];
        let length = socket.recv(&mut message).unwrap();
        assert_eq!(message[..length].trim_ascii(), expected.as_bytes());
    }
}

const ONE_UPSTREAM: &str = "upstreams: [127.0.0.1:1]";

fn check(lines: &[&str]) -> (i32, String) {
    let (code, _, messages) =
        run_with(&[("my.yaml", lines.join("\n").as_bytes())], &["check", "my.yaml"]);
    (code, messages)
}

#[test]
fn a_flag_that_a_file_would_override_is_refused() {
    for flag in [
        ["--listen", ":1"],
        ["--admin", "off"],
        ["--key", "path"],
        ["--to", "a:1"],
        ["--config", "b"],
    ] {
        for file in [&["run", "-c", "a"][..], &["run", "a"]] {
            let (code, _, error) = run_with(&[], &[file, &flag].concat());
            assert!(code == 2 && error.contains(flag[0]), "{error}");
        }
    }
}

#[test]
fn a_missing_config_points_to_the_other_ways_in() {
    for arguments in [&["run"][..], &["check"], &["run", "none.yaml"], &["lookup", "k"]] {
        let (code, _, error) = run_with(&[], arguments);
        assert!(code == 1 && error.contains("ringway demo") && error.contains("--to"), "{error}");
    }
}

#[test]
fn a_likely_mistake_gets_the_right_suggestion() {
    for (line, suggestion) in [
        ("key: X-User-Id", "`header:X-User-Id`"),
        ("key: cooke:id", "`cookie`"),
        ("key: ip_hash", "`client_ip`"),
        ("healthcheck: {}", "`health`"),
        ("health_check: {}", "`health`"),
        ("sticky: on", "`sticky_cookie`"),
        ("backends: []", "`upstreams`"),
        ("sticky_cookie: {secret: hunter2}", "`secret_file`"),
    ] {
        let (code, error) = check(&[ONE_UPSTREAM, line]);
        assert!(code == 1 && error.contains(&format!("did you mean {suggestion}")), "{error}");
    }
}

#[test]
fn check_fails_on_an_access_log_that_a_start_refuses_and_makes_no_file() {
    for path in [".", "missing/access.log", "missing/", "my.yaml/access.log"] {
        let config = Ringway::yaml(&[ONE_UPSTREAM, &format!("access_log: {path}")]);
        for subcommand in ["check", "run"] {
            let (code, _, error) =
                run_with(&[("my.yaml", config.as_bytes())], &[subcommand, "my.yaml"]);
            assert!(code == 1 && error.contains("cannot open"), "{subcommand} {path}: {error}");
        }
    }
    let folder = TempDir::new().unwrap();
    let log = folder.path().join("access.log");
    assert_eq!(check(&[ONE_UPSTREAM, &format!("access_log: {log:?}")]), (0, String::new()));
    assert!(!log.exists());
}

#[test]
fn check_fails_on_listeners_that_overlap() {
    for (listen, code) in [
        ("listen: ['0.0.0.0:81', '127.0.0.1:81']", 1),
        ("listen: ['[::1]:81', '[::]:81']", 1),
        ("listen: '0.0.0.0:9180'", 1),
        ("listen: '[::]:9180'", 1),
        ("listen: ['0.0.0.0:81', '[::]:81']", 0),
        ("listen: ['127.0.0.2:9180']", 0),
    ] {
        assert_eq!(check(&[ONE_UPSTREAM, listen]).0, code, "{listen}");
    }
}

#[test]
fn check_fails_on_an_upstream_that_is_its_own_listener() {
    let dns = Dns::start();
    dns.set_addresses("me", ["127.0.0.1".parse().unwrap()]);
    for (listen, upstream, is_loop) in [
        ("127.0.0.1:81", "127.0.0.1:81", true),
        (":81", "127.0.0.9:81", true),
        (":81", "[::1]:81", true),
        ("0.0.0.0:81", "me.pool.example:81", true),
        ("127.0.0.1:81", "127.0.0.2:81", false),
        ("0.0.0.0:81", "[::1]:81", false),
        (":81", "127.0.0.1:9180", false),
    ] {
        let (code, error) =
            check(&[&dns.setting(), &format!("listen: '{listen}'\nupstreams: '{upstream}'")]);
        assert_eq!(
            (code == 1, error.contains("own listener")),
            (is_loop, is_loop),
            "{upstream}: {error}"
        );
    }
}

#[test]
fn the_log_names_the_version_file_and_key_first_and_tells_of_new_keys_and_drains() {
    let origins = ["a", "b"].map(Origin::named);
    let proxy = Ringway::start(&["key: [path, uri]", &listed(&origins)]);
    let first: serde_json::Value =
        serde_json::from_str(proxy.read("stderr").lines().next().unwrap()).unwrap();
    let expected =
        [env!("CARGO_PKG_VERSION"), &proxy.path("config.yaml").to_string_lossy(), "path, else uri"]
            .map(String::from);
    assert_eq!(["version", "file", "key"].map(|field| first[field].as_str().unwrap()), expected);

    proxy.reload(&["key: [path, uri]", &listed_draining(&origins, "b")]);
    assert_eq!(proxy.logged("ring changed")[0]["upstreams"], "b is draining");
    assert_eq!(proxy.logged("upstream is draining")[0]["upstream"], "b");
    assert!(proxy.logged("any key may move").is_empty());
    proxy.reload(&[KEY, &listed(&origins)]);
    assert_eq!(proxy.logged("any key may move, because `key` changes").len(), 1);
}

#[cfg(target_os = "linux")]
#[test]
fn an_abstract_notify_socket_is_told() {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixDatagram};

    let name = format!("ringway-test-{}", std::process::id());
    let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut run = command();
    run.args(["run", "--to", "127.0.0.1:1", "--listen", "127.0.0.1:0", "--admin", "off"]);
    let _proxy =
        Ringway::spawn(TempDir::new().unwrap(), run.env("NOTIFY_SOCKET", format!("@{name}")));
    let mut message = [0; 100];
    let length = manager.recv(&mut message).unwrap();
    assert_eq!(&message[..length], b"READY=1\n");
}
