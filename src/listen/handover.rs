//! Giving whoever accepts a new set of listeners.

use tokio::sync::{mpsc, oneshot};

use super::binder::Listening;

/// Dropping `done` says that the listeners which are not among these have been let go.
pub(crate) struct Handover {
    pub listeners: Vec<Listening>,
    pub done: oneshot::Sender<()>,
}

pub(crate) type Handovers = mpsc::Receiver<Handover>;

pub(crate) struct HandoverSender(mpsc::Sender<Handover>);

/// With the first set already on its way.
pub(crate) fn handovers(first: Vec<Listening>) -> (HandoverSender, Handovers) {
    let (sender, receiver) = mpsc::channel(1);
    let _ = sender.try_send(Handover { listeners: first, done: oneshot::channel().0 });
    (HandoverSender(sender), receiver)
}

impl HandoverSender {
    /// Returns once they are in force, or nobody accepts any more.
    pub async fn send(&self, listeners: Vec<Listening>) {
        let (done, taken) = oneshot::channel();
        let _ = self.0.send(Handover { listeners, done }).await;
        let _ = taken.await;
    }
}
