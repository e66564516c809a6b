//! The life of one client connection.

use std::future::poll_fn;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use super::accept::Accepted;
use super::client::Client;
use super::watchdog::Watchdog;
use super::workers::Site;
use super::{close, http1};
use crate::proxy::Peer;
use crate::rt::Socket;

/// Takes the connection off its worker's count, however its task ends.
struct Counted(Rc<Site>);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.worker.counts().open_connections.fetch_sub(1, Relaxed);
    }
}

pub(super) fn spawn(site: &Rc<Site>, accepted: Accepted) {
    site.worker.counts().connections.add(1);
    let counted = Counted(site.clone());
    let peer = Peer::new(site.worker.clone(), accepted.ip);
    let client = Client::new(peer, Socket::accepted(accepted.stream));
    // Each stage that needs much state is boxed, so that a parked connection's task is small.
    tokio::task::spawn_local(async move {
        let counted = counted;
        let mut watchdog = poll_fn(|cx| Poll::Ready(Watchdog::new(counted.0.clone(), cx))).await;
        let outcome = http1::serve(&client, &mut watchdog).await;
        if let Some(closing) = close::prepare(&client, outcome) {
            closing.await;
        }
    });
}
