//! Looking up one name: the hosts file, then each search domain, then the C library.
//! Answers are sorted, so the order of records never matters.

use std::fmt;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::pin::pin;
use std::time::{Duration, Instant};

use futures_util::future::{Either, select};
use hickory_resolver::proto::rr::{RData, RecordType};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::servers::{Miss, Records, Servers, TcpUse};
use super::system::{Settings, bare};
use crate::rt::run_blocking;

/// Some servers never answer for AAAA, so it is waited for only this long after A.
const AAAA_WAIT: Duration = Duration::from_millis(500);
/// How soon a name is asked again when only one family failed.
const A_RETRY: Duration = Duration::from_secs(1);
const AAAA_RETRY: Duration = Duration::from_secs(30);
/// For addresses that come with no TTL.
const LOCAL_TTL: Duration = Duration::from_secs(5);
const C_LIBRARY_WAIT: Duration = Duration::from_secs(2);
/// The C library's calls cannot be cancelled, and must leave helper threads for other work.
static C_LIBRARY_CALLS: Semaphore = Semaphore::const_new(2);
/// After this many failed lookups in a row, a server that needs TCP is believed over UDP.
const TCP_PATIENCE: u32 = 5;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Query {
    /// The addresses of one server.
    Host(String),
    /// A server at each address.
    Addresses(String),
    Service(String),
}

/// An SRV record.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Service {
    /// In lower case, with no final dot.
    pub host: String,
    pub port: u16,
    pub priority: u16,
    pub weight: u16,
}

