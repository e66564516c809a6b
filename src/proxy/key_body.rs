//! Reading a request's body as far as its key, and putting it back.

use std::borrow::Cow;

use bytes::Bytes;
use http::header::EXPECT;

use super::key::{self, Body, Inputs};
use super::refusal::Refusal;
use super::request::Request;
use crate::json::{Scan, ScanBudget};
use crate::pool::PoolView;
use crate::rt::CountedBuffer;
use crate::transfer::{ReadAhead, Source};
use crate::upstream::{Cause, Upload};

/// The key of a request whose body may have been waited for, unless it has none.
pub(super) struct AwaitedKey(pub Option<Vec<u8>>);

/// The body is read only if no earlier source gives a key.
pub(super) async fn find(
    request: &mut Request<'_>,
    pool: &PoolView,
) -> Result<AwaitedKey, Refusal> {
    // A gRPC client may wait for the server to speak first.
    let Some(upload) = request.body.upload().filter(|_| !request.summary.is_grpc).cloned() else {
        return Ok(AwaitedKey(search(request, pool, Body::Final(&[])).unwrap_or_default()));
    };
    if let Ok(key) = search(request, pool, Body::Growing(&[])) {
        return Ok(AwaitedKey(key));
    }
    // Reading tells the client to continue, so that is no longer for the upstream to say.
    if std::mem::take(&mut request.summary.expects_continue) {
        request.head.headers.remove(EXPECT);
    }
    read(&upload, request, pool).await.map(AwaitedKey)
}

fn search(request: &Request<'_>, pool: &PoolView, body: Body<'_>) -> Scan<Vec<u8>> {
    let inputs = Inputs { head: &request.head, client_ip: request.client_ip(), body };
    Ok(key::search(&pool.config.key, &inputs)?.map(Cow::into_owned))
}

async fn read(
    upload: &Upload,
    request: &Request<'_>,
    pool: &PoolView,
) -> Result<Option<Vec<u8>>, Refusal> {
    let (worker, max_bytes) = (&request.client.worker, pool.config.key_body_bytes);
    let memory_limit = worker.snapshot().process.key_body_memory;
    let (mut reader, mut read) = (upload.reader(None), ReadAhead::default());
    let (mut held, mut budget) =
        (CountedBuffer::new(worker.live.key_bodies.clone()), ScanBudget::default());
    let key = loop {
        let data = read.sort(reader.next(pool.config.timeouts.idle).await.transpose()?.map(Ok));
        let has_ended = data.is_none() || reader.is_at_end();
        // What has arrived is in memory anyway, so the limit only stops the wait for more.
        let has_room = data.is_none_or(|data| held.push(&data, memory_limit));
        let text = &held.as_ref()[..held.as_ref().len().min(max_bytes)];
        if !has_ended && text.len() < max_bytes {
            if (!has_room || budget.spend(text.len()))
                && let Ok(key) = search(request, pool, Body::Growing(text))
            {
                break key;
            }
            if has_room {
                continue;
            }
            note_shortage(request, pool)?;
        }
        break search(request, pool, Body::Final(text)).unwrap_or_default();
    };
    read.data = Bytes::from_owner(held);
    upload.put_back(read);
    Ok(key)
}

/// In a pool that holds data, another source's key would lead to the wrong upstream's data.
#[cold]
fn note_shortage(request: &Request<'_>, pool: &PoolView) -> Result<(), Refusal> {
    pool.state.counts.of(request.client.worker.id).unsearched.add(1);
    if let Some(count) = pool.state.limit_log.admit() {
        let pool = &*pool.state.name;
        tracing::warn!(pool, count, "key_body_memory is used up, so a body's key was not found");
    }
    if pool.config.holds_data() { Err(Refusal::Failed(Cause::Shortage)) } else { Ok(()) }
}
