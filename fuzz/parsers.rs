//! Feeds libFuzzer's inputs to the parser that PARSER names.

#![no_main]

use std::sync::LazyLock;

static CHECK: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let wanted = std::env::var("PARSER").expect("PARSER is not set");
    ringway::PARSERS.iter().find(|(name, _)| *name == wanted).expect("no such parser").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| CHECK(input));
