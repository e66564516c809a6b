//! A ringway process.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use super::{Conn, Message, Origin, keys, listed, wait_for};

pub fn command() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ringway"));
    command.env_remove("RUST_LOG").env_remove("NOTIFY_SOCKET").env_remove("LISTEN_FDS");
    command
}

pub struct Ringway {
    child: Child,
    pub folder: TempDir,
    pub addresses: Vec<SocketAddr>,
    pub admin: SocketAddr,
}

impl Ringway {
    /// These lines, with free ports and two workers unless they say otherwise.
    pub fn yaml(lines: &[&str]) -> String {
        let defaults = ["listen: 127.0.0.1:0", "admin: 127.0.0.1:0", "workers: 2"];
        let given = |default: &&str| lines.iter().any(|line| line.starts_with(&default[..6]));
        let all =
            defaults.into_iter().filter(|default| !given(default)).chain(lines.iter().copied());
        all.map(|line| format!("{line}\n")).collect()
    }

    pub fn start(lines: &[&str]) -> Self {
        Self::start_in(TempDir::new().unwrap(), lines)
    }

    /// One unprobed upstream, one worker so that connections are reused, and these lines.
    pub fn before(origin: &Origin, lines: &[&str]) -> Self {
        Self::start(&[&[&listed([origin]), "health: off", "workers: 1"], lines].concat())
    }

    /// With the files `old` and `new`, each a secret.
    pub fn with_secrets(lines: &[&str]) -> Self {
        Self::among(
            &[("old", "old".repeat(8).as_bytes()), ("new", "new".repeat(8).as_bytes())],
            lines,
        )
    }

    pub fn among(files: &[(&str, &[u8])], lines: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        for (name, contents) in files {
            fs::write(folder.path().join(name), contents).unwrap();
        }
        Self::start_in(folder, lines)
    }

    pub fn start_in(folder: TempDir, lines: &[&str]) -> Self {
        let path = folder.path().join("config.yaml");
        fs::write(&path, Self::yaml(lines)).unwrap();
        Self::spawn(folder, command().arg("run").arg("-c").arg(path))
    }

    pub fn spawn(folder: TempDir, command: &mut Command) -> Self {
        let output = |name| File::create(folder.path().join(name)).unwrap();
        let child = command.stdout(output("stdout")).stderr(output("stderr")).spawn().unwrap();
        let nowhere = SocketAddr::from(([127, 0, 0, 1], 0));
        let mut proxy = Self { child, folder, addresses: Vec::new(), admin: nowhere };
        wait_for("the proxy to start", || {
            assert!(proxy.is_running(), "the proxy exited");
            !proxy.logged("serving").is_empty()
        });
        let line = proxy.logged("serving").remove(0);
        let listen = line["listen"].as_str().unwrap().split(' ');
        proxy.addresses =
            listen.filter(|it| !it.starts_with("unix:")).map(|it| it.parse().unwrap()).collect();
        proxy.admin = line["admin"].as_str().unwrap().parse().unwrap_or(nowhere);
        proxy
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// The log lines whose message starts with `message`.
    pub fn logged(&self, message: &str) -> Vec<Value> {
        let log = self.read("stderr");
        let lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        lines
            .filter(|line| line["message"].as_str().is_some_and(|text| text.starts_with(message)))
            .collect()
    }

    /// The line for `path` in `access.log`, once it is there.
    #[track_caller]
    pub fn access_line(&self, path: &str) -> Value {
        let find = || {
            let log = self.read("access.log");
            log.lines().flat_map(serde_json::from_str::<Value>).find(|line| line["path"] == path)
        };
        wait_for(&format!("the line for {path}"), || find().is_some());
        find().unwrap()
    }

    pub fn connect(&self) -> Conn {
        Conn::open(self.addresses[0])
    }

    #[track_caller]
    pub fn get(&self, key: &str) -> Message {
        self.connect().get(key)
    }

    #[track_caller]
    pub fn request(&self, line: &str, headers: &[&str], body: &[u8]) -> Message {
        self.connect().request(line, headers, body).unwrap()
    }

    #[track_caller]
    pub fn raw(&self, bytes: impl AsRef<[u8]>) -> Message {
        let mut conn = self.connect();
        conn.send(bytes).unwrap();
        conn.response().unwrap()
    }

    /// Who serves each of `count` keys.
    pub fn owners(&self, count: usize) -> Vec<String> {
        let mut conn = self.connect();
        keys(count).map(|key| conn.get(&key).text()).collect()
    }

    #[track_caller]
    pub fn admin(&self, line: &str) -> Message {
        Conn::open(self.admin).request(line, &[], b"").unwrap()
    }

    #[track_caller]
    pub fn admin_json(&self, target: &str) -> Value {
        serde_json::from_slice(&self.admin(&format!("GET {target}")).body).unwrap()
    }

    /// Each upstream of the first pool, as `NAME STATE`, with DNS names cut to their first label.
    pub fn states(&self) -> Vec<String> {
        let status = self.admin_json("/api/pools");
        let state = |upstream: &Value| {
            let [name, state] = ["name", "state"].map(|field| upstream[field].as_str().unwrap());
            format!("{} {state}", name.split(".pool.example").next().unwrap())
        };
        status["pools"][0]["upstreams"].as_array().unwrap().iter().map(state).collect()
    }

    #[track_caller]
    pub fn wait_states(&self, states: &[&str]) {
        wait_for(&format!("the states {states:?}"), || self.states() == states);
    }

    /// The sum of the series called `ringway_NAME` that have all of `labels`, if there are any.
    pub fn find_metric(&self, name: &str, labels: &[(&str, &str)]) -> Option<f64> {
        let (scrape, name) = (self.admin("GET /metrics").text(), format!("ringway_{name}"));
        let series = scrape.lines().filter(|line| {
            line.strip_prefix(&name).is_some_and(|rest| rest.starts_with(['{', ' ']))
                && labels.iter().all(|(label, value)| line.contains(&format!("{label}={value:?}")))
        });
        series.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).reduce(|a, b| a + b)
    }

    #[track_caller]
    pub fn metric(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        self.find_metric(name, labels).unwrap_or_else(|| panic!("no series {name} {labels:?}"))
    }

    #[track_caller]
    pub fn wait_metric(&self, name: &str, labels: &[(&str, &str)], value: f64) {
        wait_for(&format!("{name} {labels:?} to be {value}"), || {
            self.find_metric(name, labels) == Some(value)
        });
    }

    #[track_caller]
    pub fn wait_healthy(&self, upstream: &str, healthy: bool) {
        self.wait_metric("upstream_healthy", &[("upstream", upstream)], healthy.into());
    }

    pub fn write_config(&self, lines: &[&str]) {
        fs::write(self.path("config.yaml"), Self::yaml(lines)).unwrap();
    }

    #[track_caller]
    pub fn reload(&self, lines: &[&str]) {
        self.write_config(lines);
        let response = self.admin("POST /api/reload");
        assert_eq!(response.status(), 200, "{}", response.text());
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    #[track_caller]
    pub fn wait_exit(&mut self) -> ExitStatus {
        wait_for("the proxy to exit", || !self.is_running());
        self.child.wait().unwrap()
    }
}

impl Drop for Ringway {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        let log = self.read("stderr");
        if std::thread::panicking() {
            eprintln!("the proxy's log:\n{log}");
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
