//! Making an upstream's response head fit to pass on, whichever protocols it comes and goes by.

use http::header::{CONNECTION, CONTENT_LENGTH, TRAILER, UPGRADE};
use http::{HeaderValue, Method, StatusCode, request, response};

use super::failure::{Cause, Delivery, Failure};
use crate::headers::{self, HopByHop};

/// Whether the client may be given a body.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Content {
    Allowed,
    Forbidden,
    /// And the head announced one all the same, so the upstream may yet send it.
    Stray,
}

/// Refuses what is ambiguous, and removes what is hop-by-hop or forbidden by the status.
pub(super) fn mend(
    head: &mut response::Parts,
    found: HopByHop,
    request: &request::Parts,
) -> Result<Content, Failure> {
    let (status, headers) = (head.status, &mut head.headers);
    let is_switch = status == StatusCode::SWITCHING_PROTOCOLS;
    if (is_switch && !request.headers.contains_key(UPGRADE))
        || !found.settle_length(headers)
        || (found.transfer_encoding && headers::has_foreign_coding(headers))
    {
        return Err(Failure::new(Cause::Protocol, Delivery::Responded));
    }
    // RFC 9110 §7.8 and §15.5.22.
    let names_protocols = is_switch || status == StatusCode::UPGRADE_REQUIRED;
    let protocols = (names_protocols && headers.contains_key(UPGRADE))
        .then(|| headers::joined(headers.get_all(UPGRADE), ", "));
    found.remove(headers);
    if is_switch || protocols.is_some() {
        headers.extend(protocols.map(|protocols| (UPGRADE, protocols)));
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    }

    // RFC 9110 §6.4.1, §8.6 and §15.3.6.
    if !matches!(status.as_u16(), 101 | 204 | 205 | 304) {
        let is_head = request.method == Method::HEAD;
        return Ok(if is_head { Content::Forbidden } else { Content::Allowed });
    }
    headers.remove(TRAILER);
    let length = headers.remove(CONTENT_LENGTH);
    if status == StatusCode::RESET_CONTENT {
        headers.insert(CONTENT_LENGTH, HeaderValue::from_static("0"));
    }
    let announces = found.transfer_encoding || length.is_some_and(|length| length != "0");
    // A 304 may describe the body that a 200 would have had.
    Ok(if announces && status != StatusCode::NOT_MODIFIED {
        Content::Stray
    } else {
        Content::Forbidden
    })
}
