//! Finding PEM blocks in a file as people save it. rustls's reader wants each marker on a line of
//! its own, and passes over a block without a word if it is not.

use base64::Engine;
use base64::engine::DecodePaddingMode;
use base64::engine::general_purpose::{GeneralPurpose, GeneralPurposeConfig};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

const BEGIN: &str = "-----BEGIN ";
const END: &str = "-----END ";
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
#[error("the {what} on line {line} {why}")]
pub(crate) struct Unused {
    what: String,
    line: usize,
    why: Why,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
enum Why {
    #[error("has no BEGIN line, or one that is mistyped")]
    NoBegin,
    #[error("looks like DER, and is not used; convert it with `openssl x509 -inform der`")]
    Binary,
    #[error("is cut short")]
    CutShort,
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
    pub fn parse(file: &[u8]) -> Self {
        let (text, mut pem) = (tidy(file), Self::default());
        let starts =
            text.match_indices(BEGIN).map(|(at, _)| at).filter(|&at| begins_block(&text, at));
        let mut starts = starts.peekable();
        let mut line = 1;
        pem.look_between(&text[..starts.peek().copied().unwrap_or(text.len())], &mut line);
        while let Some(start) = starts.next() {
            let next = starts.peek().copied();
            let piece = &text[start + BEGIN.len()..next.unwrap_or(text.len())];
            let (block, after) = piece.split_once(END).unwrap_or((piece, ""));
            let (label, body) = label(block);
            let added = match next {
                _ if block.len() < piece.len() => pem.add(label, body),
                Some(_) => Err(Why::NoEnd),
                None => Err(Why::CutShort),
            };
            pem.unused.extend(added.err().map(|why| Unused::block(label, line, why)));
            line += block.matches('\n').count();
            pem.look_between(after, &mut line);
        }
        pem
    }

    /// Notes the first thing in `text` that may have been meant for a block.
    fn look_between(&mut self, text: &str, line: &mut usize) {
        let is_base64 = |run: &str| {
            run.len() >= 60 && run.contains(char::is_uppercase) && run.contains(char::is_lowercase)
        };
        let found = text.split('\n').zip(*line..).find_map(|(text, line)| {
            let why = match text {
                _ if text.contains('\u{6}') && text.contains('\u{3}') => Why::Binary,
                _ if is_base64(base64_run(text.trim_start())) => Why::NoBegin,
                _ => return None,
            };
            Some(Unused { what: "data".into(), line, why })
        });
        self.unused.extend(found);
        *line += text.matches('\n').count();
    }

    fn add(&mut self, label: &str, body: &str) -> Result<(), Why> {
        let digits: String = body.split_whitespace().collect();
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

/// Makes plain lines of any encoding that has ASCII in it, even a file that is UTF-16 only in part.
/// Lines that start with `#` are comments.
fn tidy(file: &[u8]) -> String {
    let bytes: Vec<u8> = file.iter().copied().filter(|&byte| byte != 0).collect();
    let text = String::from_utf8_lossy(&bytes).replace(['\u{feff}', '\u{fffd}', '\u{a0}'], " ");
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let lines = text.lines().map(|line| if line.trim_start().starts_with('#') { "" } else { line });
    // A value that has been through JSON or an environment variable has `\n` for its breaks.
    lines.collect::<Vec<_>>().join("\n").replace("\\r", " ").replace("\\n", " ")
}

fn base64_run(text: &str) -> &str {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '+' && c != '/')
        .next()
        .unwrap_or_default()
}

/// False for a marker that a sentence only mentions. All DER starts with `M` in base64.
fn begins_block(text: &str, at: usize) -> bool {
    let before = text[..at].trim_end_matches([' ', '\t']);
    let rest = label(&text[at + BEGIN.len()..]).1.trim_start_matches([' ', '\t']);
    let is_alone = (before.is_empty() || before.ends_with(['\n', '-']))
        && (rest.is_empty() || rest.starts_with('\n'));
    let run = base64_run(rest.trim_start());
    is_alone || (run.starts_with('M') && run.len() >= 16)
}

/// What follows a marker's first word: the label, and the rest.
fn label(text: &str) -> (&str, &str) {
    let end = text.find(['-', '\n']).unwrap_or(text.len());
    (text[..end].trim(), text[end..].trim_start_matches('-'))
}

impl Unused {
    fn block(label: &str, line: usize, why: Why) -> Self {
        // The rest of a broken line may be a key's.
        let words = label.split(' ').take_while(|word| {
            word.len() < 12
                && word.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit())
        });
        Self { what: words.take(4).chain(["block"]).collect::<Vec<_>>().join(" "), line, why }
    }

    /// The file is damaged, as by a write that failed, and a certificate is missing from it.
    pub fn is_broken_certificate(&self) -> bool {
        self.why == Why::CutShort
            || (self.what == "CERTIFICATE block" && self.why == Why::NotBase64)
    }
}
