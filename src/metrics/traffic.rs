//! Responses by status and by duration.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::time::Duration;

use http::StatusCode;

use super::counter::Counter;

/// In microseconds. Each bound is a series for every upstream, so there are no more than needed.
pub(crate) const BUCKET_BOUNDS: [u64; 16] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 10_000_000, 60_000_000,
];

#[derive(Debug, Default)]
pub(crate) struct Traffic {
    /// Nearly every response, kept beside the histogram.
    ok: Counter,
    micros: Counter,
    /// The last is for whatever is past every bound.
    buckets: [Counter; BUCKET_BOUNDS.len() + 1],
    /// The other statuses, a hundred at a time as they turn up.
    classes: [OnceLock<Box<[Counter]>>; 10],
}

impl Traffic {
    pub fn count(&self) -> u64 {
        self.buckets.iter().map(Counter::get).sum()
    }
    #[inline]
    pub fn record(&self, status: StatusCode, took: Duration) {
        let code = usize::from(status.as_u16());
        if status == StatusCode::OK {
            self.ok.add(1);
        } else {
            let fresh = || (0..100).map(|_| Counter::default()).collect();
            self.classes[code / 100].get_or_init(fresh)[code % 100].add(1);
        }
        let micros = took.as_secs() * 1_000_000 + u64::from(took.subsec_micros());
        self.micros.add(micros);
        self.buckets[BUCKET_BOUNDS.iter().filter(|&&bound| bound < micros).count()].add(1);
    }
}

/// [`Traffic`] added up over the workers.
#[derive(Debug, Default)]
pub(crate) struct TrafficTotals {
    pub codes: BTreeMap<u16, u64>,
    pub buckets: [u64; BUCKET_BOUNDS.len() + 1],
    pub seconds: f64,
}

impl TrafficTotals {
    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }
}

impl<'a> FromIterator<&'a Traffic> for TrafficTotals {
    fn from_iter<I: IntoIterator<Item = &'a Traffic>>(workers: I) -> Self {
        let mut totals = Self::default();
        for traffic in workers {
            let classes = (0..).step_by(100).zip(&traffic.classes);
            let others = classes.filter_map(|(base, class)| Some((base..).zip(class.get()?)));
            for (code, counter) in others.flatten().chain([(200, &traffic.ok)]) {
                if counter.get() > 0 {
                    *totals.codes.entry(code).or_default() += counter.get();
                }
            }
            for (total, bucket) in totals.buckets.iter_mut().zip(&traffic.buckets) {
                *total += bucket.get();
            }
            totals.seconds += traffic.micros.get() as f64 / 1e6;
        }
        totals
    }
}
