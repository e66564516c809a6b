//! `/api/stale`: what to rewrite, and saying that an upstream is fit again.

use std::sync::Arc;

use serde_json::{Value, json};

use super::api::{self, LookupError};
use crate::ledger::{Change, Ledger, Role};
use crate::pool::Live;

/// The pool's ledger, and the upstream that the query names, if it names one.
fn find(live: &Live, query: &str) -> Result<(Arc<Ledger>, Option<Arc<str>>), LookupError> {
    let pool = api::named_pool(live, query)?;
    let Some(custody) = &pool.custody else {
        let why = format!("pool {} has neither `replicate` nor `relay`", pool.state.name);
        return Err(LookupError::BadRequest(why));
    };
    let ledger = custody.ledger.clone();
    let Some(wanted) = api::parameter(query, "upstream") else { return Ok((ledger, None)) };
    let stores = ledger.stores().into_iter().map(|store| store.name);
    let mut names = stores.chain(pool.members.iter().map(|member| member.upstream.name.clone()));
    let name = names.find(|name| name.as_bytes() == wanted).ok_or_else(|| {
        LookupError::NotFound(format!("pool {} has no upstream of that name", pool.state.name))
    })?;
    Ok((ledger, Some(name)))
}

/// One that has left the pool is listed only if it is asked for.
pub(super) fn list(live: &Live, query: &str) -> Result<Value, LookupError> {
    let (ledger, wanted) = find(live, query)?;
    let present = ledger.stores().into_iter().filter(|store| store.role != Role::Gone);
    let names = wanted.map_or_else(|| present.map(|store| store.name).collect(), |name| vec![name]);
    let describe = |name: &Arc<str>| {
        let mut resources = ledger.stale_resources(name);
        resources.sort_unstable();
        let text = |bytes| String::from_utf8_lossy(bytes);
        let keys: Vec<_> = resources
            .iter()
            .map(|it| json!({"key": text(&it.key), "path": text(&it.path)}))
            .collect();
        json!({"name": name, "stale": ledger.is_stale(name), "keys": keys})
    };
    Ok(json!({"upstreams": names.iter().map(describe).collect::<Vec<_>>()}))
}

/// The inner error is that of saving.
pub(super) async fn clear(live: &Live, query: &str) -> Result<std::io::Result<()>, LookupError> {
    let (ledger, name) = find(live, query)?;
    let name =
        name.ok_or(LookupError::BadRequest("say which upstream, as in ?upstream=a".into()))?;
    tracing::warn!(
        upstream = &*name,
        "upstream's stale copies are cleared, and it is trusted again"
    );
    ledger.note(Change::Cleared(name));
    Ok(ledger.save().await)
}
