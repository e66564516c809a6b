//! From a config to its listeners, using again whichever are already open.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Weak};

use super::listener::{Listener, Source};
use super::socket_file;
use crate::config::{ListenAddress, ListenerConfig, ProcessConfig, SocketAddress};

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address} (`{setting}`): {source}")]
pub(crate) struct BindError {
    pub setting: &'static str,
    pub address: String,
    pub source: io::Error,
}

/// A listener and the settings of its connections.
#[derive(Clone)]
pub(crate) struct Listening {
    pub listener: Arc<Listener>,
    pub config: Arc<ListenerConfig>,
}

/// All that one config listens on. Dropping it closes those that nothing else uses.
pub(crate) struct Listeners {
    pub serving: Vec<Listening>,
    pub admin: Option<Listening>,
}

impl Listeners {
    fn iter(&self) -> impl Iterator<Item = &Listening> {
        self.serving.iter().chain(&self.admin)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Serving,
    Admin,
}

/// One that was bound here. Whoever accepts on it keeps it open.
struct Bound {
    listener: Weak<Listener>,
    asked: ListenAddress,
    role: Role,
    takes_both_families: bool,
}

pub(crate) struct Binder {
    inherited: Vec<Arc<Listener>>,
    bound: Vec<Bound>,
    /// `None` until the start.
    in_force: Option<Vec<SocketAddress>>,
}

/// One config's listeners while they are being gathered.
#[derive(Default)]
struct Draft {
    taken: Vec<Arc<Listener>>,
    /// Bound, and to listen only once all are.
    fresh: Vec<(Arc<Listener>, Role)>,
    /// They have `SO_REUSEPORT` until the draft is dropped.
    sharing: Vec<Arc<Listener>>,
}

impl Drop for Draft {
    fn drop(&mut self) {
        for listener in &self.sharing {
            let _ = listener.socket.set_reuse_port(false);
        }
    }
}

impl Binder {
    pub fn new(inherited: Vec<Listener>) -> Self {
        let inherited = inherited.into_iter().map(Arc::new).collect();
        Self { inherited, bound: Vec::new(), in_force: None }
    }

    /// Changes nothing for the listeners in force.
    pub fn bind(&mut self, process: &ProcessConfig) -> Result<Listeners, BindError> {
        self.bound.retain(|bound| bound.listener.strong_count() > 0);
        let mut draft = Draft::default();
        let is_admin = |it: &Listener| process.admin.as_ref().is_some_and(|at| passes_for(it, at));
        let unlisted =
            self.inherited.iter().filter(|it| process.listen_is_default && !is_admin(it));
        let mut serving: Vec<Listening> =
            unlisted.map(|it| Listening { listener: it.clone(), config: Arc::default() }).collect();
        if serving.is_empty() {
            for config in &process.listeners {
                serving.extend(self.find(config.clone(), Role::Serving, process, &mut draft)?);
            }
        }
        let mut admin = None;
        if let Some(address) = process.admin.clone() {
            let config = ListenerConfig { address, ..ListenerConfig::default() };
            admin = self.find(config, Role::Admin, process, &mut draft)?.pop();
        }
        for (listener, role) in &draft.fresh {
            listener.listen().map_err(|source| role.failed(&listener.address, source))?;
        }
        Ok(Listeners { serving, admin })
    }

    /// Several if `:PORT` was passed in as one socket for each family.
    fn find(
        &mut self,
        config: ListenerConfig,
        role: Role,
        process: &ProcessConfig,
        draft: &mut Draft,
    ) -> Result<Vec<Listening>, BindError> {
        let address = &config.address;
        let mut found: Vec<_> =
            self.inherited.iter().filter(|it| passes_for(it, address)).cloned().collect();
        if found.is_empty() {
            let takes_both_families = address.takes_both_families(&process.listeners);
            let wanted =
                Bound { listener: Weak::new(), asked: address.clone(), role, takes_both_families };
            let mut open = self.bound.iter().filter_map(|bound| bound.standing_for(&wanted));
            let listener = match open.find(|it| !draft.taken.iter().any(|own| Arc::ptr_eq(own, it)))
            {
                Some(listener) => listener,
                None => {
                    let listener = self
                        .open(&config, takes_both_families, draft)
                        .map_err(|source| role.failed(address, self.explain(address, source)))?;
                    self.bound.push(Bound { listener: Arc::downgrade(&listener), ..wanted });
                    draft.fresh.push((listener.clone(), role));
                    listener
                }
            };
            draft.taken.push(listener.clone());
            found.push(listener);
        }
        let config = Arc::new(config);
        Ok(found
            .into_iter()
            .map(|listener| Listening { listener, config: config.clone() })
            .collect())
    }