#[derive(Clone, Default)]
pub(super) struct Answer {
    /// IPv4 first.
    pub ips: Vec<IpAddr>,
    pub services: Vec<Service>,
    pub ttl: Duration,
    /// The full name that DNS has it under.
    found_as: Option<String>,
    /// The server that gave it, if it gives all of it only over TCP.
    tcp_with: Option<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LookupError {
    /// DNS has said that there is nothing.
    #[error("{0}")]
    Absent(String),
    /// What DNS has is not known.
    #[error("{0}")]
    Failed(String),
}

impl Query {
    fn name(&self) -> &str {
        let (Self::Host(name) | Self::Addresses(name) | Self::Service(name)) = self;
        name
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Answer {
    fn local(mut ips: Vec<IpAddr>) -> Self {
        ips.sort_unstable();
        ips.dedup();
        Self { ips, ttl: LOCAL_TTL, ..Self::default() }
    }
}

/// `last` is the last answer, since which so many lookups have been `failures`.
pub(super) async fn look_up(
    settings: &Settings,
    query: &Query,
    last: &Answer,
    failures: u32,
) -> Result<Answer, LookupError> {
    let (name, is_service) = (query.name(), matches!(query, Query::Service(_)));
    let in_hosts_file = |name: &str| {
        settings.in_hosts_file(name).filter(|_| !is_service).map(|ips| Answer::local(ips.into()))
    };
    if let Some(answer) = in_hosts_file(name) {
        return Ok(answer);
    }
    let tcp = TcpUse {
        confirms_one: !matches!(query, Query::Host(_)),
        only_with: last.tcp_with.filter(|_| failures < TCP_PATIENCE),
    };
    let (candidates, mut misses) = (settings.candidates(name), Vec::new());
    let (mut tried, mut is_denied, mut met_silence) = (Vec::new(), false, false);
    for candidate in &candidates {
        let (is_known, is_as_written) =
            (last.found_as.as_ref() == Some(candidate), *candidate == bare(name));
        // As in glibc, a domain that gets no reply ends the search.
        if met_silence && !is_known && !is_as_written {
            continue;
        }
        let outcome = match is_service {
            true => services(&settings.servers, candidate, tcp).await,
            false => addresses(&settings.servers, candidate, tcp, is_known.then_some(last)).await,
        };
        match outcome {
            Ok(answer) => return Ok(Answer { found_as: Some(candidate.clone()), ..answer }),
            // A later candidate would be some other service.
            Err(miss) if is_known && miss.is_failure() => {
                return Err(LookupError::Failed(miss.to_string()));
            }
            Err(miss) => {
                met_silence |= matches!(miss, Miss::Silent(_)) && !is_as_written;
                misses.push(miss);
            }
        }
        tried.push(candidate.as_str());
        is_denied |= is_known;
    }
    if let Some(answer) = candidates.iter().find_map(|candidate| in_hosts_file(candidate)) {
        return Ok(answer);
    }
    if settings.are_the_systems
        && !is_service
        && last.found_as.is_none()
        && let Ok(Some(ips)) = timeout(C_LIBRARY_WAIT, ask_c_library(name.to_owned())).await
    {
        return Ok(Answer::local(ips));
    }
    Err(explain(&tried, misses, is_denied))
}

/// `is_denied` if DNS has denied the name under which it once had it, whatever else has failed.
fn explain(tried: &[&str], mut misses: Vec<Miss>, is_denied: bool) -> LookupError {
    misses.sort_by_key(|miss| match miss {
        Miss::Failed(_) | Miss::Silent(_) if !is_denied => 0,
        Miss::NoRecords(_) => 1,
        Miss::NoSuchName(_) => 2,
        Miss::Failed(_) | Miss::Silent(_) => 3,
    });
    let tried = match tried {
        [_] => String::new(),
        several => format!(" (tried {})", several.join(", ")),
    };
    match misses.first() {
        Some(miss) if miss.is_failure() => LookupError::Failed(format!("{miss}{tried}")),
        miss => {
            LookupError::Absent(format!("{}{tried}", miss.map(Miss::to_string).unwrap_or_default()))
        }
    }
}

/// For whatever else the system has in `nsswitch.conf`, such as mDNS.
async fn ask_c_library(name: String) -> Option<Vec<IpAddr>> {
    let turn = C_LIBRARY_CALLS.acquire().await;
    let found = run_blocking(move || ((name.as_str(), 0).to_socket_addrs(), drop(turn)).0).await;
    Some(found.ok()?.map(|address| address.ip()).collect())
}

fn ttl(records: &Records) -> Duration {
    records.lookup.valid_until().saturating_duration_since(Instant::now())
}

/// A and AAAA. If only one of them fails, its addresses are taken from `last`.
async fn addresses(
    servers: &Servers,
    name: &str,
    tcp: TcpUse,
    last: Option<&Answer>,
) -> Result<Answer, Miss> {
    let [v4, v6] = [RecordType::A, RecordType::AAAA].map(|kind| servers.ask(name, kind, tcp));
    let (v4, v6) = match select(pin!(v4), pin!(v6)).await {
        Either::Left((v4 @ (Ok(_) | Err(Miss::NoSuchName(_))), v6)) => {
            let late = || Err(Miss::Failed("there is no reply about AAAA records".into()));
            (v4, timeout(AAAA_WAIT, v6).await.unwrap_or_else(|_| late()))
        }
        Either::Left((v4, v6)) => (v4, v6.await),
        Either::Right((v6, v4)) => (v4.await, v6),
    };
    let had_v6 = last.map(|last| last.ips.iter().any(IpAddr::is_ipv6));
    match (&v4, &v6, had_v6) {
        (Err(Miss::NoRecords(_)), Err(miss), None) if miss.is_failure() => return Err(miss.clone()),
        (Err(Miss::NoRecords(_)), Err(miss), Some(true)) if miss.is_failure() => {}
        (Err(miss), Err(_), _) => return Err(miss.clone()),
        _ => {}
    }

    let (mut ips, mut least_ttl, mut tcp_with) = (Vec::new(), Duration::MAX, None);
    for (outcome, is_v4, retry) in [(v4, true, A_RETRY), (v6, false, AAAA_RETRY)] {
        match outcome {
            Ok(records) => {
                ips.extend(records.lookup.answers().iter().filter_map(|it| it.data.ip_addr()));
                least_ttl = least_ttl.min(ttl(&records));
                tcp_with = tcp_with.or(records.need_tcp.then_some(records.server));
            }
            Err(Miss::Failed(_) | Miss::Silent(_)) => {
                let known = last.iter().flat_map(|last| &last.ips);
                ips.extend(known.filter(|ip| ip.is_ipv4() == is_v4));
                least_ttl = least_ttl.min(retry);
            }
            Err(Miss::NoSuchName(_) | Miss::NoRecords(_)) => {}
        }
    }
    if ips.is_empty() {
        return Err(Miss::Failed("the answer holds no address".into()));
    }
    Ok(Answer { ttl: least_ttl, tcp_with, ..Answer::local(ips) })
}

async fn services(servers: &Servers, name: &str, tcp: TcpUse) -> Result<Answer, Miss> {
    let records = servers.ask(name, RecordType::SRV, tcp).await?;
    let services = records.lookup.answers().iter().filter_map(|record| match &record.data {
        // A target of "." says that there is no such service (RFC 2782).
        RData::SRV(srv) if !srv.target.is_root() && srv.port > 0 => Some(Service {
            host: bare(&srv.target.to_ascii()),
            port: srv.port,
            priority: srv.priority,
            weight: srv.weight,
        }),
        _ => None,
    });
    let mut services: Vec<Service> = services.collect();
    if services.is_empty() {
        return Err(Miss::NoRecords(records.server));
    }
    services.sort_unstable();
    // A target that is listed again keeps its best priority, and its weights there add up.
    services.dedup_by(|later, first| {
        let is_same = (&later.host, later.port) == (&first.host, first.port);
        if is_same && later.priority == first.priority {
            first.weight = first.weight.saturating_add(later.weight);
        }
        is_same
    });
    let (ttl, tcp_with) = (ttl(&records), records.need_tcp.then_some(records.server));
    Ok(Answer { services, ttl, tcp_with, ..Answer::default() })
}
