//! What to do about a failed handshake with an upstream.

use rustls::{AlertDescription as Alert, CertificateError as Refused, Error};

const LIST_IT: &str = "or list that very certificate in `tls.ca`";

pub(crate) const WANTS_IDENTITY: &str =
    "a client certificate that it trusts, in `tls.cert` and `tls.key`";

/// True if the upstream has turned down ringway's certificate, or the lack of one.
pub(crate) fn refuses_identity(error: &Error) -> bool {
    matches!(
        error,
        Error::AlertReceived(
            Alert::CertificateRequired
                | Alert::BadCertificate
                | Alert::UnknownCA
                | Alert::CertificateUnknown
                | Alert::CertificateExpired
                | Alert::CertificateRevoked
                | Alert::UnsupportedCertificate
                | Alert::AccessDenied
                | Alert::DecryptError
        )
    )
}

/// The cause, and the cure if one is known.
pub(crate) fn explain(error: &Error) -> String {
    let cure = match error {
        Error::InvalidCertificate(why) => return explain_refusal(why),
        _ if refuses_identity(error) => return format!("{error}; it wants {WANTS_IDENTITY}"),
        Error::AlertReceived(Alert::NoApplicationProtocol) => "check the pool's `protocol`",
        Error::AlertReceived(Alert::UnrecognisedName) => {
            "set `tls.server_name` to a name that it serves"
        }
        Error::AlertReceived(
            Alert::HandshakeFailure | Alert::ProtocolVersion | Alert::InsufficientSecurity,
        )
        | Error::PeerIncompatible(_) => {
            "it must offer TLS 1.3, or 1.2 with ECDHE and AES-GCM or ChaCha20. It may also need \
             `tls.server_name`, `tls.cert`, or a key that is plain RSA, P-256 or P-384"
        }
        Error::InvalidMessage(_) => "if it does not speak TLS, write http:// in its address",
        _ => return error.to_string(),
    };
    format!("{error}; {cure}")
}

fn explain_refusal(why: &Refused) -> String {
    let webpki = match why {
        Refused::Other(other) => other.0.downcast_ref::<webpki::Error>(),
        _ => None,
    };
    match (why, webpki) {
        (Refused::UnknownIssuer, _) => "its issuer is not known; put that authority in `tls.ca`, \
            and have the upstream send any intermediate certificates"
            .into(),
        (Refused::NotValidForNameContext { expected, presented }, _) if presented.is_empty() => {
            let name = expected.to_str();
            format!("it has no subjectAltName; reissue it with one for {name}, {LIST_IT}")
        }
        (Refused::NotValidForNameContext { .. } | Refused::NotValidForName, _) => {
            format!("{why}; set `tls.server_name` to a name that it has")
        }
        (Refused::Expired | Refused::ExpiredContext { .. }, _) => format!("{why}; renew it"),
        (Refused::NotValidYet | Refused::NotValidYetContext { .. }, _) => {
            format!("{why}; check the clocks of this machine and of its issuer")
        }
        (Refused::InvalidPurpose | Refused::InvalidPurposeContext { .. }, _) => {
            format!("it is not meant for a server; reissue it with serverAuth, {LIST_IT}")
        }
        (Refused::BadSignature, _) => "a signature is wrong; `tls.ca` may hold an older authority \
            of the same name, or an RSA key may have under 2,048 bits"
            .into(),
        (
            Refused::UnsupportedSignatureAlgorithmContext { .. }
            | Refused::UnsupportedSignatureAlgorithmForPublicKeyContext { .. },
            _,
        ) => format!(
            "its key or its signature, such as SHA-1, is not supported; reissue it with SHA-256, {LIST_IT}"
        ),
        (_, Some(webpki::Error::UnsupportedCertVersion)) => {
            format!("it is X.509 v1; reissue it with a subjectAltName, {LIST_IT}")
        }
        (_, Some(webpki::Error::CaUsedAsEndEntity)) => {
            format!("it is marked as an authority; reissue it with CA:FALSE, {LIST_IT}")
        }
        _ => format!("{why}; reissue it with the usual extensions, {LIST_IT}"),
    }
}
