//! What each admin route responds with.

use std::fmt::Display;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{
    ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderValue, Method, Response, StatusCode, Uri};
use tokio::sync::Mutex;

use super::api::{self, LookupError};
use super::{exposition, stale, status_page};
use crate::control::{Handle, Trigger};
use crate::pool::{Live, Phase};
use crate::rt::run_blocking;

const JSON: &str = "application/json";
const METRICS: &str = "text/plain; version=0.0.4; charset=utf-8";
const TEXT: &str = "text/plain; charset=utf-8";

pub(crate) struct Admin {
    pub(super) live: Arc<Live>,
    control: Handle,
    /// Large pools make large responses, so only one is made at a time.
    rendering: Arc<Mutex<()>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    Page,
    Pools,
    Lookup,
    Stale,
    Metrics,
    Health,
    Ready,
    Reload,
}

impl Admin {
    pub fn new(live: Arc<Live>, control: Handle) -> Self {
        Self { live, control, rendering: Arc::default() }
    }

    pub(super) async fn handle(&self, method: &Method, uri: &Uri) -> Response<Bytes> {
        let route = match uri.path() {
            "/" => Route::Page,
            "/api/pools" => Route::Pools,
            "/api/lookup" => Route::Lookup,
            "/api/stale" => Route::Stale,
            "/metrics" => Route::Metrics,
            "/healthz" => Route::Health,
            "/readyz" => Route::Ready,
            "/api/reload" => Route::Reload,
            _ => {
                return text(
                    StatusCode::NOT_FOUND,
                    "not found; try /, /metrics, /healthz or /readyz",
                );
            }
        };
        let allowed = match route {
            Route::Reload => "POST",
            // A page on another site cannot send a DELETE.
            Route::Stale => "GET, HEAD, DELETE",
            _ => "GET, HEAD",
        };
        if !allowed.split(", ").any(|allowed| method == allowed) {
            let mut response = text(StatusCode::METHOD_NOT_ALLOWED, &format!("use {allowed}"));
            response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
            return response;
        }
        let query = uri.query().unwrap_or_default().to_owned();
        match route {
            Route::Page => page(),
            Route::Pools => respond(StatusCode::OK, JSON, self.render(api::pools).await),
            Route::Lookup => self.render(move |live| json(api::lookup(live, &query))).await,
            Route::Stale if method == Method::DELETE => {
                match stale::clear(&self.live, &query).await {
                    Ok(Ok(())) => text(StatusCode::OK, "cleared"),
                    Ok(Err(error)) => text(
                        StatusCode::INTERNAL_SERVER_ERROR,
                        &format!("cleared, but not saved: {error}"),
                    ),
                    Err(error) => refuse(error),
                }
            }
            Route::Stale => self.render(move |live| json(stale::list(live, &query))).await,
            Route::Metrics => {
                respond(StatusCode::OK, METRICS, self.render(exposition::render).await)
            }
            Route::Health if self.control.is_alive() => text(StatusCode::OK, "ok"),
            Route::Health => {
                text(StatusCode::SERVICE_UNAVAILABLE, "the control task has died; restart ringway")
            }
            Route::Ready => self.readiness(),
            Route::Reload => match self.control.reload(Trigger::Api).await {
                Ok(()) => text(StatusCode::OK, "reloaded"),
                Err(error) => text(StatusCode::BAD_REQUEST, &error.to_string()),
            },
        }
    }

    async fn render<T: Send + 'static>(
        &self,
        render: impl FnOnce(&Live) -> T + Send + 'static,
    ) -> T {
        // The turn goes with the work, which carries on if its client leaves.
        let (turn, live) = (self.rendering.clone().lock_owned().await, self.live.clone());
        run_blocking(move || (render(&live), drop(turn)).0).await
    }

    fn readiness(&self) -> Response<Bytes> {
        if !self.live.is_in(Phase::Serving) {
            return text(StatusCode::SERVICE_UNAVAILABLE, "shutting down");
        }
        match self.live.snapshot.load().pools.iter().find(|pool| pool.ring.is_empty()) {
            None => text(StatusCode::OK, "ready"),
            Some(pool) => {
                let why = format!("pool {} has no eligible upstream", pool.state.name);
                text(StatusCode::SERVICE_UNAVAILABLE, &why)
            }
        }
    }
}

fn json(found: Result<impl Display, LookupError>) -> Response<Bytes> {
    found.map_or_else(refuse, |value| respond(StatusCode::OK, JSON, format!("{value}\n")))
}

fn refuse(error: LookupError) -> Response<Bytes> {
    match error {
        LookupError::BadRequest(why) => text(StatusCode::BAD_REQUEST, &why),
        LookupError::NotFound(why) => text(StatusCode::NOT_FOUND, &why),
    }
}

fn page() -> Response<Bytes> {
    let mut response =
        respond(StatusCode::OK, "text/html; charset=utf-8", status_page::HTML.as_str());
    response
        .headers_mut()
        .insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(&status_page::POLICY));
    response
}

fn text(status: StatusCode, line: &str) -> Response<Bytes> {
    respond(status, TEXT, format!("{line}\n"))
}

fn respond(
    status: StatusCode,
    content_type: &'static str,
    body: impl Into<Bytes>,
) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let headers = [
        (CONTENT_TYPE, content_type),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-store"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
