//! A private certificate authority.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig, SupportedProtocolVersion};

/// The paths of a self-signed X.509 v1 certificate with `CN=app.test`, made by OpenSSL, and its key.
pub fn version_1() -> (String, String) {
    let path = |kind| format!("{}/tests/data/x509-v1.{kind}", env!("CARGO_MANIFEST_DIR"));
    (path("pem"), path("key"))
}

/// Serves that certificate, with its own key or with a stranger's.
pub fn version_1_server(version: &'static SupportedProtocolVersion, has_key: bool) -> ServerConfig {
    let (cert, key) = version_1();
    let key = match has_key {
        true => PrivateKeyDer::from_pem_file(key).unwrap(),
        false => private(&KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()),
    };
    let key = provider().key_provider.load_private_key(key).unwrap();
    let own = CertifiedKey::new(vec![CertificateDer::from_pem_file(cert).unwrap()], key);
    let builder =
        ServerConfig::builder_with_provider(provider()).with_protocol_versions(&[version]);
    builder.unwrap().with_no_client_auth().with_cert_resolver(Arc::new(SingleCertAndKey::from(own)))
}

pub struct Pki(CertifiedIssuer<'static, KeyPair>);

impl Pki {
    /// The authority's own certificate is also valid for `ca.test`, as `openssl req -x509` makes them.
    pub fn new() -> Self {
        let mut params = CertificateParams::new(["ca.test".to_owned()]).unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        // A name of its own, so that what it issues is unknown to the others and not just forged.
        static MADE: AtomicUsize = AtomicUsize::new(0);
        let name = format!("test {}", MADE.fetch_add(1, Ordering::Relaxed));
        params.distinguished_name.push(rcgen::DnType::OrganizationName, name);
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

    /// The PEM of a certificate for `name` that `adjust` has changed, and of its key.
    pub fn issue_pem(
        &self,
        name: &str,
        adjust: impl FnOnce(&mut CertificateParams),
    ) -> [String; 2] {
        let (mut params, key) =
            (CertificateParams::new([name.to_owned()]).unwrap(), KeyPair::generate().unwrap());
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        adjust(&mut params);
        [params.signed_by(&key, &self.0).unwrap().pem(), key.serialize_pem()]
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    pub fn server_of([cert, key]: &[String; 2]) -> ServerConfig {
        let chain = vec![CertificateDer::from_pem_slice(cert.as_bytes()).unwrap()];
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap();
        server_builder().with_no_client_auth().with_single_cert(chain, key).unwrap()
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
