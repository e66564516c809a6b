//! The messages of `grpc.health.v1.Health/Check`.

use bytes::Bytes;
use http::HeaderMap;

pub(super) const PATH: &str = "/grpc.health.v1.Health/Check";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Unhealthy {
    #[error("the gRPC health check says {0}")]
    Says(&'static str),
    #[error("the gRPC health check does not know the service; check `health.grpc`")]
    UnknownService,
    #[error("the upstream has no gRPC health service")]
    Unimplemented,
    #[error("the gRPC health check failed with status {0}")]
    Status(u32),
    #[error("the response is not a gRPC health check's")]
    Malformed,
}

/// A framed `HealthCheckRequest`, whose field 1 is the service.
pub(super) fn request(service: &str) -> Bytes {
    let (mut message, mut length) = (vec![0x0a], service.len());
    while length >= 0x80 {
        message.push(length as u8 | 0x80);
        length >>= 7;
    }
    message.push(length as u8);
    message.extend(service.bytes());
    [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat().into()
}

/// `ending` is the trailers, or the head of a response that has nothing else.
pub(super) fn judge(body: &[u8], ending: &HeaderMap) -> Result<(), Unhealthy> {
    let code = ending.get("grpc-status").and_then(|code| code.to_str().ok()?.parse().ok());
    match code.ok_or(Unhealthy::Malformed)? {
        0 => {}
        5 => return Err(Unhealthy::UnknownService),
        12 => return Err(Unhealthy::Unimplemented),
        other => return Err(Unhealthy::Status(other)),
    }
    match serving_status(body).ok_or(Unhealthy::Malformed)? {
        1 => Ok(()),
        2 => Err(Unhealthy::Says("NOT_SERVING")),
        3 => Err(Unhealthy::UnknownService),
        _ => Err(Unhealthy::Says("UNKNOWN")),
    }
}

/// Field 1 of a framed `HealthCheckResponse`. Others are skipped, as protobuf requires.
fn serving_status(body: &[u8]) -> Option<u64> {
    let (length, rest) = body.strip_prefix(&[0])?.split_first_chunk()?;
    let (mut message, mut status) = (rest.get(..u32::from_be_bytes(*length) as usize)?, 0);
    while !message.is_empty() {
        let tag = varint(&mut message)?;
        let skipped = match tag & 7 {
            0 if tag >> 3 == 1 => varint(&mut message).map(|value| status = value).map(|()| 0)?,
            0 => varint(&mut message).map(|_| 0)?,
            1 => 8,
            2 => usize::try_from(varint(&mut message)?).ok()?,
            5 => 4,
            _ => return None,
        };
        message = message.get(skipped..)?;
    }
    Some(status)
}

fn varint(input: &mut &[u8]) -> Option<u64> {
    let last = input.iter().take(10).position(|byte| byte & 0x80 == 0)?;
    let bytes = input.split_off(..=last)?;
    Some(bytes.iter().rev().fold(0, |value, byte| value << 7 | u64::from(byte & 0x7f)))
}
