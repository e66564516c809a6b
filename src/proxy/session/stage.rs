//! What `session` does to a request and to its response.

use std::cell::Cell;

use http::header::{Entry, LOCATION};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::handshake::{Form, Handshake};
use super::ids::{self, TaggedId, Untagger};
use super::issuing_body::{self, Untaggable};
use crate::config::{self, App, Issued, Returned, Route};
use crate::metrics::{Loss, Tie};
use crate::pool::{PoolView, Snapshot};
use crate::proxy::key;
use crate::proxy::member_response::MemberResponse;
use crate::proxy::refusal::Refusal;
use crate::proxy::request::Request;
use crate::proxy::route;

const UPLOAD_CONCAT: HeaderName = HeaderName::from_static("upload-concat");

pub(in crate::proxy) struct Session {
    returned: Option<TaggedId>,
    /// Of the response's body, if that may issue an id.
    form: Option<Form>,
    /// It creates one part of a tus upload.
    pub begins_partial_upload: bool,
}

impl Session {
    /// Takes every tag out of the request. `None` if the pool has no `session`.
    #[inline]
    pub fn untag<'a>(
        request: &mut Request<'_>,
        route: &mut &'a Route,
        pool: &PoolView,
        snapshot: &'a Snapshot,
    ) -> Result<Option<Box<Self>>, Refusal> {
        let Some(config) = &pool.config.session else { return Ok(None) };
        let session = Self::read(&mut request.head, config)?;
        // A false tag must not carry a path past the route that it belongs to.
        if session.returned.is_some()
            && std::mem::replace(route, route::find(request, snapshot)?).pool() != route.pool()
        {
            return Err(Refusal::BadRequest(
                "without its session's tag, the path has another route",
            ));
        }
        Ok(Some(session))
    }

    fn read(head: &mut Parts, config: &config::Session) -> Result<Box<Self>, Refusal> {
        let mut untagger = Untagger::default();
        for place in &config.returned {
            let (path, query) = (head.uri.path().as_bytes(), head.uri.query().map(str::as_bytes));
            let joined = |path: &[u8], query: Option<&[u8]>| {
                query.map_or(path.to_vec(), |query| [path, b"?", query].concat())
            };
            let target = match place {
                Returned::Query(name) => query
                    .and_then(|query| untagger.query(query, name))
                    .map(|query| joined(path, Some(&query))),
                Returned::Header(name) => {
                    change_header(&mut head.headers, name, |value| untagger.value(value));
                    None
                }
                Returned::Path => {
                    let path = untagger.path(path);
                    change_header(&mut head.headers, &UPLOAD_CONCAT, |value| {
                        ids::change_parts(value, |url| untagger.url(url))
                    });
                    path.map(|path| joined(&path, query))
                }
            };
            if let Some(target) = target {
                head.uri = target
                    .try_into()
                    .map_err(|_| Refusal::BadRequest("the request target is not valid"))?;
            }
        }
        let returned = untagger.first;
        // A token can be renewed, or replaced after its upstream has gone.
        let form =
            form_of_response(head, config).filter(|&form| returned.is_none() || form == Form::Json);
        if form.is_some() {
            issuing_body::narrow_codings(&mut head.headers);
        }
        let begins_partial_upload = config.issued == Some(Issued::Location)
            && head.headers.get(UPLOAD_CONCAT).is_some_and(|value| value == "partial");
        Ok(Box::new(Self { returned, form, begins_partial_upload }))
    }

    /// The member that the request's tag names, if it had one.
    pub fn issuer(&self, pool: &PoolView) -> Option<Result<usize, Loss>> {
        let member = self.returned.as_ref()?.issuer(pool.tags.as_ref()?);
        let is_durable = pool.config.session.as_ref()?.durable;
        Some(member.and_then(|member| {
            let is_lost = pool.members[member].is_down() && !is_durable;
            if is_lost { Err(Loss::Unavailable) } else { Ok(member) }
        }))
    }

    /// For a durable session's request that did not reach its upstream.
    #[cold]
    pub fn issuer_is_away(pool: &PoolView) -> Refusal {
        Refusal::IssuerAway(match pool.config.session.as_ref().and_then(|it| it.app) {
            // After any other status, tus-js-client gives the upload up or starts it again.
            Some(App::Tus) => StatusCode::LOCKED,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        })
    }

    /// True if the response had an id.
    pub async fn tag(&self, served: &mut MemberResponse, pool: &PoolView) -> bool {
        let (Some(config), Some(tags)) = (&pool.config.session, &pool.tags) else { return false };
        let (MemberResponse { member, response }, is_tagged) = (served, Cell::new(false));
        let tagger = &|id: &[u8]| {
            is_tagged.set(true);
            tags.write(*member, id)
        };
        let is_success =
            response.status().is_success() && response.status() != StatusCode::PARTIAL_CONTENT;
        let headers = response.headers_mut();
        match (&config.issued, self.form) {
            // Clients take the id from any response, an error's too.
            (Some(Issued::Header(name)), _) => change_header(headers, name, |id| {
                (!id.is_empty()).then(|| [id, tagger(id).as_bytes()].concat())
            }),
            // A redirect's may lead to another site.
            (Some(Issued::Location), _) if is_success => {
                change_header(headers, &LOCATION, |url| ids::tag_url(url, tagger));
                change_header(headers, &UPLOAD_CONCAT, |value| {
                    ids::change_parts(value, |url| ids::tag_url(url, tagger))
                });
            }
            (Some(Issued::Json(id)), Some(form)) if is_success => {
                if let Err(why) = issuing_body::tag(response, Handshake { form, id, tagger }).await
                    && (form != Form::Json || why == Untaggable::Coding)
                    && let Some(count) = pool.state.limit_log.admit()
                {
                    let (pool, upstream) =
                        (&*pool.state.name, &*pool.members[*member].upstream.name);
                    tracing::warn!(pool, upstream, error = %why, count, "cannot tag a response");
                }
            }
            _ => {}
        }
        if is_tagged.get() {
            pool.members[*member].upstream.ties.note_use(Tie::Tag);
        }
        is_tagged.get()
    }
}

/// A known application's other responses are left alone, whatever fields they have.
fn form_of_response(head: &Parts, config: &config::Session) -> Option<Form> {
    let has = |name| key::parameter(head, name).is_some();
    let is_negotiation = || {
        let last = head.uri.path().trim_end_matches('/').rsplit('/').next();
        last.is_some_and(|last| last.eq_ignore_ascii_case("negotiate"))
    };
    match config.app {
        _ if !matches!(config.issued, Some(Issued::Json(_))) => None,
        Some(App::SocketIo) => (has("EIO") || has("transport")).then_some(Form::EngineIo),
        Some(App::SignalR) => is_negotiation().then_some(Form::Negotiate),
        _ => Some(if has("EIO") { Form::EngineIo } else { Form::Json }),
    }
}

/// Each line keeps its value unless `change` gives another.
fn change_header(
    headers: &mut HeaderMap,
    name: &HeaderName,
    mut change: impl FnMut(&[u8]) -> Option<Vec<u8>>,
) {
    let Ok(Entry::Occupied(mut lines)) = headers.try_entry(name) else { return };
    for line in lines.iter_mut() {
        if let Some(Ok(changed)) = change(line.as_bytes()).map(HeaderValue::try_from) {
            *line = changed;
        }
    }
}
