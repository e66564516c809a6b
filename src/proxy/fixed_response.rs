//! A route's `respond`.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Response};

use super::variables::Variables;
use crate::config::{Escaping, FixedResponse};
use crate::headers::PLAIN_TEXT;

pub(super) fn response(fixed: &FixedResponse, variables: &Variables<'_>) -> Response<Bytes> {
    let body = variables.fill(&fixed.body, |text, _, value| escape(text, value, fixed.escaping));
    let length = body.len();
    let mut response = Response::new(body.into());
    *response.status_mut() = fixed.status;
    let headers = response.headers_mut();
    if !matches!(fixed.status.as_u16(), 204 | 304) {
        headers.insert(CONTENT_LENGTH, length.into());
    }
    if length > 0 {
        headers.insert(CONTENT_TYPE, PLAIN_TEXT);
    }
    if fixed.body.fixed().is_none() {
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    }
    response
}

fn escape(text: &mut Vec<u8>, value: &[u8], escaping: Escaping) {
    for &byte in String::from_utf8_lossy(value).as_bytes() {
        match (escaping, byte) {
            (Escaping::Html, b'&' | b'<' | b'>' | b'"' | b'\'') => {
                text.extend(format!("&#{byte};").bytes());
            }
            (Escaping::Json, b'"' | b'\\' | b'\'' | b'<' | b'`' | ..b' ') => {
                text.extend(format!("\\u{byte:04x}").bytes());
            }
            _ => text.push(byte),
        }
    }
}
