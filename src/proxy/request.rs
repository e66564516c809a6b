//! A request as the stages pass it along.

use std::cell::OnceCell;
use std::sync::Arc;

use http::header::TE;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Version};
use tokio::time::Instant;

use super::attempts::Attempts;
use super::client::{Client, Scheme, Trust, ip_header};
use super::forwarded;
use super::header_edits::HeaderEdits;
use super::member_response::MemberResponse;
use super::record::Record;
use super::refusal::Refusal;
use super::variables::Variables;
use crate::access::Entry;
use crate::config::{HeaderRules, ProcessConfig};
use crate::headers::{self, HopByHop, Persistence};
use crate::pool::{Choices, PoolView};
use crate::request_id::RequestId;
use crate::transfer::Cutoff;
use crate::upstream::{Caller, EarlyHints, RequestBody};

pub(super) struct Request<'a> {
    pub client: &'a Client,
    /// The client's until it is rewritten, and then the upstream's.
    pub head: Box<Parts>,
    pub body: RequestBody,
    pub summary: Summary,
    pub trust: Trust,
    pub caller: Caller,
    /// The client behind a trusted proxy.
    forwarded_ip: Option<HeaderValue>,
    pub record: Record,
    /// What may end its response early.
    pub cutoff: Option<Box<Cutoff>>,
    pub early_hints: EarlyHints<'a>,
    /// Its route's.
    pub response_edits: Option<Box<HeaderEdits>>,
    /// Only once a template has asked for it, or the access log.
    id: OnceCell<RequestId>,
}

/// What one pass over the client's head found.
#[derive(Clone, Copy)]
pub(super) struct Summary {
    pub version: Version,
    pub hop_by_hop: HopByHop,
    pub persistence: Persistence,
    /// It has a header that only a proxy may set.
    pub has_reserved: bool,
    pub hosts: u8,
    pub expects_continue: bool,
    pub accepts_trailers: bool,
    pub is_grpc: bool,
}

impl<'a> Request<'a> {
    pub fn new(
        client: &'a Client,
        head: Box<Parts>,
        body: RequestBody,
        early_hints: EarlyHints<'a>,
        process: &ProcessConfig,
    ) -> Self {
        let trusted = &process.trusted_proxies;
        let trust = Trust::of(client.ip, trusted);
        let forwarded_ip = (trust == Trust::Trusted)
            .then(|| forwarded::client_ip(&head.headers, client.ip, trusted));
        let logged = process.access_log.as_ref();
        let entry = logged.map(|_| Entry::begin(&head, forwarded_ip.unwrap_or(client.ip)));
        let summary = Summary::of(&head);
        Self {
            id: entry.as_ref().map_or_else(OnceCell::new, |entry| entry.request_id.into()),
            response_edits: None,
            record: Record::open(&client.worker, entry, body.upload()),
            caller: Caller { signs_in: summary.hop_by_hop.signs_in, ..Caller::new(&client.id) },
            summary,
            forwarded_ip: forwarded_ip.map(ip_header),
            client,
            head,
            body,
            trust,
            cutoff: None,
            early_hints,
        }
    }

    /// Tries `choices` in turn until one responds.
    pub async fn send(
        &mut self,
        pool: &PoolView,
        choices: &mut Choices<'_>,
    ) -> Result<MemberResponse, Refusal> {
        let Self { client, caller, head, body, record, early_hints, response_edits, .. } = self;
        let hint = |mut fields| {
            response_edits.iter().for_each(|edits| edits.remove_from(&mut fields));
            early_hints.iter().for_each(|send| send(std::mem::take(&mut fields)));
        };
        let mut attempts = Attempts::new(pool, head, body, &client.worker, caller);
        attempts.early_hints = early_hints.and(Some(&hint));
        let now = if record.attempts.count == 0 { record.started } else { Instant::now() };
        attempts.run(choices, &mut record.attempts, now).await
    }

    /// Only until the head is rewritten.
    pub fn scheme(&self) -> Scheme {
        forwarded::scheme(&self.head.headers, self.client, self.trust)
    }

    /// Only until the head is rewritten.
    pub fn with_variables<T>(&self, work: impl FnOnce(&Variables<'_>) -> T) -> T {
        work(&Variables {
            head: &self.head,
            client_ip: self.client_ip(),
            scheme: self.scheme(),
            port: self.client.listener.port,
            request_id: &|| *self.id.get_or_init(RequestId::new),
        })
    }

    #[inline]
    pub fn prepare_response(&mut self, rules: &Option<Arc<HeaderRules>>) {
        self.response_edits = rules.as_ref().filter(|it| !it.response.is_empty()).map(|rules| {
            Box::new(self.with_variables(|variables| HeaderEdits::new(&rules.response, variables)))
        });
    }

    #[inline]
    pub fn edit_response(&self, headers: &mut HeaderMap) {
        if let Some(edits) = &self.response_edits {
            let in_flight = self.record.attempts.in_flight.as_ref();
            edits.apply(headers, in_flight.map_or("", |it| &it.upstream.name));
        }
    }

    pub fn client_ip(&self) -> &HeaderValue {
        self.forwarded_ip.as_ref().unwrap_or_else(|| self.client.ip_text())
    }
}

impl Summary {
    fn of(head: &Parts) -> Self {
        let (mut hop_by_hop, mut hosts) = (HopByHop::default(), 0u8);
        let (mut has_reserved, mut expects_continue, mut is_grpc) = (false, false, false);
        for (name, value) in &head.headers {
            match name.as_str() {
                "host" => hosts = hosts.saturating_add(1),
                "content-type" => is_grpc = headers::is_grpc(value),
                "expect" => expects_continue = headers::is_continue(value),
                _ => {
                    hop_by_hop.note(name, value);
                    has_reserved |= forwarded::is_reserved(name);
                }
            }
        }
        Self {
            version: head.version,
            persistence: hop_by_hop.persistence(head.version),
            accepts_trailers: hop_by_hop.other && headers::has_token(&head.headers, TE, "trailers"),
            hop_by_hop,
            has_reserved,
            hosts,
            expects_continue,
            is_grpc,
        }
    }
}
