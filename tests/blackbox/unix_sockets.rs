//! Unix sockets, as listeners and as upstreams.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use rustix::process::Signal;
use socket2::{Domain, SockAddr, Socket, Type};
use tempfile::TempDir;

use crate::support::*;

const LISTEN: &str = "listen: unix:s.sock";

fn connect(path: impl AsRef<Path>) -> Conn {
    Conn::over(UnixStream::connect(path).unwrap())
}

fn upstream(path: &Path) -> String {
    format!("upstreams: [{{name: a, address: 'unix:{}'}}]", path.display())
}

#[test]
fn bodies_and_tunnels_cross_a_socket_whole_in_both_protocols() {
    let origin = Origin::new("a", |head, conn| {
        if head.header("upgrade").is_some() {
            conn.send("HTTP/1.1 101 Ok\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\n")?;
            let heard = conn.exactly(500_000)?;
            return conn.send(heard);
        }
        let body = conn.body(head)?.body;
        conn.respond(200, &[], body)
    });
    let back = Ringway::before(&origin, &[LISTEN]);
    for protocol in ["protocol: http1", "protocol: http2"] {
        let front = Ringway::start(&[protocol, "host: upstream", &upstream(&back.path("s.sock"))]);
        let mut conn = front.connect();
        for length in [1, 5000, 3 << 20] {
            assert!(conn.request("PUT /", &[], &noise(length)).unwrap().body == noise(length));
        }
        let seen = origin.last();
        assert_eq!(
            (seen.header("host"), seen.header("x-forwarded-for")),
            (Some("localhost"), Some("127.0.0.1"))
        );
        let opened = conn.request("GET /", &["Connection: upgrade", "Upgrade: echo"], b"").unwrap();
        assert_eq!(opened.status(), 101);
        conn.send(noise(500_000)).unwrap();
        assert!(conn.exactly(500_000).unwrap() == noise(500_000));
    }
}

#[test]
fn an_early_response_survives_the_upstreams_close() {
    let folder = TempDir::new().unwrap();
    let listener = UnixListener::bind(folder.path().join("s")).unwrap();
    let proxy = Ringway::start(&["health: off", &upstream(&folder.path().join("s"))]);
    std::thread::spawn(move || {
        for stream in listener.incoming().take(20) {
            let mut conn = Conn::over(stream.unwrap());
            conn.head().unwrap();
            conn.respond(413, &["Connection: close"], "no").unwrap();
        }
    });
    for _ in 0..20 {
        assert_eq!(proxy.request("POST /", &[], &noise(1 << 20)).text(), "no");
    }
}

#[test]
fn probes_follow_a_socket_that_comes_and_goes() {
    let origin = Origin::named("a");
    for probes in [FAST_PROBES, "health: {path: /up, interval: 50ms, timeout: 5s}"] {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("s.sock");
        let front = Ringway::start(&[probes, &upstream(&path)]);
        front.wait_states(&["a down"]);
        let status = &front.admin_json("/api/pools")["pools"][0]["upstreams"][0];
        assert!(
            status["last_failure"]["reason"].as_str().unwrap().contains("No such file"),
            "{status}"
        );
        let back = Ringway::start_in(folder, &[LISTEN, &listed([&origin])]);
        front.wait_states(&["a up"]);
        assert_eq!(front.get("k").text(), "a");
        back.signal(Signal::KILL);
        front.wait_states(&["a down"]);
    }
}

#[test]
fn a_full_listen_queue_is_waited_for() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("s");
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
    socket.bind(&SockAddr::unix(&path).unwrap()).unwrap();
    socket.listen(0).unwrap();
    let proxy = Ringway::start(&["health: off", "timeouts: {connect: 30s}", &upstream(&path)]);
    let mut conns: Vec<_> = (0..5).map(|_| proxy.connect()).collect();
    conns.iter_mut().for_each(|conn| conn.send_request("POST /", &[], b"").unwrap());
    proxy.wait_metric("upstream_in_flight", &[], 5.0);
    for _ in 0..5 {
        let mut conn = Conn::over(socket.accept().unwrap().0);
        conn.head().unwrap();
        conn.respond(200, &["Connection: close"], "").unwrap();
    }
    assert!(conns.iter_mut().all(|conn| conn.response().unwrap().status() == 200));
}

#[test]
fn a_listeners_file_has_its_mode_replaces_a_dead_one_and_goes_at_the_end() {
    let (origin, folder) = (Origin::named("a"), TempDir::new().unwrap());
    let path = folder.path().join("s.sock");
    drop(UnixListener::bind(&path).unwrap());
    let upstreams = listed([&origin]);
    let mut proxy =
        Ringway::start_in(folder, &["listen: {address: 'unix:s.sock', mode: 0600}", &upstreams]);
    let mode = || fs::metadata(&path).unwrap().permissions().mode() & 0o777;
    let mut open = connect(&path);
    assert_eq!((&*open.get("k").text(), mode()), ("a", 0o600));

    proxy.reload(&["listen: {address: 'unix:./s.sock', mode: '666'}", &upstreams]);
    assert_eq!((open.get("k").header("connection"), mode()), (None, 0o666));
    fs::remove_file(&path).unwrap();
    proxy.reload(&[LISTEN, "admin: unix:admin.sock", &upstreams]);
    assert_eq!(connect(&path).get("k").text(), "a");
    assert_eq!(
        connect(proxy.path("admin.sock")).request("GET /readyz", &[], b"").unwrap().status(),
        200
    );

    proxy.signal(Signal::TERM);
    assert!(proxy.wait_exit().success() && !path.exists() && !proxy.path("admin.sock").exists());
}

#[test]
fn a_path_that_is_taken_is_left_alone() {
    let origin = Origin::named("a");
    let first = Ringway::before(&origin, &[LISTEN]);
    for (name, why, check_fails) in [
        ("s.sock", "already in use", false),
        ("config.yaml", "a file that is no socket is there", true),
        ("none/s.sock", "there is no folder", true),
    ] {
        let config = first.path("second.yaml");
        fs::write(&config, Ringway::yaml(&[&format!("listen: unix:{name}"), &listed([&origin])]))
            .unwrap();
        let run = |verb| command().arg(verb).arg(&config).output().unwrap();
        let error = String::from_utf8(run("run").stderr).unwrap();
        assert!(error.contains("cannot listen on unix:") && error.contains(why), "{error}");
        assert_eq!(!run("check").status.success(), check_fails);
    }
    assert_eq!(connect(first.path("s.sock")).get("k").text(), "a");
    assert!(first.read("config.yaml").contains(LISTEN));
}

#[test]
fn two_paths_to_one_file_are_not_two_listeners() {
    let folder = TempDir::new().unwrap();
    std::os::unix::fs::symlink(".", folder.path().join("link")).unwrap();
    let config = folder.path().join("config.yaml");
    fs::write(&config, "listen: unix:s.sock\nadmin: unix:link/s.sock\nupstreams: 127.0.0.1:1")
        .unwrap();
    let error =
        String::from_utf8(command().arg("run").arg(config).output().unwrap().stderr).unwrap();
    assert!(error.contains("has that very file"), "{error}");
}
