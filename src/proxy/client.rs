//! What a client's requests know of its connection. None of it changes.

use std::cell::OnceCell;
use std::net::IpAddr;
use std::rc::Rc;

use http::HeaderValue;

use super::worker::Worker;
use crate::upstream::ClientId;

pub(crate) struct Client {
    pub worker: Rc<Worker>,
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

impl Scheme {
    pub(super) fn header(self) -> HeaderValue {
        match self {
            Self::Http => const { HeaderValue::from_static("http") },
            Self::Https => const { HeaderValue::from_static("https") },
        }
    }
}

impl Client {
    pub fn new(worker: Rc<Worker>, ip: IpAddr, scheme: Scheme, admission: Admission) -> Self {
        let (id, ip, ip_text) = (ClientId::default(), ip.to_canonical(), OnceCell::new());
        Self { worker, id, ip, scheme, admission, ip_text }
    }

    pub(super) fn ip_text(&self) -> &HeaderValue {
        self.ip_text.get_or_init(|| ip_header(self.ip))
    }
}

pub(super) fn ip_header(ip: IpAddr) -> HeaderValue {
    ip.to_string().try_into().unwrap_or(HeaderValue::from_static("unknown"))
}
