//! Addresses of the form `unix:PATH`.

use std::path::{Path, PathBuf};

use serde_json::json;

use super::scalar::Scalar;

/// The size of `sun_path` on Linux, less its final zero.
const MAX_PATH_BYTES: usize = 107;

/// `None` if `text` is not meant as a Unix socket. A relative path starts at `folder`.
pub(super) fn parse(text: &str, folder: &Path) -> Option<Result<PathBuf, String>> {
    let advice = "is not how a Unix socket is written; write it like unix:/run/app.sock";
    let Some(rest) =
        text.get(..5).filter(|it| it.eq_ignore_ascii_case("unix:")).map(|_| &text[5..])
    else {
        let is_attempt = text.starts_with(['/', '.'])
            || ["unix//", "unix@", "://unix:/", "+unix:"].iter().any(|it| text.contains(it));
        return is_attempt.then(|| Err(advice.into()));
    };
    // A host may be called unix.
    if rest.strip_suffix('/').unwrap_or(rest).parse::<u16>().is_ok() {
        return None;
    }
    let path = folder.join(if rest.starts_with("///") { &rest[2..] } else { rest });
    Some(match path.as_os_str().len() {
        _ if rest.is_empty() || rest.starts_with(' ') || rest.ends_with('/') => Err(advice.into()),
        _ if rest.contains(char::is_control) => Err("has a control character".into()),
        _ if rest.starts_with('@') => Err("is an abstract socket; give a path".into()),
        length if length > MAX_PATH_BYTES => Err(format!(
            "comes to a path of {length} bytes, and a socket's can have {MAX_PATH_BYTES}"
        )),
        _ => Ok(path),
    })
}

/// The permissions of a socket's file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mode(pub u32);

/// Always octal, as `chmod` reads it.
pub(super) fn mode() -> Scalar<Mode> {
    Scalar::new(json!({"type": ["string", "integer"]}), |text| {
        let digits = text.strip_prefix("0o").unwrap_or(text);
        let bits = u32::from_str_radix(digits, 8).ok();
        let bits = bits.filter(|&bits| bits <= 0o777 && digits.len() >= 3);
        bits.map(Mode).ok_or_else(|| "should be permissions in octal, such as 0660".into())
    })
}
