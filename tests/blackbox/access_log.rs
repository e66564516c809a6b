//! The access log.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;

use rustix::fs::{FileType, Mode, OFlags};
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

fn lines(proxy: &Ringway, file: &str, count: usize) -> Vec<Value> {
    wait_for("access log lines", || proxy.read(file).matches('\n').count() >= count);
    proxy.read(file).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn a_line_tells_the_requests_story_and_not_its_key() {
    let (down, echo) = (Origin::named("down").stopped(), Origin::echo());
    let settings = [KEY, "health: off", "access_log: stdout", "trusted_proxies: 127.0.0.1"];
    let proxy = Ringway::start(&[&settings[..], &[&listed([&down, &echo])]].concat());
    let key = key_for(&["down"], &["down", "echo"]);
    proxy.request(
        &format!("POST /\"x\\?id={key}"),
        &[&format!("X-Key: {key}"), "X-Forwarded-For: 192.0.2.7"],
        b"12345",
    );

    let mut line = lines(&proxy, "stdout", 1).remove(0);
    assert!(line["time"].take().as_str().unwrap().ends_with('Z'));
    assert!(
        line["first_byte_ms"].take().as_f64().unwrap()
            <= line["duration_ms"].take().as_f64().unwrap()
    );
    assert!(
        line["last_failure"].take().as_str().unwrap().starts_with("down: the upstream refused")
    );
    assert_eq!(line["request_id"].take().as_str().unwrap().len(), 32);
    line.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    let expected = json!({
        "client": "192.0.2.7", "method": "POST", "path": "/\"x\\", "protocol": "HTTP/1.1", "status": 200,
        "bytes_in": 5, "bytes_out": 5, "pool": "default", "upstream": "echo", "routed_by": "key",
        "attempts": 2, "rerouted": "retry",
    });
    assert_eq!(line, expected);
    assert!(!proxy.read("stdout").contains(&key) && !proxy.read("stderr").contains(&key));
}

#[test]
fn failures_are_named() {
    let origin = Origin::new("a", |head, conn| match head.target() {
        "/leave" => conn.send(crate::streaming::CHUNKED),
        "/cut" => conn.send(crate::streaming::CHUNKED).and(Err(std::io::ErrorKind::Other.into())),
        _ => conn.send("nonsense\r\n\r\n"),
    });
    let proxy = Ringway::before(&origin, &["access_log: access.log"]);
    for target in ["/bad", "/cut", "/leave"] {
        let mut conn = proxy.connect();
        conn.send_request(&format!("GET {target}"), &[], b"").unwrap();
        conn.head().unwrap();
        wait_for("the line", || target == "/leave" || proxy.read("access.log").contains(target));
    }
    let said: Vec<Value> = lines(&proxy, "access.log", 3)
        .iter()
        .map(|line| json!([line["status"], line["error"]]))
        .collect();
    assert_eq!(
        json!(said),
        json!([[502, "http_protocol_error"], [200, "connection_terminated"], [200, "client_left"]])
    );
}

#[test]
fn usr1_reopens_the_file_and_a_reload_can_move_it() {
    let origin = Origin::named("a");
    let proxy = Ringway::start(&["access_log: access.log", &listed([&origin])]);
    proxy.get("k");
    lines(&proxy, "access.log", 1);
    fs::rename(proxy.path("access.log"), proxy.path("rotated")).unwrap();
    proxy.signal(Signal::USR1);
    wait_for("the reopening", || !proxy.logged("access log reopened").is_empty());
    proxy.get("k");
    assert_eq!((lines(&proxy, "access.log", 1).len(), lines(&proxy, "rotated", 1).len()), (1, 1));

    proxy.write_config(&["access_log: missing/folder.log", &listed([&origin])]);
    assert!(proxy.admin("POST /api/reload").text().contains("access_log: cannot open"));
    proxy.reload(&["access_log: other.log", &listed([&origin])]);
    proxy.get("k");
    assert_eq!(lines(&proxy, "other.log", 1).len(), 1);
}

#[test]
fn a_stuck_disk_drops_lines_and_stalls_no_traffic() {
    let (origin, folder) = (Origin::named("a"), TempDir::new().unwrap());
    let pipe = folder.path().join("pipe");
    rustix::fs::mknodat(rustix::fs::CWD, &pipe, FileType::Fifo, Mode::RWXU, 0).unwrap();
    let _never_read = File::options()
        .read(true)
        .custom_flags(OFlags::NONBLOCK.bits() as i32)
        .open(&pipe)
        .unwrap();
    let mut proxy = Ringway::start_in(folder, &["access_log: pipe", &listed([&origin])]);
    // Requests that the proxy serves itself fill the queue fastest.
    let mut conn = proxy.connect();
    for _ in 0..200 {
        conn.send("GET / HTTP/1.1\r\n\r\n".repeat(100)).unwrap();
        (0..100).for_each(|_| _ = conn.response().unwrap());
    }
    assert!(proxy.metric("access_log_dropped_total", &[]) > 0.0);
    assert_eq!(conn.get("k").text(), "a");
    proxy.signal(Signal::TERM);
    assert!(proxy.wait_exit().success());
}
