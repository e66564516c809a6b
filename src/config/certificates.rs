//! The `tls` settings of listeners and pools.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::sign::CertifiedKey;

use super::reader::{Field, Section};
use super::scalar::boolean;
use crate::tls::{self, ClientSettings};

pub(super) const IDENTITY_FIELDS: &[&str] = &["cert", "key"];
pub(super) const UPSTREAM_FIELDS: &[&str] = &["ca", "server_name", "cert", "key", "verify"];

fn chain(field: &Field<'_>) -> Option<Vec<CertificateDer<'static>>> {
    field.check(tls::certificates(&field.read_file()?))
}

fn identity(section: &Section<'_>) -> Option<Arc<CertifiedKey>> {
    // Both are read whatever happens, so that both are watched.
    let chain = section.require("cert").and_then(chain);
    let key = section.require("key")?;
    let pem = key.read_file()?;
    key.check(tls::identity(chain?, &pem))
}

pub(super) fn read_listener(field: &Field<'_>) -> Option<Arc<ServerConfig>> {
    let items = field.list();
    if items.is_empty() {
        return field.fail("needs at least one certificate, as in {cert: a.pem, key: a.key}");
    }
    let identities = items.iter().filter_map(|item| identity(&item.section(IDENTITY_FIELDS)));
    field.check(tls::server_config(identities.collect()))
}

pub(super) fn read_upstream(field: &Field<'_>, settings: &mut ClientSettings) {
    let section = field.section(UPSTREAM_FIELDS);
    if let Some(ca) = section.get("ca") {
        let is_file = ca.text().is_some_and(|text| !text.eq_ignore_ascii_case("system"));
        settings.authorities = if is_file { chain(ca) } else { None };
    }
    section.set("server_name", &mut settings.server_name, |text| {
        let name = ServerName::try_from(text.to_owned());
        name.map(Some).map_err(|_| "should be a host name or an IP address".into())
    });
    if section.get("cert").is_some() || section.get("key").is_some() {
        settings.identity = identity(&section);
    }
    section.set("verify", &mut settings.verify, boolean);
}
