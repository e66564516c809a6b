//! What a certificate says. webpki reads only those that it could verify, so no X.509 v1 and no CN.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustls::pki_types::ServerName;
use x509_parser::certificate::{X509Certificate, X509CertificateParser};
use x509_parser::extensions::GeneralName;
use x509_parser::nom::Parser;
use x509_parser::time::ASN1Time;

/// In a message or a label.
const MAX_NAME_CHARS: usize = 100;

pub(crate) struct Certificate<'a>(X509Certificate<'a>);

/// When a certificate in a file expires.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Expiry {
    pub file: PathBuf,
    pub subject: String,
    /// In hexadecimal.
    pub serial: String,
    pub not_after: SystemTime,
}

fn time(time: ASN1Time) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(time.timestamp().max(0) as u64)
}

impl<'a> Certificate<'a> {
    pub fn parse(der: &'a [u8]) -> Option<Self> {
        X509CertificateParser::new().parse(der).ok().map(|(_, certificate)| Self(certificate))
    }

    pub fn not_before(&self) -> SystemTime {
        time(self.0.validity().not_before)
    }

    pub fn not_after(&self) -> SystemTime {
        time(self.0.validity().not_after)
    }

    /// Its `SubjectPublicKeyInfo`.
    pub fn public_key(&self) -> &'a [u8] {
        self.0.tbs_certificate.subject_pki.raw
    }

    /// By name alone.
    pub fn is_issued_by(&self, issuer: &Certificate<'_>) -> bool {
        self.0.issuer().as_raw() == issuer.0.subject().as_raw()
    }

    fn alternative_names(&self) -> impl Iterator<Item = &GeneralName<'_>> {
        let extension = self.0.subject_alternative_name().ok().flatten();
        extension.into_iter().flat_map(|extension| &extension.value.general_names)
    }

    /// Those in its SAN, in lower case, with wildcards as written.
    pub fn dns_names(&self) -> impl Iterator<Item = String> {
        self.alternative_names().filter_map(|name| match name {
            GeneralName::DNSName(name) => Some(name.to_ascii_lowercase()),
            _ => None,
        })
    }

    /// Its CN in lower case, if its SAN has no DNS name to outrank that (RFC 6125 §6.4.4).
    pub fn fallback_name(&self) -> Option<String> {
        self.common_name()
            .filter(|_| self.dns_names().next().is_none())
            .map(str::to_ascii_lowercase)
    }

    fn common_name(&self) -> Option<&str> {
        self.0.subject().iter_common_name().last()?.as_str().ok()
    }

    /// The DNS names and IP addresses in its SAN, and its CN if that counts and is a host name.
    pub fn names(&self) -> Vec<String> {
        let ips = self.alternative_names().filter_map(|name| match name {
            GeneralName::IPAddress(bytes) => {
                let v4 = <[u8; 4]>::try_from(*bytes).map(IpAddr::from);
                v4.or(<[u8; 16]>::try_from(*bytes).map(IpAddr::from)).ok()
            }
            _ => None,
        });
        let common = self
            .fallback_name()
            .filter(|name| ServerName::try_from(name.replace('*', "x")).is_ok());
        self.dns_names().chain(common).chain(ips.map(|ip| ip.to_string())).collect()
    }

    /// For one that is trusted as itself. With no SAN, only a host name in its CN can rule it out,
    /// and only for another host name.
    pub fn may_be_for(&self, name: &ServerName<'_>) -> bool {
        let (own, has_san) = (self.names(), self.alternative_names().next().is_some());
        match name {
            ServerName::DnsName(name) => {
                (!has_san && own.is_empty())
                    || patterns_for(name.as_ref()).any(|it| own.contains(&it))
            }
            ip => !has_san || own.iter().any(|own| *own == ip.to_str()),
        }
    }

    /// Something short to know it by.
    pub fn subject(&self) -> String {
        let name = self.common_name().map(str::to_owned).or_else(|| self.dns_names().next());
        name.unwrap_or_else(|| self.0.subject().to_string()).chars().take(MAX_NAME_CHARS).collect()
    }

    pub fn expiry(&self, file: PathBuf) -> Expiry {
        let serial = self
            .0
            .raw_serial()
            .iter()
            .take(MAX_NAME_CHARS)
            .map(|byte| format!("{byte:02x}"))
            .collect();
        Expiry { file, subject: self.subject(), serial, not_after: self.not_after() }
    }
}

/// The names in a certificate that would match `name`: itself, and then a wildcard.
pub(super) fn patterns_for(name: &str) -> impl Iterator<Item = String> + use<> {
    let name = name.trim_end_matches('.').to_ascii_lowercase();
    let wildcard = name.split_once('.').map(|(_, parent)| format!("*.{parent}"));
    std::iter::once(name).chain(wildcard)
}
