//! Starts the proxy and its upstreams, well-behaved or not.

mod dns;
mod dns_front;
pub mod frames;
mod load;
pub mod modern;
mod origin;
mod pki;
mod proxy;
mod store;
mod wire;

use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

pub use self::dns::Dns;
pub use self::dns_front::DnsFront;
pub use self::load::Load;
pub use self::origin::{Origin, listed, listed_draining};
pub use self::pki::{Pki, version_1, version_1_server};
pub use self::proxy::{Ringway, command};
pub use self::store::{Store, stores_listed};
pub use self::wire::{Conn, Message};

/// Far longer than anything should take, so that a busy machine fails no test.
pub const PATIENCE: Duration = Duration::from_secs(30);
pub const KEY: &str = "key: header:X-Key";
pub const FAST_PROBES: &str = "health: {interval: 50ms, timeout: 5s, fall: 2, rise: 2}";

#[track_caller]
pub fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Holds threads until a test opens it.
#[derive(Clone, Default)]
pub struct Latch(Arc<(Mutex<bool>, Condvar)>);

impl Latch {
    pub fn open(&self) {
        *self.0.0.lock().unwrap() = true;
        self.0.1.notify_all();
    }

    #[track_caller]
    pub fn wait(&self) {
        let open = self.0.0.lock().unwrap();
        let (open, _) = self.0.1.wait_timeout_while(open, PATIENCE, |open| !*open).unwrap();
        assert!(*open, "the latch was never opened");
    }
}

/// Seeded bytes that no shift or repeat of themselves equals.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

pub fn keys(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|i| format!("key-{i}"))
}

/// A key's order among equal upstreams with these names.
pub fn order_of(key: &str, names: &[&str]) -> Vec<String> {
    use ringway::ring::{Node, Ring};
    let ring = Ring::new(names.iter().map(|&name| Node::new(name, 1.0))).unwrap();
    ring.order(key).map(|node| node.name().to_owned()).collect()
}

/// A key whose order among `names` begins with `start`.
pub fn key_for(start: &[&str], names: &[&str]) -> String {
    keys(10_000).find(|key| order_of(key, names)[..start.len()] == *start).unwrap()
}
