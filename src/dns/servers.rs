//! Asking DNS servers about one full name: one at a time, in the order given.

use std::cell::Cell;
use std::future::pending;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::lookup::Lookup;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::{DnsError, NetError};
use hickory_resolver::proto::op::ResponseCode;
use hickory_resolver::proto::rr::{Name, RecordType};
use tokio::time::{sleep, timeout};

/// For a server in the config that has another after it, and for the last.
const GIVEN_TIMEOUTS: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(5)];
/// Beyond twice what UDP took. Some firewalls drop DNS over TCP.
const TCP_WAIT: Duration = Duration::from_secs(1);

/// A server that has not replied is waited for only briefly, if there is another, for this long.
const SUSPICION: Duration = Duration::from_secs(30);
const BRIEF_WAIT: Duration = Duration::from_millis(200);

pub(super) struct Servers {
    all: Vec<Server>,
    attempts: u32,
}

struct Server {
    address: SocketAddr,
    timeout: Duration,
    edns: bool,
    /// `None` if only TCP may be used.
    udp: Option<TokioResolver>,
    silent_at: Cell<Option<Instant>>,
}

/// When TCP is used. Consul sends only a random few records over UDP, and does not say so.
#[derive(Clone, Copy)]
pub(super) struct TcpUse {
    /// Even a single record is asked for again. Several always are.
    pub confirms_one: bool,
    /// A server that is not asked over UDP at all, so that if TCP fails, it has.
    pub only_with: Option<SocketAddr>,
}

pub(super) struct Records {
    pub lookup: Lookup,
    pub server: SocketAddr,
    /// UDP does not give them all.
    pub need_tcp: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Miss {
    #[error("{0} says that there is no such name")]
    NoSuchName(SocketAddr),
    #[error("{0} has the name, but no records of that type")]
    NoRecords(SocketAddr),
    #[error("{0}")]
    Failed(String),
    #[error("{0}")]
    Silent(String),
}

impl Miss {
    /// It says nothing of what DNS has.
    pub fn is_failure(&self) -> bool {
        matches!(self, Self::Failed(_) | Self::Silent(_))
    }
}

impl Servers {
    pub fn new(
        addresses: impl Iterator<Item = (SocketAddr, Duration)>,
        attempts: u32,
        edns: bool,
        is_tcp_only: bool,
    ) -> Self {
        let server = |(address, timeout): (SocketAddr, Duration)| {
            let mut server =
                Server { address, timeout, edns, udp: None, silent_at: Cell::new(None) };
            if !is_tcp_only {
                server.udp = server.client(NameServerConfig::udp(address.ip())).ok();
            }
            server
        };
        Self { all: addresses.map(server).collect(), attempts }
    }

    pub fn given(addresses: &[SocketAddr]) -> Self {
        let timeouts = (1..).map(|count| GIVEN_TIMEOUTS[usize::from(count == addresses.len())]);
        Self::new(addresses.iter().copied().zip(timeouts), 1, true, false)
    }

    /// As in glibc, the next server is asked after a failure, and not after "no such name".
    pub async fn ask(&self, name: &str, kind: RecordType, tcp: TcpUse) -> Result<Records, Miss> {
        // From bytes, since hickory holds text to rules that forbid `_`.
        let name = Name::from_labels(name.split('.').map(str::as_bytes))
            .map_err(|error| Miss::Failed(format!("it is not a DNS name: {error}")))?;
        let mut failures = Vec::new();
        for _ in 0..self.attempts {
            failures.clear();
            for (place, server) in self.all.iter().enumerate() {
                let is_suspect = place + 1 < self.all.len()
                    && server.silent_at.get().is_some_and(|at| at.elapsed() < SUSPICION);
                let wait = if is_suspect { BRIEF_WAIT } else { server.timeout };
                let outcome = server.ask(&name, kind, tcp, wait).await;
                match outcome {
                    Err(Miss::Silent(_)) if is_suspect => {}
                    Err(Miss::Silent(_)) => server.silent_at.set(Some(Instant::now())),
                    _ => server.silent_at.set(None),
                }
                match outcome {
                    Err(miss) if miss.is_failure() => failures.push(miss),
                    outcome => return outcome,
                }
            }
        }
        let has_silence = failures.iter().any(|miss| matches!(miss, Miss::Silent(_)));
        let why = failures.iter().map(Miss::to_string).collect::<Vec<_>>().join(", and ");
        Err(if has_silence { Miss::Silent(why) } else { Miss::Failed(why) })
    }
}

impl Server {
    fn client(&self, mut server: NameServerConfig) -> Result<TokioResolver, NetError> {
        server.connections.iter_mut().for_each(|connection| connection.port = self.address.port());
        let config = ResolverConfig::from_name_servers(vec![server]);
        let mut builder =
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
        let options = builder.options_mut();
        (options.timeout, options.attempts, options.edns0) = (self.timeout, 0, self.edns);
        // A name is asked about only when a fresh answer is wanted.
        (options.cache_size, options.negative_max_ttl) = (0, Some(Duration::ZERO));
        options.use_hosts_file = ResolveHosts::Never;
        builder.build()
    }

