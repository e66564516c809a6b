//! The `session` settings: where a server issues a session's id, and where clients return it.

use std::fmt;

use http::HeaderName;
use serde_json::json;

use super::key::KeySource;
use super::reader::Section;
use super::scalar::{Scalar, boolean, keyword, text};
use super::secrets::{Secrets, secret_files};
use super::setting::{Settings, Syntax, list, settings};
use crate::json::Pointer;

settings! {
    #[derive(Clone, Debug)]
    pub(crate) struct Session {
        /// The application, which sets issued and returned
        app: Option<App> = None, app().map(Some);
        /// Where a response has a new id: json:NAME, header:NAME or location
        issued: Option<Issued> = None, text(Issued::parse).map(Some);
        /// Where a request has it: query:NAME, header:NAME or path
        returned: Vec<Returned> = Vec::new(), list(text(Returned::parse));
        /// Sessions outlast their upstream's restart, so their requests never go to another
        durable: bool = false, boolean();
        /// A file whose contents sign tags, or a list of which the first signs and all verify
        secrets as "secret_file": Secrets = Secrets::default(), secret_files();
    }
    checked by apply_app;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum App {
    SocketIo,
    SignalR,
    Mcp,
    Tus,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Issued {
    Json(Pointer),
    Header(HeaderName),
    /// The last segment of its path.
    Location,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Returned {
    Query(String),
    Header(HeaderName),
    Path,
}

const APPS: [(&str, App); 4] =
    [("socket.io", App::SocketIo), ("signalr", App::SignalR), ("mcp", App::Mcp), ("tus", App::Tus)];

fn app() -> Scalar<App> {
    keyword(APPS)
}

/// `off`, an application's name, or a section.
pub(super) fn syntax() -> Syntax<Option<Session>> {
    let schema = json!({"anyOf": [Session::schema(&[]), app().schema, {"enum": ["off", false]}]});
    Syntax::new(schema, |field, session: &mut Option<Session>| {
        if field.is_map() {
            session.get_or_insert_default().overlay(&field.section(Session::NAMES));
        } else if field.switch() == Some(false) {
            *session = None;
        } else if let Some(app) = field.parse(app().parse) {
            let session = session.get_or_insert_default();
            (session.app, session.issued, session.returned) =
                (Some(app), Some(app.issued()), app.returned());
        }
    })
}

fn apply_app(session: &mut Session, section: &Section<'_>) {
    let is_given = |name| section.get(name).is_some();
    if is_given("issued") {
        session.app.take_if(|_| !is_given("app"));
    }
    let Some(app) = session.app.filter(|_| is_given("app")) else { return };
    if !is_given("issued") {
        session.issued = Some(app.issued());
    }
    if !is_given("returned") {
        session.returned = app.returned();
    }
}

impl App {
    const MCP_SESSION_ID: HeaderName = HeaderName::from_static("mcp-session-id");

    fn issued(self) -> Issued {
        match self {
            Self::SocketIo => Issued::Json(Pointer::field("sid")),
            Self::SignalR => Issued::Json(Pointer::field("connectionToken")),
            Self::Mcp => Issued::Header(Self::MCP_SESSION_ID),
            Self::Tus => Issued::Location,
        }
    }

    fn returned(self) -> Vec<Returned> {
        match self {
            Self::SocketIo => vec![Returned::Query("sid".into())],
            // The header is for refreshing a connection's credentials.
            Self::SignalR => vec![
                Returned::Query("id".into()),
                Returned::Header(HeaderName::from_static("x-signalr-connection-token")),
            ],
            Self::Mcp => vec![Returned::Header(Self::MCP_SESSION_ID)],
            Self::Tus => vec![Returned::Path],
        }
    }
}

impl Issued {
    fn parse(text: &str) -> Result<Self, String> {
        let (kind, argument) = text.split_once(':').unwrap_or((text, ""));
        match (kind.trim().to_ascii_lowercase().as_str(), argument.trim()) {
            ("location", "") => Ok(Self::Location),
            ("json", pointer) if pointer.starts_with('/') => {
                Pointer::parse(pointer).map(Self::Json)
            }
            ("json", name) if !name.is_empty() => Ok(Self::Json(Pointer::field(name))),
            _ => match KeySource::parse(text) {
                Ok(KeySource::Header(http::header::LOCATION)) => Ok(Self::Location),
                Ok(KeySource::Header(name)) => id_header(name).map(Self::Header),
                _ => Err(expected("json:NAME, header:NAME or location")),
            },
        }
    }
}

impl Returned {
    fn parse(text: &str) -> Result<Self, String> {
        match KeySource::parse(text) {
            Ok(KeySource::Query(name)) => Ok(Self::Query(name)),
            Ok(KeySource::Header(name)) => id_header(name).map(Self::Header),
            Ok(KeySource::Path) => Ok(Self::Path),
            _ => Err(expected("query:NAME, header:NAME or path")),
        }
    }
}

fn expected(forms: &str) -> String {
    format!("should be {forms}; for an id in a cookie, use `sticky_cookie`")
}

fn id_header(name: HeaderName) -> Result<HeaderName, String> {
    match name.as_str() {
        "cookie" | "set-cookie" => Err("is for cookies; use `sticky_cookie`".into()),
        "host" | "connection" | "upgrade" | "content-length" | "transfer-encoding" => {
            Err("is part of HTTP itself, and cannot carry a tag".into())
        }
        _ => Ok(name),
    }
}

impl fmt::Display for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (APPS.iter().find(|(_, app)| Some(*app) == self.app), &self.issued) {
            (Some((name, _)), _) => f.write_str(name),
            (None, Some(Issued::Json(pointer))) => write!(f, "json:{pointer}"),
            (None, Some(Issued::Header(name))) => write!(f, "header:{name}"),
            (None, _) => f.write_str("location"),
        }
    }
}
