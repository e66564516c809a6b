//! Holding the start of a response that may issue an id, until that is tagged or cannot be.

use std::future::poll_fn;
use std::io::Read;
use std::time::Duration;

use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http::HeaderMap;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH};
use tokio::time::{Instant, timeout_at};

use super::handshake::{Form, Handshake};
use crate::headers;
use crate::json::ScanBudget;
use crate::transfer::{ReadAhead, Source};
use crate::upstream::{UpstreamBody, UpstreamResponse};

/// As it comes, and once it is decompressed.
const MAX_BYTES: usize = 64 << 10;
/// A response that takes longer is a stream.
const MAX_WAIT: Duration = Duration::from_secs(2);
/// These describe the bytes that the upstream sent.
const VALIDATORS: [&str; 5] = ["etag", "content-digest", "repr-digest", "digest", "content-md5"];

/// Why a response that may have an id is passed on as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Untaggable {
    #[error("it is larger than {} KiB", MAX_BYTES >> 10)]
    Large,
    #[error("its body took more than {MAX_WAIT:?}")]
    Slow,
    #[error("it is compressed, but not with gzip or deflate")]
    Coding,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Coding {
    Identity,
    Gzip,
    Deflate,
}

impl Coding {
    fn named(name: &[u8]) -> Option<Self> {
        match &name.trim_ascii().to_ascii_lowercase()[..] {
            b"identity" => Some(Self::Identity),
            b"gzip" | b"x-gzip" => Some(Self::Gzip),
            b"deflate" => Some(Self::Deflate),
            _ => None,
        }
    }

    fn of(headers: &HeaderMap) -> Result<Self, Untaggable> {
        match headers::content_codings(headers).take(2).collect::<Vec<_>>()[..] {
            [] => Ok(Self::Identity),
            [only] => Self::named(only).ok_or(Untaggable::Coding),
            _ => Err(Untaggable::Coding),
        }
    }

    fn decode(self, body: &[u8]) -> Result<Vec<u8>, Untaggable> {
        let read = |decoder: &mut dyn Read| {
            let mut text = Vec::new();
            decoder
                .take(MAX_BYTES as u64 + 1)
                .read_to_end(&mut text)
                .map_err(|_| Untaggable::Coding)?;
            if text.len() > MAX_BYTES { Err(Untaggable::Large) } else { Ok(text) }
        };
        match self {
            Self::Identity => read(&mut &*body),
            Self::Gzip => read(&mut MultiGzDecoder::new(body)),
            // Some servers leave out zlib's wrapper.
            Self::Deflate => {
                read(&mut ZlibDecoder::new(body)).or_else(|_| read(&mut DeflateDecoder::new(body)))
            }
        }
    }
}

/// Leaves the upstream only those of the client's codings that can be read here.
pub(super) fn narrow_codings(headers: &mut HeaderMap) {
    if !headers.contains_key(ACCEPT_ENCODING) {
        return;
    }
    let is_known =
        |item: &&[u8]| item.split(|&byte| byte == b';').next().and_then(Coding::named).is_some();
    let known: Vec<&[u8]> = headers
        .get_all(ACCEPT_ENCODING)
        .iter()
        .flat_map(headers::tokens)
        .filter(is_known)
        .collect();
    let value = if known.is_empty() { b"identity".to_vec() } else { known.join(&b", "[..]) };
    if let Ok(value) = value.try_into() {
        headers.insert(ACCEPT_ENCODING, value);
    }
}

/// No byte is lost, whatever the result. A body that gets a tag goes on uncompressed.
pub(super) async fn tag(
    response: &mut UpstreamResponse,
    handshake: Handshake<'_>,
) -> Result<(), Untaggable> {
    let may_be_json = |kind: String| {
        matches!(&*kind, "application/json" | "text/plain") || kind.ends_with("+json")
    };
    if handshake.form == Form::Json
        && !headers::media_type(response.headers()).is_none_or(may_be_json)
    {
        return Ok(());
    }
    if response.body().length.is_some_and(|length| length > MAX_BYTES as u64) {
        return Err(Untaggable::Large);
    }
    let coding = Coding::of(response.headers())?;
    let (mut held, mut read) = (Vec::new(), ReadAhead::default());
    let outcome =
        read_and_tag(response.body_mut(), coding, handshake, (&mut held, &mut read)).await;
    let is_tagged = outcome.as_ref().map(Option::is_some).map_err(|&why| why);
    read.data = outcome.ok().flatten().unwrap_or(held).into();
    response.body_mut().put_back(read);
    if is_tagged? {
        let (length, headers) = (response.body().length, response.headers_mut());
        headers.remove(CONTENT_ENCODING);
        for name in VALIDATORS {
            headers.remove(name);
        }
        if let Some(length) = length {
            headers.insert(CONTENT_LENGTH, length.into());
        }
    }
    Ok(())
}

/// Gives what takes the place of `held`, if anything does.
async fn read_and_tag(
    body: &mut UpstreamBody,
    coding: Coding,
    handshake: Handshake<'_>,
    (held, read): (&mut Vec<u8>, &mut ReadAhead<<UpstreamBody as Source>::Error>),
) -> Result<Option<Vec<u8>>, Untaggable> {
    let (deadline, mut budget) = (Instant::now() + MAX_WAIT, ScanBudget::default());
    while !body.is_at_end() && body.length != Some(0) {
        let next = timeout_at(deadline, poll_fn(|cx| body.poll_frame(cx))).await;
        let Some(data) = read.sort(next.map_err(|_| Untaggable::Slow)?) else { break };
        held.extend_from_slice(&data);
        if coding == Coding::Identity
            && budget.spend(held.len())
            && let Ok(tagged) = handshake.tag(held)
        {
            return Ok(tagged);
        }
        if held.len() > MAX_BYTES {
            return Err(Untaggable::Large);
        }
    }
    if held.is_empty() {
        return Ok(None);
    }
    Ok(handshake.tag(&coding.decode(held)?).unwrap_or_default())
}
