//! The JSON that the admin listener and the command line give.

use std::sync::Arc;
use std::time::SystemTime;

use percent_encoding::percent_decode;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::config::choose_pool;
use crate::ledger::Ledger;
use crate::metrics::{Label, Tie};
use crate::pool::{Duty, Live, Member, PoolView, Standing, Ties};
use crate::ring::{Node, Ring};
use crate::rt::{lock, timestamp};

pub(crate) fn lookup_json(ring: &Ring, key: &[u8]) -> Value {
    let order: Vec<&str> = ring.order(key).map(Node::name).collect();
    json!({"key": String::from_utf8_lossy(key), "upstream": order.first(), "order": order})
}

/// A key is bytes, so the value is not required to be UTF-8.
pub(super) fn parameter(query: &str, name: &str) -> Option<Vec<u8>> {
    let value = query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
    Some(percent_decode(value.replace('+', " ").as_bytes()).collect())
        .filter(|value: &Vec<u8>| !value.is_empty())
}

pub(super) enum LookupError {
    BadRequest(String),
    NotFound(String),
}

pub(super) fn named_pool(live: &Live, query: &str) -> Result<Arc<PoolView>, LookupError> {
    let wanted = parameter(query, "pool").map(|name| String::from_utf8_lossy(&name).into_owned());
    let snapshot = live.snapshot.load_full();
    let names: Vec<&str> = snapshot.pools.iter().map(|pool| &*pool.state.name).collect();
    let error = if wanted.is_some() { LookupError::NotFound } else { LookupError::BadRequest };
    Ok(snapshot.pools[choose_pool(&names, wanted.as_deref()).map_err(error)?].clone())
}

pub(super) fn lookup(live: &Live, query: &str) -> Result<Value, LookupError> {
    let key = parameter(query, "key")
        .ok_or(LookupError::BadRequest("give a key, as in ?key=alice".into()))?;
    let pool = named_pool(live, query)?;
    let (mut found, holder) = (lookup_json(&pool.ring, &key), pool.holder_of(&key));
    found["held"] = holder.is_some().into();
    if let Some(holder) = holder {
        found["upstream"] = json!(pool.members[holder].upstream.name);
    }
    Ok(found)
}

pub(super) fn pools(live: &Live) -> String {
    let pools: Vec<Value> = live.snapshot.load_full().pools.iter().map(|each| pool(each)).collect();
    let error = lock(&live.reloads).error.clone();
    json!({"pools": pools, "config_error": error, "version": env!("CARGO_PKG_VERSION")}).to_string()
}

fn pool(pool: &PoolView) -> Value {
    let ledger = pool.custody.as_ref().map(|custody| &*custody.ledger);
    let members = pool
        .members
        .iter()
        .enumerate()
        .map(|(place, each)| member(each, pool.ring.share(place), ledger));
    let changes = pool.history.newest_first().map(|change| {
        json!({
            "time": timestamp(change.time).to_string(),
            "cause": change.cause.text(),
            "upstreams": change.summary,
            "moved": change.moved,
        })
    });
    json!({
        "name": pool.state.name,
        "fingerprint": pool.fingerprint(),
        "scheme": pool.config.scheme.name(),
        "key": pool.config.key.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "session": pool.config.session.as_ref().map(ToString::to_string),
        "upstreams": members.collect::<Vec<_>>(),
        "settling": pool.custody.as_ref().is_some_and(|custody| custody.step().is_some()),
        "dns_errors": pool.name_errors,
        "changes": changes.collect::<Vec<_>>(),
    })
}

fn member(member: &Member, share: f64, ledger: Option<&Ledger>) -> Value {
    let upstream = &member.upstream;
    let is_stale = ledger.is_some_and(|ledger| ledger.is_stale(&upstream.name));
    let state = match member.standing {
        Standing::Up if is_stale => "stale",
        Standing::Up if member.drain => "draining",
        Standing::Up if member.duty == Duty::Standby => "standby",
        Standing::Up if member.warm_up.is_some_and(|warm_up| Instant::now() < warm_up.end()) => {
            "warming"
        }
        Standing::Up => "up",
        Standing::Joining => "joining",
        Standing::Down => "down",
        Standing::Ejected => "ejected",
        Standing::Unresolved => "unresolved",
    };
    let last_failure = upstream
        .last_failure()
        .map(|(time, reason)| json!({"time": timestamp(time).to_string(), "reason": reason}));
    json!({
        "name": upstream.name,
        "address": member.endpoint.address.authority,
        "weight": member.weight(),
        "state": state,
        "share": share,
        "in_flight": upstream.in_flight(),
        "max_in_flight": upstream.load.limit(),
        "queued": upstream.load.queued(),
        "stale": is_stale,
        "stale_keys": ledger.map_or(0, |ledger| ledger.stale_count(&upstream.name)),
        "backup": member.backup,
        "requests": upstream.requests(),
        "resolved": member.endpoint.sockets.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "last_failure": last_failure,
        "sessions": sessions(&upstream.ties),
        "drain": upstream.ties.drain().map(|drain| json!({
            "since": time(Some(drain.since)),
            "pins_expire": time(drain.pins_expire),
            "quiet_at": time(Some(drain.quiet_at)),
            "quiet": drain.is_quiet,
        })),
    })
}

fn sessions(ties: &Ties) -> Value {
    let used =
        |tie| json!({"requests": ties.requests(tie), "last_used": time(ties.last_used(tie))});
    json!({"pinned": used(Tie::Pin), "tagged": used(Tie::Tag), "held": used(Tie::Hold), "held_keys": ties.held_keys()})
}

fn time(time: Option<SystemTime>) -> Option<String> {
    time.map(|time| timestamp(time).to_string())
}
