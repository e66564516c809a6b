//! The `secret_file` setting.

use std::fmt;

use super::reader::Field;
use super::setting::{Syntax, file, one_or_more};

/// 128 bits, if they are random.
const SECRET_BYTES: usize = 16;
/// A forgery is checked against each.
const MAX_SECRETS: usize = 8;

/// The first signs, and all verify. There is always one, which is empty if none was given.
#[derive(Clone)]
pub(crate) struct Secrets(Vec<Vec<u8>>);

impl Secrets {
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(Vec::as_slice)
    }

    #[cfg(any(test, fuzzing))]
    pub fn of(secrets: &[&str]) -> Self {
        Self(secrets.iter().map(|secret| secret.as_bytes().to_vec()).collect())
    }
}

impl Default for Secrets {
    fn default() -> Self {
        Self(vec![Vec::new()])
    }
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secrets")
    }
}

pub(super) fn secret_files() -> Syntax<Secrets> {
    Syntax::new(one_or_more(file()), |field, secrets| match field.list() {
        files if (1..=MAX_SECRETS).contains(&files.len()) => {
            *secrets = Secrets(files.iter().filter_map(read).collect());
        }
        _ => field.error(format!("needs 1 to {MAX_SECRETS} files")),
    })
}

fn read(field: &Field<'_>) -> Option<Vec<u8>> {
    // Replicas must agree, whether or not an editor ended the file with a line break.
    let secret = field.read_file()?.trim_ascii().to_vec();
    if secret.is_empty() {
        field.error("the file is empty; fill it with `openssl rand -hex 32`");
    } else if secret.len() < SECRET_BYTES {
        field.warn("the secret is short enough to guess; make one with `openssl rand -hex 32`");
    }
    Some(secret)
}
