//! Responses that come before the final one: 100 Continue and 103 Early Hints.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use tokio::sync::Notify;

use super::attempt::Attempt;
use super::request::{Upload, UploadReader};
use crate::headers;

const MAX_HEADERS: usize = 1000;

pub(super) struct Interim<'a> {
    attempt: &'a Attempt<'a>,
    /// Only if the client is waiting to be told to send its body.
    continued: Option<Arc<Notify>>,
}

impl<'a> Interim<'a> {
    pub fn new(attempt: &'a Attempt<'a>) -> Self {
        let awaits = attempt.body.upload().is_some_and(Upload::awaits_continue);
        Self { attempt, continued: awaits.then(Arc::default) }
    }

    /// The body for this attempt, which waits for any 100 Continue.
    pub fn upload_reader(&self) -> Option<UploadReader> {
        Some(self.attempt.body.upload()?.reader(self.continued.clone()))
    }

    pub fn take(&self, status: StatusCode, mut fields: HeaderMap) {
        match (status, &self.continued, self.attempt.early_hints) {
            (StatusCode::CONTINUE, Some(continued), _) => {
                continued.notify_one();
                if let Some(upload) = self.attempt.body.upload() {
                    upload.note_continue();
                }
            }
            (StatusCode::EARLY_HINTS, _, Some(pass_on)) => {
                // Like trailers, they have no say in the connection or the framing.
                headers::clean_trailers(&mut fields);
                pass_on(fields);
            }
            _ => {}
        }
    }

    /// The same for a head in HTTP/1's form.
    #[cold]
    pub fn take_text(&self, head: &[u8]) {
        let mut fields = vec![httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut parsed = httparse::Response::new(&mut fields);
        let is_whole = httparse::ParserConfig::default()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .parse_response(&mut parsed, head)
            .is_ok_and(|status| status.is_complete());
        let field = |field: &httparse::Header<'_>| {
            let lines: Vec<_> =
                field.value.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).collect();
            HeaderName::try_from(field.name).ok().zip(HeaderValue::try_from(lines.join(&b' ')).ok())
        };
        if is_whole && let Some(Ok(status)) = parsed.code.map(StatusCode::from_u16) {
            self.take(status, parsed.headers.iter().filter_map(field).collect());
        }
    }
}
