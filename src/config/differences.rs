//! Changes that move requests whatever the ring does.

use super::key::KeySource;
use super::pool::PoolConfig;
use super::process::ProcessConfig;
use super::secrets::Secrets;

/// Why any request to a pool may go elsewhere after a change, if any may.
pub(super) fn rekeying(
    (was, old): (&PoolConfig, &ProcessConfig),
    (is, new): (&PoolConfig, &ProcessConfig),
) -> Option<String> {
    let (old_key, new_key) = (was.describe_key(), is.describe_key());
    let uses_ip =
        is.key.iter().flat_map(KeySource::parts).any(|it| matches!(it, KeySource::ClientIp));
    let verifies =
        |old: &Secrets, new: &Secrets| new.iter().any(|it| Some(it) == old.iter().next());
    let voids_pins = was.sticky_cookie.as_ref().is_some_and(|old| {
        is.sticky_cookie
            .as_ref()
            .is_none_or(|new| new.name != old.name || !verifies(&old.secrets, &new.secrets))
    });
    let voids_tags = was.session.as_ref().is_some_and(|old| {
        is.session.as_ref().is_none_or(|new| !verifies(&old.secrets, &new.secrets))
    });
    Some(if old_key != new_key {
        format!("`key` changes from `{old_key}` to `{new_key}`")
    } else if uses_ip && old.trusted_proxies != new.trusted_proxies {
        "`trusted_proxies` changes, and `client_ip` depends on it".into()
    } else if is.key_is_in_body && was.key_body_bytes != is.key_body_bytes {
        "`key_body_bytes` changes, and the key is in the body".into()
    } else if voids_pins {
        "`sticky_cookie` no longer takes the pins that it has issued".into()
    } else if voids_tags {
        "`session` no longer takes the tags that it has issued".into()
    } else {
        return None;
    })
}
