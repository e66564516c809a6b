//! Asking DNS servers about one full name: one at a time, in the order given.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::lookup::Lookup;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::{DnsError, NetError};
use hickory_resolver::proto::op::ResponseCode;
use hickory_resolver::proto::rr::{Name, RecordType};
use tokio::time::timeout;

/// For a server in the config that has another after it, and for the last.
const GIVEN_TIMEOUTS: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(5)];
/// Beyond twice what UDP took. Some firewalls drop DNS over TCP.
const TCP_WAIT: Duration = Duration::from_secs(1);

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
}

/// When records that came over UDP are asked for again over TCP. Consul sends only a random few
/// over UDP, and does not say that there are more.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Confirm {
    IfSeveral,
    Always,
    /// UDP is not tried, so if TCP fails, the server has.
    OnlyTcp,
}

pub(super) struct Records {
    pub lookup: Lookup,
    pub server: SocketAddr,
    pub came_over_tcp: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Miss {
    #[error("{0} says that there is no such name")]
    NoSuchName(SocketAddr),
    #[error("{0} has the name, but no records of that type")]
    NoRecords(SocketAddr),
    #[error("{0}")]
    Failed(String),
}

impl Servers {
    pub fn new(
        addresses: impl Iterator<Item = (SocketAddr, Duration)>,
        attempts: u32,
        edns: bool,
        is_tcp_only: bool,
    ) -> Self {
        let server = |(address, timeout): (SocketAddr, Duration)| {
            let mut server = Server { address, timeout, edns, udp: None };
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
    pub async fn ask(
        &self,
        name: &str,
        kind: RecordType,
        confirm: Confirm,
    ) -> Result<Records, Miss> {
        // From bytes, since hickory holds text to rules that forbid `_`.
        let name = Name::from_labels(name.split('.').map(str::as_bytes))
            .map_err(|error| Miss::Failed(format!("it is not a DNS name: {error}")))?;
        let mut failures = Vec::new();
        for _ in 0..self.attempts {
            failures.clear();
            for server in &self.all {
                match server.ask(&name, kind, confirm).await {
                    Err(Miss::Failed(why)) => failures.push(why),
                    outcome => return outcome,
                }
            }
        }
        Err(Miss::Failed(failures.join(", and ")))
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

    async fn ask(&self, name: &Name, kind: RecordType, confirm: Confirm) -> Result<Records, Miss> {
        let began = Instant::now();
        let Some(udp) = self.udp.as_ref().filter(|_| confirm != Confirm::OnlyTcp) else {
            return self.insist_on_tcp(name, kind).await;
        };
        let is_single = |lookup: &Lookup| {
            lookup.answers().iter().filter(|record| record.record_type() == kind).count() < 2
        };
        match udp.lookup(name.clone(), kind).await {
            Ok(lookup) if confirm == Confirm::IfSeveral && is_single(&lookup) => {
                Ok(Records { lookup, server: self.address, came_over_tcp: false })
            }
            Ok(lookup) => {
                let whole = self.ask_over_tcp(name, kind, TCP_WAIT + 2 * began.elapsed()).await;
                whole.or(Ok(Records { lookup, server: self.address, came_over_tcp: false }))
            }
            Err(NetError::Truncated) => self.insist_on_tcp(name, kind).await,
            // A large reply may be lost in fragments, or be cut in the middle of a record.
            Err(error @ (NetError::Timeout | NetError::Proto(_))) => {
                self.ask_over_tcp(name, kind, TCP_WAIT).await.map_err(|_| self.explain(&error, ""))
            }
            Err(error) => Err(self.explain(&error, "")),
        }
    }

    async fn insist_on_tcp(&self, name: &Name, kind: RecordType) -> Result<Records, Miss> {
        let records = self.ask_over_tcp(name, kind, self.timeout).await;
        records.map_err(|error| self.explain(&error, " over TCP"))
    }

    /// On a connection of its own, since many servers take a connection's queries in turn.
    async fn ask_over_tcp(
        &self,
        name: &Name,
        kind: RecordType,
        wait: Duration,
    ) -> Result<Records, NetError> {
        let client = self.client(NameServerConfig::tcp(self.address.ip()))?;
        let lookup = timeout(wait, client.lookup(name.clone(), kind)).await;
        let lookup = lookup.map_err(|_| NetError::Timeout)??;
        Ok(Records { lookup, server: self.address, came_over_tcp: true })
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
            NetError::Timeout => format!("{server} does not reply{how}"),
            error => format!("{server} cannot be asked{how}: {error}"),
        })
    }
}
