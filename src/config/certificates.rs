//! The `tls` settings of listeners and pools.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::ServerName;
use rustls::sign::CertifiedKey;
use serde_json::json;

use super::pem_files::{self, Chain};
use super::reader::{Field, Section};
use super::scalar::{boolean, text};
use super::setting::{Settings, Syntax, file, one_or_more, read_later, settings};
use crate::tls::{self, ClientSettings};

settings! {
    struct Identity {
        /// A PEM chain, leaf first
        cert: () = (), read_later(file());
        /// Its PEM key
        key: () = (), read_later(file());
    }
}

settings! {
    #[derive(Clone, Debug)]
    pub(crate) struct UpstreamTls {
        /// A PEM file of authorities, or system
        ca: Option<Chain> = None, Syntax::new(file(), read_authorities);
        /// The name to send and to verify
        server_name: Option<ServerName<'static>> = None, text(server_name).map(Some);
        /// A PEM chain, for mutual TLS
        identity as "cert": Option<Arc<CertifiedKey>> = None, read_later(file());
        /// Its PEM key
        key: () = (), read_later(file());
        /// false accepts any certificate
        verify: bool = true, boolean();
    }
    checked by read_own_identity;
}

impl UpstreamTls {
    pub(super) fn settings(&self) -> ClientSettings {
        let Self { ca, server_name, identity, verify, .. } = self.clone();
        ClientSettings { authorities: ca.map(Arc::from), server_name, identity, verify }
    }
}

fn identity(section: &Section<'_>) -> Option<Arc<CertifiedKey>> {
    // Both are read whatever happens, so that both are watched.
    let chain = section.require("cert").and_then(pem_files::chain);
    let key = section.require("key")?;
    let keys = pem_files::keys(key)?;
    key.check(tls::identity(chain?, keys))
}

fn read_own_identity(tls: &mut UpstreamTls, section: &Section<'_>) {
    if section.get("cert").is_some() || section.get("key").is_some() {
        tls.identity = identity(section);
    }
}

fn read_authorities(field: &Field<'_>, authorities: &mut Option<Chain>) {
    let is_file = field.text().is_some_and(|text| !text.eq_ignore_ascii_case("system"));
    *authorities = if is_file { pem_files::certificates(field) } else { None };
}

fn server_name(text: &str) -> Result<ServerName<'static>, String> {
    text.to_owned().try_into().map_err(|_| "should be a host name or an IP address".into())
}

pub(super) fn listener_tls() -> Syntax<Option<Arc<ServerConfig>>> {
    let schema = json!({"anyOf": [one_or_more(Identity::schema(&["cert", "key"])), {"enum": ["off", false]}]});
    Syntax::new(schema, |field, config| {
        let items = field.list();
        if items.is_empty() {
            field.error("needs at least one certificate, as in {cert: a.pem, key: a.key}");
        } else if field.switch() != Some(false) {
            let identities = items.iter().filter_map(|item| identity(&Identity::read(item).1));
            *config = field.check(tls::server_config(identities.collect()));
        }
    })
}
