//! Single DNS lookups. Answers are sorted, so the order of records never matters.

use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::time::{Duration, Instant};

use futures_util::future::{Either, select};
use futures_util::{StreamExt, stream};
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::lookup::Lookup;
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{RData, RecordType};
use tokio::time::timeout;

/// Some servers never answer for AAAA, so it is waited for only this long after A.
const AAAA_WAIT: Duration = Duration::from_millis(500);
/// How soon a name is asked again when only one family failed.
const A_RETRY: Duration = Duration::from_secs(1);
const AAAA_RETRY: Duration = Duration::from_secs(30);
const CONCURRENT_TARGETS: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Target {
    /// In lower case, with no final dot.
    pub host: String,
    /// 0 unless it comes from an SRV record.
    pub port: u16,
    /// IPv4 first.
    pub ips: Vec<IpAddr>,
}

pub(super) struct Answer {
    pub targets: Vec<Target>,
    pub valid_until: Instant,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum LookupError {
    #[error(transparent)]
    Failed(#[from] NetError),
    #[error("there are no records")]
    Empty,
}

/// Asks `servers`, or the system's if there are none.
pub(super) fn resolver(servers: &[SocketAddr]) -> Result<TokioResolver, NetError> {
    let with_given = || {
        let server = |address: &SocketAddr| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            server
        };
        let config = ResolverConfig::from_name_servers(servers.iter().map(server).collect());
        TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
    };
    let mut builder = match servers {
        [] => TokioResolver::builder_tokio().unwrap_or_else(|error| {
            tracing::warn!(%error, "cannot read the system's DNS settings; only the hosts file is used");
            with_given()
        }),
        _ => with_given(),
    };
    // Each name is asked again only when its TTL is over, and a failure must not be remembered.
    builder.options_mut().cache_size = 0;
    builder.options_mut().negative_max_ttl = Some(Duration::ZERO);
    builder.build()
}

/// A and AAAA. If only one of them fails, its addresses are taken from `last`.
pub(super) async fn host(
    resolver: &TokioResolver,
    name: &str,
    last: &[IpAddr],
) -> Result<Answer, LookupError> {
    let family = |kind| async move { (kind, resolver.lookup(name, kind).await) };
    let (v4, v6) = (pin!(family(RecordType::A)), pin!(family(RecordType::AAAA)));
    let (Either::Left((first, other)) | Either::Right((first, other))) = select(v4, v6).await;
    let second = match first {
        (RecordType::A, Ok(_)) => {
            timeout(AAAA_WAIT, other).await.unwrap_or((RecordType::AAAA, Err(NetError::Timeout)))
        }
        _ => other.await,
    };

    let (mut ips, mut expiries, mut failure) = (Vec::new(), Vec::new(), LookupError::Empty);
    let mut retry_at = None;
    for (kind, outcome) in [first, second] {
        match outcome {
            Ok(lookup) => {
                ips.extend(lookup.answers().iter().filter_map(|record| record.data.ip_addr()));
                expiries.push(lookup.valid_until());
            }
            Err(error) if error.is_no_records_found() => {}
            Err(error) => {
                ips.extend(last.iter().filter(|ip| ip.is_ipv4() == (kind == RecordType::A)));
                failure = error.into();
                retry_at =
                    Some(Instant::now() + if kind == RecordType::A { A_RETRY } else { AAAA_RETRY });
            }
        }
    }
    let valid_until = expiries.into_iter().min().filter(|_| !ips.is_empty()).ok_or(failure)?;
    let valid_until = retry_at.map_or(valid_until, |retry_at| retry_at.min(valid_until));
    ips.sort_unstable();
    ips.dedup();
    Ok(Answer { targets: vec![Target { host: bare(name), port: 0, ips }], valid_until })
}

/// SRV, and then each target's addresses. A target whose lookup fails keeps those in `last`.
pub(super) async fn service(
    resolver: &TokioResolver,
    name: &str,
    last: &[Target],
) -> Result<Answer, LookupError> {
    let lookup = resolver.lookup(name, RecordType::SRV).await?;
    let resolve = |(name, port): (String, u16)| async move {
        let host = bare(&name);
        let known = last.binary_search_by(|target| target.host.cmp(&host));
        let known = known.map_or(&[][..], |place| &last[place].ips);
        let (ips, valid_until) = match self::host(resolver, &name, known).await {
            Ok(answer) => (
                answer.targets.into_iter().flat_map(|target| target.ips).collect(),
                answer.valid_until,
            ),
            Err(_) => (known.to_vec(), Instant::now()),
        };
        (Target { host, port, ips }, valid_until)
    };
    let resolved =
        stream::iter(service_records(&lookup)).map(resolve).buffer_unordered(CONCURRENT_TARGETS);
    let (mut targets, expiries): (Vec<Target>, Vec<Instant>) = resolved.unzip().await;
    targets.sort_unstable();
    let valid_until = expiries.into_iter().min().ok_or(LookupError::Empty)?;
    Ok(Answer { targets, valid_until: valid_until.min(lookup.valid_until()) })
}

fn service_records(lookup: &Lookup) -> Vec<(String, u16)> {
    let records = lookup.answers().iter().filter_map(|record| match &record.data {
        // A target of "." says that there is no such service (RFC 2782).
        RData::SRV(srv) if !srv.target.is_root() && srv.port > 0 => {
            Some((srv.target.to_ascii(), srv.port))
        }
        _ => None,
    });
    records.collect()
}

fn bare(name: &str) -> String {
    name.trim_end_matches('.').to_ascii_lowercase()
}
