//! Turning a request's head into the one that the upstream gets.

use http::header::{
    ACCEPT, ACCEPT_ENCODING, CONNECTION, CONTENT_LENGTH, COOKIE, HOST, TE, TRAILER,
    TRANSFER_ENCODING, UPGRADE, VIA,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Version};

use super::client::Trust;
use super::header_edits::{HeaderEdits, Spellings, remove_replaced};
use super::refusal::Refusal;
use super::request::Request;
use super::{forwarded, route};
use crate::config::{HeaderRules, HostRule, PoolConfig, Protocol, Route, Rule};
use crate::headers;

pub(super) fn rewrite(
    request: &mut Request<'_>,
    route: &Route,
    pool: &PoolConfig,
) -> Result<(), Refusal> {
    let rules = route.headers.as_ref().filter(|rules| !rules.request.is_empty());
    let edits =
        rules.map(|it| request.with_variables(|given| HeaderEdits::new(&it.request, given)));
    if edits.as_ref().is_some_and(|edits| !edits.has_valid_host()) {
        return Err(Refusal::BadRequest("the request gives no valid Host for the upstream"));
    }
    route::strip_prefix(route, request)?;
    let Request { client, head, body, summary, trust, caller, .. } = request;
    let headers = &mut head.headers;
    let may_upgrade =
        summary.hop_by_hop.other && head.version == Version::HTTP_11 && body.upload().is_none();
    let upgrade = if may_upgrade { headers::upgrade(headers) } else { None };
    summary.hop_by_hop.remove(headers);
    if summary.has_reserved {
        forwarded::remove_forged(headers, *trust);
    }
    match trust {
        Trust::Untrusted => forwarded::describe(headers, client, caller),
        Trust::Trusted => forwarded::extend(headers, client),
    }

    if let HostRule::Literal(host) = &pool.host {
        headers.insert(HOST, host.clone());
    }
    if pool.via {
        headers.append(VIA, via(head.version));
    }
    // RFC 9113 §8.2.3.
    if head.version == Version::HTTP_2 {
        join_cookies(headers);
    }
    if let (Some(rules), Some(edits)) = (rules, edits) {
        if rules.request.iter().any(|rule| forwarded::is_reserved(&rule.name)) {
            caller.add_forwarded(&mut head.headers);
            caller.forwarded = Default::default();
        }
        apply_rules(head, &rules.request, edits, pool);
    }
    let headers = &mut head.headers;
    // The events of a compressed stream cannot be told apart.
    if pool.close_moved.is_some() && headers::has_token(headers, ACCEPT, headers::EVENT_STREAM) {
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    }
    if summary.accepts_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
        if pool.protocol == Protocol::Http1 {
            headers.append(CONNECTION, HeaderValue::from_static("te"));
        }
    }
    if let Some(upload) = body.upload() {
        let rules = rules.cloned();
        upload.clean_trailers_with(move |trailers| clean_trailers(trailers, rules.as_deref()));
        // HTTP/1 has trailers only after a chunked body.
        let has_trailers = head.version == Version::HTTP_2 && headers.contains_key(TRAILER);
        if pool.protocol == Protocol::Http1 && (upload.length().is_none() || has_trailers) {
            headers.remove(CONTENT_LENGTH);
            headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        } else if pool.protocol == Protocol::Http1 {
            upload.end_at_length();
        }
        if summary.expects_continue && head.version == Version::HTTP_11 {
            upload.await_continue();
        }
    }
    head.version = Version::HTTP_11;
    if let Some(protocols) = upgrade {
        headers.insert(UPGRADE, protocols);
        headers.append(CONNECTION, HeaderValue::from_static("upgrade"));
    }
    Ok(())
}

fn join_cookies(headers: &mut HeaderMap) {
    if headers.get_all(COOKIE).iter().nth(1).is_some() {
        headers.insert(COOKIE, headers::joined(headers.get_all(COOKIE), "; "));
    }
}

fn apply_rules(head: &mut Parts, rules: &[Rule], mut edits: HeaderEdits, pool: &PoolConfig) {
    remove_replaced(&mut head.headers, rules, Spellings::Odd);
    // Each attempt sets this `Host`, and a rule has the last word.
    let host = (pool.host == HostRule::Upstream).then_some(&HOST);
    if let Some(late) = edits.take_for_attempts(&head.headers, host) {
        head.extensions.insert(late);
    }
    edits.apply(&mut head.headers, "");
    if rules.iter().any(|rule| rule.name == COOKIE) {
        join_cookies(&mut head.headers);
    }
}

/// Some servers merge trailers into the headers.
fn clean_trailers(trailers: &mut HeaderMap, rules: Option<&HeaderRules>) {
    headers::clean_trailers(trailers);
    forwarded::remove_forged(trailers, Trust::Untrusted);
    if let Some(rules) = rules {
        remove_replaced(trailers, &rules.request, Spellings::All);
    }
}

fn via(version: Version) -> HeaderValue {
    HeaderValue::from_static(match version {
        Version::HTTP_10 => "1.0 ringway",
        Version::HTTP_2 => "2 ringway",
        _ => "1.1 ringway",
    })
}
