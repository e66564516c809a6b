//! What the connections on one worker thread share.

use std::cell::Cell;
use std::rc::Rc;

use super::admission_queue::AdmissionQueue;
use super::ticker::Ticker;
use crate::proxy::Worker;
use crate::rt::Throttle;

pub(super) struct ThreadState {
    pub worker: Rc<Worker>,
    pub ticker: Ticker,
    pub admission: AdmissionQueue,
    /// Connections that are being told that there is no room.
    pub turned_away: Cell<usize>,
    pub proxy_header_log: Throttle,
}
