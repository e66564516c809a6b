//! The header with which a TCP balancer says who its client is: PROXY protocol 1 and 2.

use std::future::poll_fn;
use std::net::IpAddr;
use std::time::Duration;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use crate::metrics::BadProxyHeader;
use crate::proxy::Trust;
use crate::rt::Socket;

const V1_START: &[u8] = b"PROXY ";
/// The specification's limit, with the line break.
const V1_MAX_BYTES: usize = 107;
/// Version 2 allows 64 KiB of extensions, and cloud balancers send about 100 bytes.
pub(super) const MAX_BYTES: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Error {
    #[error("it closed without sending anything")]
    NothingSent,
    #[error("its address is not in `trusted_proxies`")]
    Untrusted,
    #[error("it does not start with a PROXY header; is the balancer set to send one?")]
    Missing,
    #[error("its header is not valid: {0}")]
    Invalid(String),
    #[error("its header is longer than {0} bytes")]
    TooLong(usize),
    #[error("its header did not arrive within `client.header_timeout`")]
    TimedOut,
}

impl Error {
    pub fn reason(&self) -> BadProxyHeader {
        match self {
            Self::Untrusted => BadProxyHeader::Untrusted,
            Self::NothingSent | Self::Missing => BadProxyHeader::Missing,
            Self::Invalid(_) | Self::TooLong(_) => BadProxyHeader::Invalid,
            Self::TimedOut => BadProxyHeader::Timeout,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub length: usize,
    /// `None` if the balancer speaks for itself, as in a probe, or does not know.
    pub client: Option<IpAddr>,
}

/// Takes the header from `socket`, and not a byte of what follows.
pub(super) async fn read(
    socket: &mut Socket,
    sender: Trust,
    limit: Duration,
) -> Result<Option<IpAddr>, Error> {
    if sender == Trust::Untrusted {
        return Err(Error::Untrusted);
    }
    timeout(limit, take_header(socket)).await.unwrap_or(Err(Error::TimedOut))
}

async fn take_header(socket: &mut Socket) -> Result<Option<IpAddr>, Error> {
    let (mut bytes, mut taken) = (vec![0; MAX_BYTES], 0);
    let cut = || Error::Invalid("it breaks off".into());
    loop {
        let seen = match poll_fn(|cx| socket.poll_peek(cx, &mut bytes[taken..])).await {
            Ok(count @ 1..) => taken + count,
            _ if taken == 0 => return Err(Error::NothingSent),
            _ => return Err(cut()),
        };
        let header = parse(&bytes[..seen])?;
        // All of an unfinished header is taken, or the next look would not wait for more.
        let end = header.map_or(seen, |header| header.length);
        socket.read_exact(&mut bytes[taken..end]).await.map_err(|_| cut())?;
        match header {
            Some(header) => return Ok(header.client),
            None => taken = end,
        }
    }
}

pub(super) fn is_header(input: &[u8]) -> bool {
    input.starts_with(V1_START) || input.starts_with(v2::PROTOCOL_PREFIX)
}

/// `None` if `input` is the start of a header, and shorter than [`MAX_BYTES`].
pub(super) fn parse(input: &[u8]) -> Result<Option<Header>, Error> {
    let begins = |start: &[u8]| input.iter().zip(start).all(|(given, wanted)| given == wanted);
    if begins(V1_START) {
        parse_text(&input[..input.len().min(V1_MAX_BYTES)])
    } else if begins(v2::PROTOCOL_PREFIX) {
        parse_binary(input)
    } else {
        Err(Error::Missing)
    }
}

fn parse_text(input: &[u8]) -> Result<Option<Header>, Error> {
    let Some(last) = memchr::memchr(b'\n', input) else {
        return if input.len() < V1_MAX_BYTES {
            Ok(None)
        } else {
            Err(Error::TooLong(V1_MAX_BYTES))
        };
    };
    let line = &input[..=last];
    if !line.ends_with(b"\r\n") {
        return Err(Error::Invalid("its line does not end in CRLF".into()));
    }
    // Whatever follows this word is to be ignored, and ppp allows only four fields of it.
    let client = if line.starts_with(b"PROXY UNKNOWN ") {
        None
    } else {
        match v1::Header::try_from(line).map_err(invalid)?.addresses {
            v1::Addresses::Tcp4(ends) => Some(ends.source_address.into()),
            v1::Addresses::Tcp6(ends) => Some(ends.source_address.into()),
            v1::Addresses::Unknown => None,
        }
    };
    Ok(Some(Header { length: line.len(), client }))
}

fn parse_binary(input: &[u8]) -> Result<Option<Header>, Error> {
    let Some(&[high, low]) = input.get(14..16) else { return Ok(None) };
    let length = 16 + usize::from(u16::from_be_bytes([high, low]));
    if length > MAX_BYTES {
        return Err(Error::TooLong(MAX_BYTES));
    }
    let Some(bytes) = input.get(..length) else { return Ok(None) };
    // Its family is to be ignored, and ppp would look for that family's addresses.
    if bytes[12] == v2::Version::Two | v2::Command::Local {
        return Ok(Some(Header { length, client: None }));
    }
    let header = v2::Header::try_from(bytes).map_err(invalid)?;
    let client = match header.addresses {
        v2::Addresses::IPv4(ends) => Some(ends.source_address.into()),
        v2::Addresses::IPv6(ends) => Some(ends.source_address.into()),
        _ => None,
    };
    Ok(Some(Header { length, client }))
}

fn invalid(error: impl ToString) -> Error {
    Error::Invalid(error.to_string())
}
