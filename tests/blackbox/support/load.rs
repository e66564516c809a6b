//! Steady traffic in the background.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, JoinHandle};

use super::{Conn, keys, wait_for};

const CLIENTS: usize = 8;
const MOST_REQUESTS: usize = 1_000_000;

/// Clients that each send requests over one connection, which must never close.
pub struct Load {
    stop: Arc<AtomicBool>,
    served: Arc<AtomicUsize>,
    clients: Vec<JoinHandle<()>>,
}

impl Load {
    /// GETs, which must all succeed.
    pub fn on(address: SocketAddr) -> Self {
        Self::start(address, |conn, _, key| {
            let response = conn.get(key);
            assert_eq!(response.status(), 200, "{}", response.text());
        })
    }

    /// POSTs, each to a target of its own, which may fail.
    pub fn posting(address: SocketAddr) -> Self {
        Self::start(address, move |conn, client, key| {
            let response = conn
                .request(&format!("POST /{client}/{key}"), &[&format!("X-Key: {key}")], b"x")
                .unwrap();
            if response.status() != 200 {
                *conn = Conn::open(address);
            }
        })
    }

    /// `request` gets a connection, the client's number and a key.
    pub fn start(
        address: SocketAddr,
        request: impl Fn(&mut Conn, usize, &str) + Clone + Send + 'static,
    ) -> Self {
        let (stop, served) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
        let client = |number| {
            let (stop, served, request) = (stop.clone(), served.clone(), request.clone());
            thread::spawn(move || {
                let mut conn = Conn::open(address);
                for key in keys(MOST_REQUESTS).take_while(|_| !stop.load(Relaxed)) {
                    request(&mut conn, number, &key);
                    served.fetch_add(1, Relaxed);
                }
            })
        };
        let clients = (0..CLIENTS).map(client).collect();
        Self { stop, served, clients }
    }

    /// Waits for this many more responses.
    #[track_caller]
    pub fn advance(&self, count: usize) {
        let target = self.served.load(Relaxed) + count;
        wait_for("traffic to flow", || {
            assert!(!self.clients.iter().any(JoinHandle::is_finished), "a request failed");
            self.served.load(Relaxed) >= target
        });
    }

    /// Panics if any request failed.
    #[track_caller]
    pub fn finish(mut self) {
        self.advance(100);
        self.stop.store(true, Relaxed);
        self.clients.drain(..).for_each(|client| client.join().expect("a request failed"));
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}
