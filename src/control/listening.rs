//! Opening and closing listeners as the config changes.

use crate::listen::{Binder, HandoverSender, Listeners};

pub(crate) struct ListenerControl {
    pub binder: Binder,
    pub workers: HandoverSender,
    pub admin: HandoverSender,
}

impl ListenerControl {
    /// Returns once the listeners that are not among these have closed.
    pub(super) async fn put_in_force(&mut self, listeners: Listeners) {
        self.binder.commit(&listeners);
        self.workers.send(listeners.serving).await;
        self.admin.send(listeners.admin.into_iter().collect()).await;
    }
}