    async fn ask(
        &self,
        name: &Name,
        kind: RecordType,
        tcp: TcpUse,
        wait: Duration,
    ) -> Result<Records, Miss> {
        let records = |lookup, need_tcp| Records { lookup, server: self.address, need_tcp };
        let insist = async || match self.ask_over_tcp(name, kind, wait).await {
            Ok(lookup) => Ok(records(lookup, true)),
            Err(error) => Err(self.explain(&error, " over TCP")),
        };
        let Some(udp) = self.udp.as_ref().filter(|_| tcp.only_with != Some(self.address)) else {
            return insist().await;
        };
        // A large reply may be lost in fragments, or be cut in the middle of a record.
        let rescue = async {
            sleep(wait / 2).await;
            let Ok(lookup) = self.ask_over_tcp(name, kind, wait).await else {
                return pending().await;
            };
            lookup
        };
        let count =
            |lookup: &Lookup| lookup.answers().iter().filter(|it| it.record_type() == kind).count();
        let began = Instant::now();
        let over_udp = tokio::select! {
            outcome = timeout(wait, udp.lookup(name.clone(), kind)) => outcome.unwrap_or(Err(NetError::Timeout)),
            // One record is never too large for UDP, which was only slow.
            lookup = rescue => return Ok(Records { need_tcp: count(&lookup) > 1, ..records(lookup, false) }),
        };
        match over_udp {
            Ok(lookup) if count(&lookup) < 2 && !tcp.confirms_one => Ok(records(lookup, false)),
            Ok(some) => match self.ask_over_tcp(name, kind, TCP_WAIT + 2 * began.elapsed()).await {
                Ok(all) => {
                    Ok(Records { need_tcp: count(&all) > count(&some), ..records(all, false) })
                }
                Err(_) => Ok(records(some, false)),
            },
            Err(NetError::Truncated) => insist().await,
            Err(error) => Err(self.explain(&error, "")),
        }
    }

    /// On a connection of its own, since many servers take a connection's queries in turn.
    async fn ask_over_tcp(
        &self,
        name: &Name,
        kind: RecordType,
        wait: Duration,
    ) -> Result<Lookup, NetError> {
        let client = self.client(NameServerConfig::tcp(self.address.ip()))?;
        timeout(wait, client.lookup(name.clone(), kind)).await.unwrap_or(Err(NetError::Timeout))
    }

    fn explain(&self, error: &NetError, how: &str) -> Miss {
        let server = self.address;
        Miss::Failed(match error {
            NetError::Dns(DnsError::NoRecordsFound(none)) => match none.response_code {
                ResponseCode::NXDomain => return Miss::NoSuchName(server),
                _ if none.ns.is_none() || none.soa.is_some() => return Miss::NoRecords(server),
                _ => format!("{server} only refers to other servers"),
            },
            NetError::Dns(DnsError::ResponseCode(code)) => format!("{server} says {code}{how}"),
            NetError::Timeout => return Miss::Silent(format!("{server} does not reply{how}")),
            error => format!("{server} cannot be asked{how}: {error}"),
        })
    }
}
