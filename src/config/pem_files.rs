//! Reading certificates and keys, and saying what is wrong with them or soon will be.

use std::time::{Duration, SystemTime};

use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::error::quoted;
use super::reader::Field;
use crate::rt::timestamp;
use crate::tls::{Certificate, Pem};

/// The alert in grafana/ gives as much notice.
const NOTICE: Duration = Duration::from_secs(14 * 24 * 3600);
/// A file with more is a public bundle, whose dates are its publisher's to watch.
const MAX_WATCHED: usize = 20;

pub(super) type Chain = Vec<CertificateDer<'static>>;

/// `None` if it has none of what is `wanted`, which `has` tells.
fn read(field: &Field<'_>, wanted: &str, has: fn(&Pem) -> bool) -> Option<Pem> {
    let bytes = field.read_file()?;
    let pem = Pem::parse(&bytes);
    if has(&pem) {
        return Some(pem);
    }
    let why = match pem.unused.first() {
        _ if matches!(bytes[..], [0x30, 0x80..=0x84, ..] | [0x30, _, 0x02, ..]) => {
            ": it looks like DER or PKCS #12; convert it with `openssl x509`, `openssl pkey` or `openssl pkcs12`".into()
        }
        Some(unused) => format!(": {unused}"),
        None => String::new(),
    };
    field.fail(format!("the file holds no PEM {wanted}{why}"))
}

pub(super) fn keys(field: &Field<'_>) -> Option<Vec<PrivateKeyDer<'static>>> {
    let pem = read(field, "private key", |pem| !pem.keys.is_empty())?;
    pem.unused.iter().for_each(|unused| field.warn(unused.to_string()));
    Some(pem.keys)
}

pub(super) fn certificates(field: &Field<'_>) -> Option<Chain> {
    let pem = read(field, "certificate", |pem| !pem.certificates.is_empty())?;
    for unused in &pem.unused {
        let note = if unused.is_broken_certificate() { Field::error } else { Field::warn };
        note(field, unused.to_string());
    }
    for (number, der) in (1..).zip(&pem.certificates) {
        match Certificate::parse(der) {
            None => field.warn(format!("certificate {number} in the file is not valid X.509")),
            Some(_) if pem.certificates.len() > MAX_WATCHED => {}
            Some(certificate) => watch_dates(field, &certificate),
        }
    }
    Some(pem.certificates)
}

/// Certificates of which each should be issued by the next.
pub(super) fn chain(field: &Field<'_>) -> Option<Chain> {
    let chain = certificates(field)?;
    let parsed: Vec<Certificate<'_>> =
        chain.iter().filter_map(|der| Certificate::parse(der)).collect();
    if let Some([issued, next]) =
        parsed.array_windows().find(|[issued, next]| !issued.is_issued_by(next))
    {
        let [issued, next] = [issued, next].map(|certificate| quoted(&certificate.subject()));
        field.warn(format!(
            "the chain is out of order: {issued} is followed by {next}, which did not issue it; \
             put the leaf first, and after each certificate its issuer"
        ));
    }
    Some(chain)
}

fn watch_dates(field: &Field<'_>, certificate: &Certificate<'_>) {
    let (now, subject) = (SystemTime::now(), quoted(&certificate.subject()));
    let (not_before, not_after) = (certificate.not_before(), certificate.not_after());
    if not_after < now {
        field.warn(format!(
            "the certificate {subject} expired at {}; renew it",
            timestamp(not_after)
        ));
    } else if now < not_before {
        field.warn(format!(
            "the certificate {subject} is not valid until {}",
            timestamp(not_before)
        ));
    } else if not_after < now + NOTICE {
        field.warn(format!("the certificate {subject} expires soon, at {}", timestamp(not_after)));
    }
    if let Some(file) = field.path() {
        field.note_certificate(certificate.expiry(file));
    }
}
