//! Ids in targets and headers: taking their tags off, and putting them on.

use std::borrow::Cow;

use percent_encoding::percent_decode;

use crate::metrics::Loss;
use crate::pool::{Tag, Tags};

/// Gives the tag for an id.
pub(super) type Tagger<'a> = &'a dyn Fn(&[u8]) -> String;

pub(super) struct TaggedId {
    /// As it was sent.
    id: Vec<u8>,
    tag: Tag,
}

impl TaggedId {
    /// Whether a client escapes an id, and how, is up to the client. It may also follow `Bearer`.
    pub fn issuer(&self, tags: &Tags) -> Result<usize, Loss> {
        type Reading = fn(&[u8]) -> Cow<'_, [u8]>;
        let forms: [Reading; 4] = [
            |id| id.into(),
            |id| percent_decode(id).into(),
            |id| {
                let spaced: Vec<u8> =
                    id.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
                percent_decode(&spaced).collect()
            },
            |id| id.rsplit(|&byte| byte == b' ').next().unwrap_or(id).into(),
        ];
        let mut results = forms.iter().map(|form| tags.read(self.tag, &form(&self.id)));
        results.find(|result| *result != Err(Loss::Signature)).unwrap_or(Err(Loss::Signature))
    }
}

/// Takes the tags off ids, and keeps the first.
#[derive(Default)]
pub(super) struct Untagger {
    pub first: Option<TaggedId>,
}

impl Untagger {
    /// `None`, here and below, if there was no tag.
    pub fn value(&mut self, value: &[u8]) -> Option<Vec<u8>> {
        let (mut id, mut text) = (value, [0; Tag::LENGTH]);
        // From the end, since a client may have escaped any of it.
        for place in text.iter_mut().rev() {
            (*place, id) = match id {
                [rest @ .., b'%', high, low]
                    if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() =>
                {
                    (percent_decode(&[b'%', *high, *low]).next()?, rest)
                }
                [rest @ .., last] => (*last, rest),
                [] => return None,
            };
        }
        let tag = Tag::parse(&text).filter(|_| !id.is_empty())?;
        self.first.get_or_insert_with(|| TaggedId { id: id.to_vec(), tag });
        Some(id.to_vec())
    }

    pub fn query(&mut self, query: &[u8], name: &str) -> Option<Vec<u8>> {
        change_each(query, b'&', |pair| {
            let value = pair.strip_prefix(name.as_bytes())?.strip_prefix(b"=")?;
            Some([&pair[..=name.len()], &self.value(value)?].concat())
        })
    }

    pub fn path(&mut self, path: &[u8]) -> Option<Vec<u8>> {
        change_each(path, b'/', |segment| self.value(segment))
    }

    pub fn url(&mut self, url: &[u8]) -> Option<Vec<u8>> {
        let (before, path, after) = split_url(url);
        Some([before, &self.path(path)?, after].concat())
    }
}

/// `None` if `change` gave `None` for every item.
fn change_each(
    list: &[u8],
    separator: u8,
    mut change: impl FnMut(&[u8]) -> Option<Vec<u8>>,
) -> Option<Vec<u8>> {
    let (mut changed, mut copied, mut start) = (Vec::new(), None, 0);
    for item in list.split(|&byte| byte == separator) {
        if let Some(new) = change(item) {
            changed.extend_from_slice(&list[copied.unwrap_or(0)..start]);
            changed.extend(new);
            copied = Some(start + item.len());
        }
        start += item.len() + 1;
    }
    changed.extend_from_slice(&list[copied?..]);
    Some(changed)
}

/// The URLs in tus's `Upload-Concat: final;URL URL`.
pub(super) fn change_parts(
    value: &[u8],
    change: impl FnMut(&[u8]) -> Option<Vec<u8>>,
) -> Option<Vec<u8>> {
    const FINAL: &[u8] = b"final;";
    Some([FINAL, &change_each(value.strip_prefix(FINAL)?, b' ', change)?].concat())
}

/// Any scheme and authority, the path, and any query and fragment.
fn split_url(url: &[u8]) -> (&[u8], &[u8], &[u8]) {
    let (url, after) = url.split_at(memchr::memchr2(b'?', b'#', url).unwrap_or(url.len()));
    let start = match memchr::memchr(b'/', url).map(|slash| url.split_at(slash)) {
        Some(([] | [.., b':'], [b'/', b'/', rest @ ..])) => {
            url.len() - rest.len() + memchr::memchr(b'/', rest).unwrap_or(rest.len())
        }
        _ => 0,
    };
    (&url[..start], &url[start..], after)
}

/// Tags the last segment of its path. `None` if it has none.
pub(super) fn tag_url(url: &[u8], tagger: Tagger<'_>) -> Option<Vec<u8>> {
    let (before, path, _) = split_url(url);
    let end = path.iter().rposition(|&byte| byte != b'/')? + 1;
    let id = Cow::from(percent_decode(path[..end].rsplit(|&byte| byte == b'/').next()?));
    let (head, tail) = url.split_at(before.len() + end);
    (!matches!(&*id, b"." | b"..")).then(|| [head, tagger(&id).as_bytes(), tail].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_segment_of_any_form_of_url_is_tagged() {
        for (url, tagged) in [
            ("https://h:1/files/a%2Bb?x=/y#/z", Some("https://h:1/files/a%2Bb<a+b>?x=/y#/z")),
            ("//h/files/a/", Some("//h/files/a<a>/")),
            ("/files//a", Some("/files//a<a>")),
            ("a", Some("a<a>")),
            ("https://h", None),
            ("https://h/?id=a", None),
            ("../..", None),
        ] {
            let found = tag_url(url.as_bytes(), &|id| format!("<{}>", id.escape_ascii()));
            assert_eq!(found.as_deref(), tagged.map(str::as_bytes), "{url}");
        }
    }
}
