//! Ring lookup and build times: `cargo bench --bench ring`.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion};
use ringway::ring::{Node, Ring};

fn ring_of(count: usize) -> Ring {
    let nodes = (0..count).map(|i| Node::new(format!("10.0.{}.{}:8080", i / 256, i % 256), 1.0));
    Ring::new(nodes).expect("the names are distinct")
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    // Too many keys for the branch predictor to learn.
    let keys: Vec<String> = (0..1 << 16).map(|i| format!("user-{i}")).collect();
    for count in [4, 100, 1000] {
        let ring = ring_of(count);
        let mut keys = keys.iter().cycle();
        criterion.bench_function(&format!("lookup/{count}"), |bencher| {
            bencher.iter(|| keys.next().and_then(|key| ring.owner(black_box(key))));
        });
    }
    for count in [100, 1000] {
        criterion.bench_with_input(BenchmarkId::new("build", count), &count, |bencher, &count| {
            bencher.iter(|| ring_of(count));
        });
    }
    criterion.final_summary();
}
