//! What `/metrics` shows. Series come from the snapshot, so a removed upstream's go with it.

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use super::families::{Family, Scrape};
use crate::ledger::Ledger;
use crate::metrics::{
    BadProxyHeader, ChangeCause, CopyResult, FailureReason, Label, Loss, QueueExit, Reroute,
    RoutedBy, StreamKind, Tie, TrafficTotals,
};
use crate::pool::{Live, Load, Member, PoolView, Standing};
use crate::rt::lock;
use crate::tls::Expiry;

pub(super) fn render(live: &Live) -> String {
    let snapshot = live.snapshot.load_full();
    let mut scrape = Scrape::default();
    upstreams(&mut scrape, &snapshot.pools);
    stale_copies(&mut scrape, &snapshot.pools);
    queues(&mut scrape, &snapshot.pools);
    requests(&mut scrape, live, &snapshot.pools);
    pools(&mut scrape, &snapshot.pools);
    sessions(&mut scrape, &snapshot.pools);
    certificates(&mut scrape, &snapshot.process.certificates);
    process(&mut scrape, live);
    scrape.0
}

/// Each member with its labels and its share of the ring.
fn members(
    pools: &[Arc<PoolView>],
) -> impl Iterator<Item = ([(&'static str, &str); 2], &Member, f64)> {
    pools.iter().flat_map(|pool| {
        pool.members.iter().enumerate().map(|(index, member)| {
            let labels = [("pool", &*pool.state.name), ("upstream", &*member.upstream.name)];
            (labels, member, pool.ring.share(index))
        })
    })
}

fn upstreams(scrape: &mut Scrape, pools: &[Arc<PoolView>]) {
    let mut gauge = |name, help, value: fn(&Member, f64) -> f64| {
        scrape.gauge(name, help, |family| {
            members(pools)
                .for_each(|(labels, member, share)| family.add(&labels, value(member, share)));
        });
    };
    gauge("ringway_upstream_ring_share", "Fraction of all keys that it owns now.", |_, share| {
        share
    });
    gauge("ringway_upstream_weight", "Its configured weight.", |member, _| member.weight());
    gauge("ringway_upstream_healthy", "1 if it is fit for traffic, else 0.", |member, _| {
        f64::from(member.standing == Standing::Up)
    });
    gauge("ringway_upstream_draining", "1 if it has `drain: true`, else 0.", |member, _| {
        f64::from(member.drain)
    });
    gauge("ringway_upstream_in_flight", "Requests and tunnels open on it.", |member, _| {
        member.upstream.in_flight() as f64
    });
    gauge(
        "ringway_upstream_quiet",
        "1 if it is draining and no longer in use, else 0.",
        |member, _| f64::from(member.upstream.ties.drain().is_some_and(|drain| drain.is_quiet)),
    );
    gauge("ringway_upstream_held_keys", "Keys that are held on it.", |member, _| {
        member.upstream.ties.held_keys() as f64
    });
    scrape.counter("ringway_upstream_failures_total", "Attempts that it failed.", |family| {
        for ([pool, upstream], member, _) in members(pools) {
            for &reason in FailureReason::ALL {
                let count = member.upstream.failures(reason);
                family.add(&[pool, upstream, ("reason", reason.text())], count as f64);
            }
        }
        for pool in pools.iter().filter(|pool| pool.config.retry_on.is_some()) {
            for ([pool, upstream], member, _) in members(std::slice::from_ref(pool)) {
                let count = member.upstream.bad_statuses();
                family.add(&[pool, upstream, ("reason", "status")], count as f64);
            }
        }
    });
}

/// Only a pool with `replicate` or `relay` has these.
fn stale_copies(scrape: &mut Scrape, pools: &[Arc<PoolView>]) {
    let each = |value: fn(&Ledger, &str) -> f64| {
        move |family: &mut Family| {
            for (pool, custody) in pools.iter().filter_map(|it| Some((it, it.custody.as_ref()?))) {
                for (labels, member, _) in members(std::slice::from_ref(pool)) {
                    family.add(&labels, value(&custody.ledger, &member.upstream.name));
                }
            }
        }
    };
    let keys = each(|ledger, name| ledger.stale_count(name) as f64);
    scrape.gauge("ringway_upstream_stale_keys", "Keys whose last write it missed.", keys);
    let whole = each(|ledger, name| ledger.is_stale(name).into());
    scrape.gauge(
        "ringway_upstream_stale",
        "1 if it has missed more than max_stale_keys, else 0.",
        whole,
    );
}

/// Only an upstream with `max_in_flight` has these.
fn queues(scrape: &mut Scrape, pools: &[Arc<PoolView>]) {
    let capped = || {
        let loads = members(pools).map(|(labels, member, _)| (labels, &member.upstream.load));
        loads.filter(|(_, load)| load.limit().is_some())
    };
    let each = |value: fn(&Load) -> f64| {
        move |family: &mut Family| capped().for_each(|(labels, it)| family.add(&labels, value(it)))
    };
    let limit = each(|load| load.limit().unwrap_or_default() as f64);
    scrape.gauge("ringway_upstream_max_in_flight", "Its max_in_flight.", limit);
    let queued = each(|load| load.queued() as f64);
    scrape.gauge("ringway_upstream_queued", "Requests that wait for their turn on it.", queued);
    let waited = each(|load| load.time_waited().as_secs_f64());
    scrape.counter("ringway_queue_wait_seconds_total", "Time spent in its queue.", waited);
    let help = "Requests that found it at max_in_flight, by what came of them.";
    scrape.counter("ringway_queue_requests_total", help, |family| {
        for ([pool, upstream], load) in capped() {
            for &exit in QueueExit::ALL {
                family.add(&[pool, upstream, ("result", exit.text())], load.exits(exit) as f64);
            }
        }
    });
}

fn requests(scrape: &mut Scrape, live: &Live, pools: &[Arc<PoolView>]) {
    // Each starts with its likeliest status at 0, so that `rate` sees the first of them.
    let starting = |code, mut totals: TrafficTotals| {
        totals.codes.entry(code).or_default();
        totals
    };
    let served = members(pools).map(|(labels, member, _)| {
        (labels, starting(200, member.upstream.traffic.iter().collect()))
    });
    let unserved = pools.iter().map(|pool| {
        let totals = pool.state.counts.iter().map(|counts| &counts.unserved).collect();
        ([("pool", &*pool.state.name), ("upstream", "")], starting(503, totals))
    });
    let unrouted: TrafficTotals = live.counts.iter().map(|counts| &counts.unrouted).collect();
    let unrouted = (unrouted.count() > 0).then_some(([("pool", ""), ("upstream", "")], unrouted));
    let all: Vec<_> = served.chain(unserved).chain(unrouted).collect();

    scrape.counter("ringway_requests_total", "Responses given to clients.", |family| {
        for ([pool, upstream], totals) in &all {
            for (code, &count) in &totals.codes {
                family.add(&[*pool, *upstream, ("code", &code.to_string())], count as f64);
            }
        }
    });
    let help = "From a request's head to the end of its response.";
    scrape.histogram("ringway_request_duration_seconds", help, |family| {
        all.iter().for_each(|(labels, totals)| family.add_durations(labels, totals));
    });
}

fn pools(scrape: &mut Scrape, pools: &[Arc<PoolView>]) {
    let each = |value| by_pool(pools, value);
    let keyless =
        each(|pool| pool.state.counts.sum(|counts| &counts.routed[RoutedBy::None as usize]) as f64);
    scrape.counter("ringway_keyless_requests_total", "Requests that had no key.", keyless);
    let rerouted = by_label(pools, "reason", |pool, reason: Reroute| {
        pool.state.counts.sum(|counts| &counts.rerouted[reason as usize])
    });
    scrape.counter("ringway_rerouted_total", "Requests not served by their key's owner.", rerouted);
    let copies = by_label(pools, "result", |pool, result: CopyResult| {
        pool.state.counts.sum(|counts| &counts.copies[result as usize])
    });
    scrape.counter("ringway_replica_writes_total", "Writes sent on after the owner's.", copies);
    let shortfalls = each(|pool| pool.state.counts.sum(|counts| &counts.shortfalls) as f64);
    scrape.counter("ringway_replica_shortfalls_total", "Writes that missed a copy.", shortfalls);
    let changes = by_label(pools, "cause", |pool, cause: ChangeCause| pool.history.count(cause));
    scrape.counter("ringway_ring_changes_total", "Times that the ring has changed.", changes);
    let moved = each(|pool| pool.history.last_moved());
    scrape.gauge("ringway_ring_moved_ratio", "Fraction of keys that the last change moved.", moved);
    scrape.gauge(
        "ringway_ring_info",
        "Replicas that place keys alike share a fingerprint.",
        |family| {
            for pool in pools {
                family
                    .add(&[("pool", &pool.state.name), ("fingerprint", &pool.fingerprint())], 1.0);
            }
        },
    );
}

fn sessions(scrape: &mut Scrape, pools: &[Arc<PoolView>]) {
    let routed = by_label(pools, "by", |pool, by: RoutedBy| {
        pool.state.counts.sum(|counts| &counts.routed[by as usize])
    });
    scrape.counter("ringway_routed_total", "Requests by what chose their upstream.", routed);
    let help = "Requests that could not follow their pin, tag or hold.";
    scrape.counter("ringway_lost_sessions_total", help, |family| {
        let kinds = Tie::ALL.iter().flat_map(|&tie| Loss::ALL.iter().map(move |&loss| (tie, loss)));
        for (tie, loss) in kinds.filter(|&kind| kind != (Tie::Hold, Loss::Signature)) {
            for pool in pools {
                let count =
                    pool.state.counts.sum(|counts| &counts.lost[tie as usize][loss as usize]);
                family.add(
                    &[("pool", &pool.state.name), ("by", tie.text()), ("reason", loss.text())],
                    count as f64,
                );
            }
        }
    });
    let closed = by_label(pools, "kind", |pool, kind: StreamKind| {
        pool.state.counts.sum(|counts| &counts.closed[kind as usize])
    });
    scrape.counter(
        "ringway_moved_streams_total",
        "Streams closed because their key moved.",
        closed,
    );
    let unheld = by_pool(pools, |pool| pool.state.counts.sum(|counts| &counts.unheld) as f64);
    scrape.counter("ringway_unheld_requests_total", "Requests past hold_keys.max.", unheld);
    let unsearched =
        by_pool(pools, |pool| pool.state.counts.sum(|counts| &counts.unsearched) as f64);
    scrape.counter("ringway_unsearched_bodies_total", "Bodies past key_body_memory.", unsearched);
}

fn certificates(scrape: &mut Scrape, certificates: &[Expiry]) {
    let help = "When a certificate in the config's files expires.";
    scrape.gauge("ringway_certificate_expiry_timestamp_seconds", help, |family| {
        // Sorted, so of any with the same labels the first expires first.
        let same_labels = |a: &Expiry, b: &Expiry| {
            (&a.file, &a.subject, &a.serial) == (&b.file, &b.subject, &b.serial)
        };
        for Expiry { file, subject, serial, not_after } in
            certificates.chunk_by(same_labels).flat_map(<[_]>::first)
        {
            let seconds = not_after.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
            family.add(
                &[("file", &file.to_string_lossy()), ("subject", subject), ("serial", serial)],
                seconds,
            );
        }
    });
}

fn by_pool(pools: &[Arc<PoolView>], value: fn(&PoolView) -> f64) -> impl FnOnce(&mut Family) {
    move |family| {
        pools.iter().for_each(|pool| family.add(&[("pool", &pool.state.name)], value(pool)))
    }
}

/// A series for each pool and each value of one more label.
fn by_label<L: Label>(
    pools: &[Arc<PoolView>],
    label: &'static str,
    count: fn(&PoolView, L) -> u64,
) -> impl FnOnce(&mut Family) {
    move |family| {
        for (pool, &value) in
            pools.iter().flat_map(|pool| L::ALL.iter().map(move |each| (pool, each)))
        {
            family.add(
                &[("pool", &pool.state.name), (label, value.text())],
                count(pool, value) as f64,
            );
        }
    }
}

fn process(scrape: &mut Scrape, live: &Live) {
    let only = |value: u64| move |family: &mut Family| family.add(&[], value as f64);
    let reloads = lock(&live.reloads).clone();
    scrape.counter("ringway_config_reloads_total", "Attempts to reload the config.", |family| {
        family.add(&[("result", "success")], reloads.successes as f64);
        family.add(&[("result", "failure")], reloads.failures as f64);
    });
    let current = only(reloads.error.is_none().into());
    scrape.gauge(
        "ringway_config_last_reload_successful",
        "0 while the file is not in force.",
        current,
    );

    let open = only(live.open_connections() as u64);
    scrape.gauge("ringway_connections_open", "Client connections that are open.", open);
    let accepted = only(live.counts.sum(|counts| &counts.connections));
    scrape.counter("ringway_connections_total", "Client connections accepted.", accepted);
    let refused = only(live.counts.sum(|counts| &counts.turned_away));
    scrape.counter(
        "ringway_connections_refused_total",
        "Connections past max_connections.",
        refused,
    );
    let help = "Connections closed for want of a trusted, valid PROXY header.";
    scrape.counter("ringway_proxy_protocol_errors_total", help, |family| {
        for &reason in BadProxyHeader::ALL {
            let count = live.counts.sum(|counts| &counts.bad_proxy_headers[reason as usize]);
            family.add(&[("reason", reason.text())], count as f64);
        }
    });
    let received = only(live.counts.sum(|counts| &counts.bytes_received));
    scrape.counter("ringway_received_bytes_total", "Bytes of HTTP read from clients.", received);
    let sent = only(live.counts.sum(|counts| &counts.bytes_sent));
    scrape.counter("ringway_sent_bytes_total", "Bytes of HTTP written to clients.", sent);
    let held = only(live.key_bodies.total() as u64);
    scrape.gauge("ringway_key_body_bytes", "Memory for bodies that were read for a key.", held);
    let dropped = only(live.access_log.dropped());
    scrape.counter("ringway_access_log_dropped_total", "Lines that could not be written.", dropped);
    scrape.gauge("ringway_build_info", "The running version.", |family| {
        family.add(&[("version", env!("CARGO_PKG_VERSION"))], 1.0);
    });
    #[cfg(target_os = "linux")]
    {
        use prometheus::core::Collector;
        scrape.encode(&prometheus::process_collector::ProcessCollector::for_self().collect());
    }
}
