//! Listeners that open and close at a reload, and those that are passed in.

use std::fs;
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::OwnedFd;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::*;

fn last_opened(proxy: &Ringway) -> SocketAddr {
    proxy.logged("listener opened").pop().unwrap()["address"].as_str().unwrap().parse().unwrap()
}

/// A new connection for every request.
fn connecting(address: SocketAddr) -> Load {
    Load::start(address, move |_, _, key| assert_eq!(Conn::open(address).get(key).status(), 200))
}

#[test]
fn a_reload_opens_one_and_closes_another_without_cutting_a_request() {
    let latch = Latch::default();
    let held = latch.clone();
    let origin = Origin::new("a", move |head, conn| {
        if head.target() == "/hold" {
            held.wait();
        }
        conn.respond(200, &[], "a")
    });
    let proxy = Ringway::start(&["listen: [127.0.0.1:0, 127.0.0.2:0]", &listed([&origin])]);
    let (mut idle, mut busy) = (proxy.connect(), proxy.connect());
    idle.get("k");
    busy.send_request("GET /hold", &[], b"").unwrap();
    wait_for("the request", || origin.count() == 2);
    let load = Load::on(proxy.addresses[1]);

    proxy.reload(&["listen: [127.0.0.2:0, 127.0.0.3:0]", &listed([&origin])]);
    assert!(TcpStream::connect(proxy.addresses[0]).is_err());
    assert_eq!(Conn::open(last_opened(&proxy)).get("k").text(), "a");
    idle.wait_closed();
    latch.open();
    let response = busy.response().unwrap();
    assert_eq!((&*response.text(), response.header("connection")), ("a", Some("close")));
    load.finish();
}

#[test]
fn a_listener_that_cannot_bind_changes_nothing() {
    let ([a, b], taken) =
        (["a", "b"].map(Origin::named), TcpListener::bind("127.0.0.1:0").unwrap());
    let proxy = Ringway::start(&[&listed([&a])]);
    let taken = taken.local_addr().unwrap();
    for (lines, why) in [
        (
            [&*format!("listen: ['unix:new.sock', {taken}]"), "access_log: new.log"],
            "(`listen`): Address already",
        ),
        (["listen: unix:new.sock", &format!("admin: {taken}")], "(`admin`): Address already"),
        (["listen: unix:new.sock", "access_log: none/new.log"], "access_log"),
    ] {
        proxy.write_config(&[lines[0], lines[1], &listed([&b])]);
        let response = proxy.admin("POST /api/reload");
        assert!(response.status() == 400 && response.text().contains(why), "{}", response.text());
        assert_eq!(proxy.get("k").text(), "a");
        assert!(!proxy.path("new.sock").exists() && !proxy.path("new.log").exists());
    }
}

#[test]
fn a_port_moves_to_every_interface_and_back_and_is_still_not_shared() {
    let origin = Origin::named("a");
    let proxy = Ringway::start(&[&listed([&origin])]);
    let (own, port) = (proxy.addresses[0], proxy.addresses[0].port());
    let reaches_another = || TcpStream::connect(("127.0.0.2", port)).is_ok();
    for (listen, is_everywhere) in
        [(format!("':{port}'"), true), (format!("0.0.0.0:{port}"), true), (own.to_string(), false)]
    {
        proxy.reload(&[&format!("listen: {listen}"), &listed([&origin])]);
        assert_eq!((&*proxy.get("k").text(), reaches_another()), ("a", is_everywhere));
        assert!(TcpListener::bind(own).is_err());
    }
}

#[test]
fn the_admin_listener_moves_and_responds_to_the_reload_that_moves_it() {
    let origin = Origin::named("a");
    let mut proxy = Ringway::start(&[&listed([&origin])]);
    proxy.reload(&["admin: 127.0.0.2:0", &listed([&origin])]);
    assert!(TcpStream::connect(proxy.admin).is_err());
    proxy.admin = last_opened(&proxy);
    let mut open = Conn::open(proxy.admin);
    open.request("GET /healthz", &[], b"").unwrap();
    proxy.reload(&["admin: off", &listed([&origin])]);
    open.wait_closed();
    assert!(TcpStream::connect(proxy.admin).is_err());
    assert_eq!(proxy.get("k").text(), "a");
}

/// With `socket` as descriptor 3, the way that systemd passes it.
fn passing(socket: impl Into<OwnedFd>, folder: &TempDir, yaml: &str) -> Command {
    fs::write(folder.path().join("config.yaml"), yaml).unwrap();
    let mut command = Command::new("sh");
    command.args(["-c", "LISTEN_PID=$$ LISTEN_FDS=1 exec \"$0\" run 3<&0 </dev/null"]);
    command.arg(env!("CARGO_BIN_EXE_ringway")).current_dir(folder.path()).stdin(socket.into());
    command.env_remove("RUST_LOG").env_remove("NOTIFY_SOCKET");
    command
}

fn inheriting(listener: &TcpListener, yaml: &str) -> Ringway {
    let folder = TempDir::new().unwrap();
    let mut command = passing(listener.try_clone().unwrap(), &folder, yaml);
    Ringway::spawn(folder, &mut command)
}

#[test]
fn restarts_under_load_on_an_inherited_socket_refuse_no_connection() {
    let (origin, listener) = (Origin::named("a"), TcpListener::bind("127.0.0.1:0").unwrap());
    let (address, upstreams) = (listener.local_addr().unwrap(), listed([&origin]));
    let configs = [
        Ringway::yaml(&[&format!("listen: {address}"), &upstreams]),
        format!("admin: off\n{upstreams}"),
    ];
    let load = connecting(address);
    for yaml in configs.iter().cycle().take(4) {
        let mut proxy = inheriting(&listener, yaml);
        assert_eq!(proxy.addresses, [address]);
        load.advance(200);
        proxy.signal(Signal::TERM);
        assert!(proxy.wait_exit().success());
    }
    let _last = inheriting(&listener, &configs[0]);
    load.finish();
}

#[test]
fn an_inherited_socket_that_is_not_listed_is_warned_of_and_kept() {
    let (origin, listener) = (Origin::named("a"), TcpListener::bind("127.0.0.1:0").unwrap());
    let proxy = inheriting(&listener, &Ringway::yaml(&[&listed([&origin])]));
    assert_eq!(proxy.logged("a socket that was passed in is not in `listen`").len(), 1);
    let address = listener.local_addr().unwrap();
    let mut waiting = Conn::open(address);
    drop(listener);
    proxy.reload(&[&format!("listen: {address}"), &listed([&origin])]);
    assert_eq!(waiting.get("k").text(), "a");
}

#[test]
fn a_descriptor_that_cannot_serve_is_named() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let cases: [(OwnedFd, &str); 4] = [
        (
            UdpSocket::bind("127.0.0.1:0").unwrap().into(),
            "descriptor 3 of LISTEN_FDS: it is not a stream",
        ),
        (fs::File::open("/dev/null").unwrap().into(), "it is not a stream socket"),
        (TcpStream::connect(address).unwrap().into(), "needs Accept=no"),
        (listener.into(), &format!("passed in for that port is {address}; write that")),
    ];
    for (socket, why) in cases {
        let yaml = format!("listen: {}\nadmin: off\nupstreams: 127.0.0.1:1", address.port());
        let output = passing(socket, &TempDir::new().unwrap(), &yaml).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(1) && error.contains(why), "{error}");
    }
}
