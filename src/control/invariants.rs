//! What must hold for any response to a probe. Property tests and the fuzzer both feed this.

use http::{HeaderMap, HeaderName};

use super::grpc_health::{Unhealthy, judge, request};

/// Nothing panics, and a field that is not known makes no difference.
pub fn grpc_health(input: &[u8]) {
    let ok = HeaderMap::from_iter([(HeaderName::from_static("grpc-status"), 0.into())]);
    let framed =
        |message: &[u8]| [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat();
    let _ = (judge(input, &ok), judge(&framed(input), &ok));
    let text_field = &request(&String::from_utf8_lossy(input))[5..];
    let with_status =
        |status| judge(&framed(&[&[0x12], &text_field[1..], &[0x08, status]].concat()), &ok);
    assert_eq!(with_status(1), Ok(()));
    assert_eq!(with_status(2), Err(Unhealthy::Says("NOT_SERVING")));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn grpc_health(input in prop::collection::vec(prop_oneof![0..20u8, any::<u8>()], 0..200)) {
            super::grpc_health(&input);
        }
    }
}
