//! Building Prometheus metric families from plain numbers.
//!
//! The crate's own vectors are not used: they hash label values with no separator, so that
//! ("web", "11") and ("web1", "1") would be one series, and they keep series that have gone.

use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

use crate::metrics::{BUCKET_BOUNDS, TrafficTotals};

pub(super) type Labels<'a> = [(&'static str, &'a str)];

/// The text of a scrape. Each family is encoded and dropped before the next is made.
#[derive(Default)]
pub(super) struct Scrape(pub String);

pub(super) struct Family {
    kind: MetricType,
    series: Vec<Metric>,
}

impl Scrape {
    pub fn gauge(&mut self, name: &str, help: &str, fill: impl FnOnce(&mut Family)) {
        self.family(MetricType::GAUGE, name, help, fill);
    }

    pub fn counter(&mut self, name: &str, help: &str, fill: impl FnOnce(&mut Family)) {
        self.family(MetricType::COUNTER, name, help, fill);
    }

    pub fn histogram(&mut self, name: &str, help: &str, fill: impl FnOnce(&mut Family)) {
        self.family(MetricType::HISTOGRAM, name, help, fill);
    }

    fn family(&mut self, kind: MetricType, name: &str, help: &str, fill: impl FnOnce(&mut Family)) {
        let mut filled = Family { kind, series: Vec::new() };
        fill(&mut filled);
        let mut family = MetricFamily::default();
        family.set_name(name.to_owned());
        family.set_help(help.to_owned());
        family.set_field_type(kind);
        family.set_metric(filled.series);
        self.encode(&[family]);
    }

    pub fn encode(&mut self, families: &[MetricFamily]) {
        // The only error is for a family with no series, which is rightly left out.
        let _ = TextEncoder::new().encode_utf8(families, &mut self.0);
    }
}

impl Family {
    pub fn add(&mut self, labels: &Labels<'_>, value: f64) {
        let mut metric = labelled(labels);
        if self.kind == MetricType::COUNTER {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        }
        self.series.push(metric);
    }

    pub fn add_durations(&mut self, labels: &Labels<'_>, totals: &TrafficTotals) {
        let buckets =
            BUCKET_BOUNDS.iter().zip(totals.buckets).scan(0, |below, (&micros, count)| {
                *below += count;
                let mut bucket = Bucket::default();
                bucket.set_upper_bound(micros as f64 / 1e6);
                bucket.set_cumulative_count(*below);
                Some(bucket)
            });
        let mut histogram = Histogram::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(totals.count());
        histogram.set_sample_sum(totals.seconds);
        let mut metric = labelled(labels);
        metric.set_histogram(histogram);
        self.series.push(metric);
    }
}

fn labelled(labels: &Labels<'_>) -> Metric {
    let pair = |&(name, value): &(&str, &str)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(value.to_owned());
        pair
    };
    Metric::from_label(labels.iter().map(pair).collect())
}
