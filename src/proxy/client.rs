//! What a client's requests know of its connection. None of it changes.

use std::cell::OnceCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use http::HeaderValue;
use ipnet::IpNet;

use super::worker::Worker;
use crate::listen::ListenerState;
use crate::pool::Phase;
use crate::upstream::ClientId;

pub(crate) struct Client {
    pub worker: Rc<Worker>,
    pub listener: Arc<ListenerState>,
    pub id: ClientId,
    pub ip: IpAddr,
    pub scheme: Scheme,
    pub admission: Admission,
    ip_text: OnceCell<HeaderValue>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scheme {
    Http,
    Https,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    Admitted,
    /// Past `max_connections`, and kept only long enough to be told so.
    TurnedAway,
}

/// Whether what a client says of other clients is believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trust {
    Trusted,
    Untrusted,
}

impl Trust {
    pub(super) fn of(ip: IpAddr, trusted: &[IpNet]) -> Self {
        if trusted.iter().any(|network| network.contains(&ip)) {
            Self::Trusted
        } else {
            Self::Untrusted
        }
    }
}

impl Scheme {
    pub(super) fn text(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
        }
    }

    pub(super) fn header(self) -> HeaderValue {
        match self {
            Self::Http => const { HeaderValue::from_static("http") },
            Self::Https => const { HeaderValue::from_static("https") },
        }
    }
}

impl Client {
    pub fn new(
        worker: Rc<Worker>,
        listener: Arc<ListenerState>,
        ip: IpAddr,
        scheme: Scheme,
        admission: Admission,
    ) -> Self {
        let (id, ip, ip_text) = (ClientId::default(), ip.to_canonical(), OnceCell::new());
        Self { worker, listener, id, ip, scheme, admission, ip_text }
    }

    /// The client that this one's PROXY header names.
    pub fn on_behalf_of(self, ip: IpAddr) -> Self {
        Self::new(self.worker, self.listener, ip, self.scheme, self.admission)
    }

    pub fn trust(&self) -> Trust {
        Trust::of(self.ip, &self.worker.snapshot().process.trusted_proxies)
    }

    /// The process's phase, except that a connection stops along with its listener.
    #[inline]
    pub fn is_in(&self, phase: Phase) -> bool {
        if self.listener.is_closed() {
            phase == Phase::Stopping
        } else {
            self.worker.live.is_in(phase)
        }
    }

    pub(super) fn ip_text(&self) -> &HeaderValue {
        self.ip_text.get_or_init(|| ip_header(self.ip))
    }
}

pub(super) fn ip_header(ip: IpAddr) -> HeaderValue {
    ip.to_string().try_into().unwrap_or(HeaderValue::from_static("unknown"))
}
