//! The admin listener. It reads the snapshot, and changes nothing but by asking for a reload.

mod api;
mod exposition;
mod families;
mod listener;

use std::sync::Arc;

use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, Response, StatusCode, Uri};
use tokio::sync::Mutex;

pub(crate) use self::api::lookup_json;
pub(crate) use self::listener::serve;
use crate::control::{Handle, Trigger};
use crate::pool::{Live, Phase};
use crate::rt::run_blocking;

const TEXT: &str = "text/plain; charset=utf-8";

pub(crate) struct Admin {
    live: Arc<Live>,
    control: Handle,
    /// Large pools make large answers, so only one is made at a time.
    rendering: Mutex<()>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    Metrics,
    Health,
    Ready,
    Reload,
}

impl Admin {
    pub fn new(live: Arc<Live>, control: Handle) -> Self {
        Self { live, control, rendering: Mutex::new(()) }
    }

    async fn answer(&self, method: &Method, uri: &Uri) -> Response<Bytes> {
        let route = match uri.path() {
            "/metrics" => Route::Metrics,
            "/healthz" => Route::Health,
            "/readyz" => Route::Ready,
            "/api/reload" => Route::Reload,
            _ => {
                return text(StatusCode::NOT_FOUND, "not found; try /metrics, /healthz or /readyz");
            }
        };
        let allowed = if route == Route::Reload { "POST" } else { "GET, HEAD" };
        if !allowed.split(", ").any(|allowed| method == allowed) {
            let mut response = text(StatusCode::METHOD_NOT_ALLOWED, &format!("use {allowed}"));
            response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
            return response;
        }
        match route {
            Route::Metrics => self.render(prometheus::TEXT_FORMAT, exposition::render).await,
            Route::Health => text(StatusCode::OK, "ok"),
            Route::Ready => self.readiness(),
            Route::Reload => match self.control.reload(Trigger::Api).await {
                Ok(()) => text(StatusCode::OK, "reloaded"),
                Err(error) => text(StatusCode::BAD_REQUEST, &error.to_string()),
            },
        }
    }

    async fn render(
        &self,
        content_type: &'static str,
        render: fn(&Live) -> String,
    ) -> Response<Bytes> {
        let (_turn, live) = (self.rendering.lock().await, self.live.clone());
        respond(StatusCode::OK, content_type, run_blocking(move || render(&live)).await)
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