    fn open(
        &self,
        config: &ListenerConfig,
        takes_both_families: bool,
        draft: &mut Draft,
    ) -> io::Result<Arc<Listener>> {
        match config.address {
            // One that does not listen yet would be taken for a dead one, and replaced.
            ListenAddress::Unix(_)
                if draft.taken.iter().any(|it| passes_for(it, &config.address)) =>
            {
                Err(io::Error::other("another of the config's listeners has that very file"))
            }
            ListenAddress::Unix(ref path) => Listener::bind_unix(path, config.mode).map(Arc::new),
            ListenAddress::At(at) => self.open_tcp(at, takes_both_families, draft),
            ListenAddress::Everywhere(port) => {
                match self.open_tcp((Ipv6Addr::UNSPECIFIED, port).into(), true, draft) {
                    // This machine may have no IPv6.
                    Err(error) if error.kind() != io::ErrorKind::AddrInUse => {
                        self.open_tcp((Ipv4Addr::UNSPECIFIED, port).into(), false, draft)
                    }
                    opened => opened,
                }
            }
        }
    }

    /// Without `SO_REUSEPORT`, so that a second copy fails rather than share the traffic. It is
    /// set only for the moment in which `:80` takes over from `127.0.0.1:80`, or the like.
    fn open_tcp(
        &self,
        address: SocketAddr,
        takes_both_families: bool,
        draft: &mut Draft,
    ) -> io::Result<Arc<Listener>> {
        let bind = |shares_port| {
            Listener::bind_tcp(address, |socket| {
                if address.is_ipv6() {
                    socket.set_only_v6(address.ip().is_unspecified() && !takes_both_families)?;
                }
                if shares_port { socket.set_reuse_port(true) } else { Ok(()) }
            })
        };
        let error = match bind(false) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => error,
            bound => return bound.map(Arc::new),
        };
        let own = self.bound.iter().filter_map(|bound| bound.listener.upgrade());
        let on_port: Vec<_> = own.filter(|it| it.state.port == Some(address.port())).collect();
        if on_port.is_empty() || self.in_force.is_none() {
            return Err(error);
        }
        for listener in on_port {
            listener.socket.set_reuse_port(true)?;
            draft.sharing.push(listener);
        }
        let listener = Arc::new(bind(true)?);
        draft.sharing.push(listener.clone());
        Ok(listener)
    }

    fn explain(&self, address: &ListenAddress, error: io::Error) -> io::Error {
        let on_port =
            |it: &&Arc<Listener>| it.state.port.is_some() && it.state.port == address.port();
        match self.inherited.iter().find(on_port) {
            Some(passed) if error.kind() == io::ErrorKind::AddrInUse => io::Error::new(
                error.kind(),
                format!(
                    "the socket that was passed in for that port is {}; write that",
                    passed.address
                ),
            ),
            _ => error,
        }
    }

    /// For listeners that are about to be put in force: sets their modes, and logs what changes.
    pub fn commit(&mut self, listeners: &Listeners) {
        for Listening { listener, config } in listeners.iter() {
            if let Source::BoundTo(file) = &listener.source
                && let Err(error) = file.set_mode(config.mode)
            {
                tracing::warn!(address = %listener.address, %error, "cannot set a socket's mode");
            }
        }
        let now: Vec<_> = listeners.iter().map(|it| it.listener.address.clone()).collect();
        if let Some(before) = &self.in_force {
            for address in now.iter().filter(|address| !before.contains(address)) {
                tracing::info!(%address, "listener opened");
            }
            for address in before.iter().filter(|address| !now.contains(address)) {
                tracing::info!(%address, "listener closed");
            }
        }
        for unused in self.inherited.iter().filter(|it| !now.contains(&it.address)) {
            tracing::warn!(
                address = %unused.address,
                "a socket that was passed in is not in `listen`, so its clients get no response"
            );
        }
        self.in_force = Some(now);
    }
}

impl Role {
    fn failed(self, address: &impl ToString, source: io::Error) -> BindError {
        let setting = if self == Self::Admin { "admin" } else { "listen" };
        BindError { setting, address: address.to_string(), source }
    }
}

impl Bound {
    /// Its listener, if that is open and is what `wanted` asks for.
    fn standing_for(&self, wanted: &Self) -> Option<Arc<Listener>> {
        let listener = self.listener.upgrade()?;
        let is_alike = match (&wanted.asked, &listener.source) {
            (ListenAddress::Unix(path), Source::BoundTo(file)) => file.is_at(path),
            (asked, _) if asked.port() == Some(0) => {
                self.asked == *asked && self.role == wanted.role
            }
            (asked, _) => {
                passes_for(&listener, asked)
                    && self.takes_both_families == wanted.takes_both_families
            }
        };
        is_alike.then_some(listener)
    }
}

fn passes_for(listener: &Listener, address: &ListenAddress) -> bool {
    match (&listener.address, address) {
        (SocketAddress::Tcp(own), ListenAddress::At(at)) => own == at,
        (SocketAddress::Tcp(own), ListenAddress::Everywhere(port)) => {
            own.ip().is_unspecified() && own.port() == *port
        }
        (SocketAddress::Unix(own), ListenAddress::Unix(path)) => {
            socket_file::lead_to_one_file(own, path)
        }
        _ => false,
    }
}
