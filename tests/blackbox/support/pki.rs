//! A private certificate authority.

use std::path::Path;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

pub struct Pki(CertifiedIssuer<'static, KeyPair>);

impl Pki {
    /// The authority's own certificate is also valid for `ca.test`, as `openssl req -x509` makes them.
    pub fn new() -> Self {
        let mut params = CertificateParams::new(["ca.test".to_owned()]).unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::OrganizationName, "test");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue(&self, name: &str) -> (rcgen::Certificate, KeyPair) {
        let key = KeyPair::generate().unwrap();
        (CertificateParams::new([name.to_owned()]).unwrap().signed_by(&key, &self.0).unwrap(), key)
    }

    /// Writes `ca.pem`, and `STEM.pem` and `STEM.key` for `name`. Gives that certificate.
    pub fn write(&self, folder: &Path, stem: &str, name: &str) -> CertificateDer<'static> {
        let (certificate, key) = self.issue(name);
        std::fs::write(folder.join("ca.pem"), self.0.pem()).unwrap();
        std::fs::write(folder.join(format!("{stem}.pem")), certificate.pem()).unwrap();
        std::fs::write(folder.join(format!("{stem}.key")), key.serialize_pem()).unwrap();
        certificate.der().clone()
    }

    fn roots(&self) -> Arc<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        Arc::new(roots)
    }

    pub fn client(&self) -> ClientConfig {
        ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(self.roots())
            .with_no_client_auth()
    }

    pub fn server(&self, name: &str) -> ServerConfig {
        let (certificate, key) = self.issue(name);
        let builder = server_builder().with_no_client_auth();
        builder.with_single_cert(vec![certificate.der().clone()], private(&key)).unwrap()
    }

    pub fn self_signed_server(&self) -> ServerConfig {
        let builder = server_builder().with_no_client_auth();
        builder.with_single_cert(vec![self.0.der().clone()], private(self.0.key())).unwrap()
    }

    pub fn mutual_server(&self, name: &str) -> ServerConfig {
        let (certificate, key) = self.issue(name);
        let clients =
            WebPkiClientVerifier::builder_with_provider(self.roots(), provider()).build().unwrap();
        let builder = server_builder().with_client_cert_verifier(clients);
        builder.with_single_cert(vec![certificate.der().clone()], private(&key)).unwrap()
    }
}

fn private(key: &KeyPair) -> PrivateKeyDer<'static> {
    PrivateKeyDer::Pkcs8(key.serialize_der().into())
}

fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

fn server_builder() -> rustls::ConfigBuilder<ServerConfig, rustls::WantsVerifier> {
    ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap()
}
