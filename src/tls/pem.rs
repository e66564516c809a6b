//! Finding PEM blocks in a file as people save it. rustls's reader wants each marker on a line of
//! its own, and passes over a block without a word if it is not.

use base64::Engine;
use base64::engine::DecodePaddingMode;
use base64::engine::general_purpose::{GeneralPurpose, GeneralPurposeConfig};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

const BEGIN: &str = "-----BEGIN ";
const END: &str = "-----END ";
const DASHES: &str = "-----";
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

/// The blocks of one file. A certificate and its key may share it.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Pem {
    pub certificates: Vec<CertificateDer<'static>>,
    pub keys: Vec<PrivateKeyDer<'static>>,
    /// What is wrong with each block that gave neither.
    pub unused: Vec<Unused>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("the {label} block on line {line} {why}")]
pub(crate) struct Unused {
    label: String,
    line: usize,
    why: Why,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
enum Why {
    #[error("has no BEGIN line")]
    NoBegin,
    #[error("has no END line")]
    NoEnd,
    #[error("is not valid base64")]
    NotBase64,
    #[error("is encrypted; decrypt it with `openssl pkey -in OLD -out NEW`")]
    Encrypted,
    #[error("is not used; convert it with `openssl x509 -in OLD -out NEW`")]
    Trusted,
    #[error("is not used; convert it with `openssl pkcs7 -print_certs -in OLD -out NEW`")]
    Pkcs7,
    #[error("is neither a certificate nor a key in a PEM form, and is not used")]
    Foreign,
}

impl Pem {
    /// Lines that start with `#` are comments.
    pub fn parse(text: &str) -> Self {
        let is_comment = |line: &str| line.trim_start().starts_with('#');
        let lines: Vec<&str> =
            text.lines().map(|line| if is_comment(line) { "" } else { line }).collect();
        let (text, mut pem, mut line) = (lines.join("\n"), Self::default(), 1);
        for (index, piece) in text.split(BEGIN).enumerate() {
            let mut ends = piece.split(END);
            let (start, mut at) = (ends.next().unwrap_or_default(), line);
            at += start.matches('\n').count();
            if index > 0 {
                let (label, body) = label(start);
                let end = ends.next().inspect(|end| at += end.matches('\n').count());
                let added = end.ok_or(Why::NoEnd).and_then(|_| pem.add(label, body));
                pem.unused.extend(added.err().map(|why| Unused::new(label, line, why)));
            }
            for stray in ends {
                pem.unused.push(Unused::new(label(stray).0, at, Why::NoBegin));
                at += stray.matches('\n').count();
            }
            line = at;
        }
        pem
    }

    fn add(&mut self, label: &str, body: &str) -> Result<(), Why> {
        // A value that has been through JSON or an environment variable has `\n` for its breaks.
        let digits: String =
            body.replace("\\r", "").replace("\\n", "").split_whitespace().collect();
        let der = || BASE64.decode(&digits).map_err(|_| Why::NotBase64);
        match label {
            "CERTIFICATE" | "X509 CERTIFICATE" => self.certificates.push(der()?.into()),
            _ if label == "ENCRYPTED PRIVATE KEY" || body.contains("Proc-Type:") => {
                return Err(Why::Encrypted);
            }
            "PRIVATE KEY" => self.keys.push(PrivateKeyDer::Pkcs8(der()?.into())),
            "RSA PRIVATE KEY" => self.keys.push(PrivateKeyDer::Pkcs1(der()?.into())),
            "EC PRIVATE KEY" => self.keys.push(PrivateKeyDer::Sec1(der()?.into())),
            // openssl writes these beside a key, and they add nothing to it.
            "EC PARAMETERS" | "DH PARAMETERS" => {}
            "TRUSTED CERTIFICATE" => return Err(Why::Trusted),
            "PKCS7" => return Err(Why::Pkcs7),
            _ => return Err(Why::Foreign),
        }
        Ok(())
    }
}

/// What follows a marker's first word: the label, and the rest.
fn label(text: &str) -> (&str, &str) {
    let first_line = text.lines().next().unwrap_or_default();
    let end = first_line.find(DASHES).unwrap_or(first_line.len());
    (text[..end].trim(), text[end..].trim_start_matches('-'))
}

impl Unused {
    fn new(label: &str, line: usize, why: Why) -> Self {
        // The rest of a broken line may be a key's.
        let words = label.split(' ').take_while(|word| {
            word.len() < 12
                && word.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit())
        });
        Self { label: words.take(4).collect::<Vec<_>>().join(" "), line, why }
    }

    /// The file was meant to have a certificate there, and has none.
    pub fn is_broken_certificate(&self) -> bool {
        self.label == "CERTIFICATE" && self.why == Why::NotBase64
    }
}
