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
    let response = proxy.request("GET /", &["X-User-Id: alice"], b"");
    assert_eq!(response.text(), "alice is served by upstream b\n");

    let tour = proxy.read("stdout");
    let (line, path) = tour
        .lines()
        .find_map(|line| line.trim().strip_prefix("echo '")?.split_once("' >> "))
        .unwrap();
    writeln!(std::fs::File::options().append(true).open(path).unwrap(), "{line}").unwrap();
    proxy.wait_healthy("d", true);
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
