//! A route's redirect.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, LOCATION};
use http::{HeaderValue, Response};
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_encode};

use super::refusal::Refusal;
use super::variables::Variables;
use crate::config::{KeySource, Redirect, RedirectTarget, Variable};

/// Browsers read a backslash as a slash.
const NOT_IN_TARGET: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>').add(b'\\').add(b'`');
/// For text that is already a URL's, and must stay one segment or one parameter.
const NOT_IN_PARAMETER: &AsciiSet = &NOT_IN_TARGET.add(b'/').add(b'?').add(b'&');
const NOT_UNRESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub(super) fn response(
    redirect: &Redirect,
    variables: &Variables<'_>,
) -> Result<Response<Bytes>, Refusal> {
    let location = location(&redirect.to, variables)
        .ok_or(Refusal::BadRequest("a redirect needs the request's Host"))?;
    let mut response = Response::new(Bytes::new());
    *response.status_mut() = redirect.status;
    response.headers_mut().extend([(LOCATION, location), (CONTENT_LENGTH, 0.into())]);
    Ok(response)
}

/// `None` if it needs a host and the request has none: browsers read `https:///a` as `https://a`.
pub(super) fn location(target: &RedirectTarget, variables: &Variables<'_>) -> Option<HeaderValue> {
    let (RedirectTarget::Url(template) | RedirectTarget::Path(template)) = target;
    let mut lacks_host = false;
    let filled = variables.fill(template, |text, variable, value| {
        let is_in_query = text.contains(&b'?');
        let (value, escaped) = match variable {
            Variable::Hostname | Variable::Key(KeySource::Host) => {
                lacks_host |= variables.get(&Variable::Hostname).is_empty();
                (value, NOT_IN_PARAMETER)
            }
            Variable::Key(KeySource::Query(_)) => (value, NOT_IN_PARAMETER),
            _ if is_in_query => (value, NOT_UNRESERVED),
            Variable::Key(KeySource::Uri | KeySource::Path) => {
                // The slash is what ends the host, and `OPTIONS *` has none.
                text.push(b'/');
                let rest = value.strip_prefix(b"/").or(value.strip_prefix(b"*"));
                (rest.unwrap_or(value), NOT_IN_TARGET)
            }
            Variable::Key(KeySource::PathSegment(_) | KeySource::PathRegex(_)) => {
                (value, NOT_IN_TARGET)
            }
            _ => (value, NOT_UNRESERVED),
        };
        text.extend(percent_encode(value, escaped).flat_map(str::bytes));
    });
    let mut url = &filled[..];
    // A second slash would begin a host.
    while let (RedirectTarget::Path(_), [b'/', b'/', ..]) = (target, url) {
        url = &url[1..];
    }
    percent_encode(url, CONTROLS).to_string().try_into().ok().filter(|_| !lacks_host)
}
