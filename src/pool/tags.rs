//! The tag on a session's id. Issued tags outlive releases, so this format is frozen.
//!
//! A tag is `_rw`, the format's version `1`, and 18 bytes in base64url. H and the alias are those
//! of `signer`, and the id is taken without the escapes of JSON or of a URL.
//!
//! | bytes | field |
//! | --- | --- |
//! | 8 | the upstream's alias |
//! | 10 | the start of H("tag", 0, the alias, the id) |

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::signer::{Signer, start};
use crate::config::Secrets;
use crate::metrics::Loss;

const MARK: &str = "_rw1";

/// Something in the form of a tag, which may not be genuine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tag([u8; 18]);

impl Tag {
    pub const LENGTH: usize = MARK.len() + 24;

    pub fn parse(text: &[u8; Self::LENGTH]) -> Option<Self> {
        let mut bytes = [0; 18];
        let length = URL_SAFE_NO_PAD.decode_slice(text.strip_prefix(MARK.as_bytes())?, &mut bytes);
        (length == Ok(bytes.len())).then_some(Self(bytes))
    }
}

/// Makes and reads one pool's tags. Members are known by their index in the list given.
#[derive(Debug)]
pub(crate) struct Tags(Signer);

impl Tags {
    pub fn new(secrets: &Secrets, pool: &str, members: &[&str]) -> Self {
        Self(Signer::new(secrets, pool, members))
    }

    pub fn write(&self, member: usize, id: &[u8]) -> String {
        let alias = self.0.alias(member);
        let signature: [u8; 10] = self.0.sign(&[b"tag\0", &alias[..], id].concat());
        let tag = Tag(start([&alias[..], &signature].concat()));
        MARK.to_owned() + &URL_SAFE_NO_PAD.encode(tag.0)
    }

    /// The member that issued `id`.
    pub fn read(&self, tag: Tag, id: &[u8]) -> Result<usize, Loss> {
        let (alias, signature) = tag.0.split_at(8);
        Ok(self.0.verify(&[b"tag\0", alias, id].concat(), signature, alias)?.member)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tags(secrets: &[&str], pool: &str) -> Tags {
        Tags::new(&Secrets::of(secrets), pool, &["a", "b"])
    }

    fn parse(text: &str) -> Option<Tag> {
        Tag::parse(text.as_bytes().try_into().unwrap())
    }

    /// Computed from the table above with Python's hmac module.
    #[test]
    fn golden_tags_keep_working() {
        for (secret, tag) in
            [("", "_rw1FagLcsL7KKu01pV7MgW-jptV"), ("a secret", "_rw16_GlC1JrWnSd5VeS_U_3s7Hk")]
        {
            assert_eq!(tags(&[secret], "default").write(1, b"an id"), tag);
            assert_eq!(
                tags(&["newer", secret], "default").read(parse(tag).unwrap(), b"an id"),
                Ok(1)
            );
        }
    }

    #[test]
    fn any_change_or_another_id_secret_or_pool_spoils_a_tag() {
        let text = tags(&["s"], "p").write(0, b"id");
        for index in 0..text.len() {
            let mut changed = text.clone();
            changed
                .replace_range(index..=index, if &text[index..=index] == "A" { "B" } else { "A" });
            let read = parse(&changed).map(|tag| tags(&["s"], "p").read(tag, b"id"));
            assert_eq!(read, (index >= MARK.len()).then_some(Err(Loss::Signature)));
        }
        let tag = parse(&text).unwrap();
        assert_eq!(tags(&["s"], "p").read(tag, b"ID"), Err(Loss::Signature));
        assert_eq!(tags(&["t"], "p").read(tag, b"id"), Err(Loss::Signature));
        assert_eq!(tags(&["s"], "q").read(tag, b"id"), Err(Loss::Unavailable));
    }
}
