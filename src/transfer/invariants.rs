//! What must hold for any input to the parsers of framing. Property tests and the fuzzer both
//! feed these.

use bytes::BytesMut;
use http::HeaderMap;

use super::boundaries::Boundaries;
use super::chunked::{Decoder, MAX_METADATA_BYTES, chunk, last_chunk};

/// The data, the trailers, and whether it ended. `None` for the last if it was refused.
fn decode(input: &[u8], read_size: usize) -> (Vec<u8>, Option<HeaderMap>, Option<bool>) {
    let (mut decoder, mut buffer) = (Decoder::Size, BytesMut::new());
    let (mut data, mut trailers) = (Vec::new(), None);
    for read in input.chunks(read_size) {
        buffer.extend_from_slice(read);
        while let Some(frame) = decoder.decode(&mut buffer, MAX_METADATA_BYTES).transpose() {
            match frame.map(|frame| frame.into_data()) {
                Ok(Ok(more)) => data.extend(more),
                Ok(Err(frame)) => trailers = frame.into_trailers().ok(),
                Err(_) => return (data, trailers, None),
            }
        }
    }
    (data, trailers, Some(decoder == Decoder::Done))
}

/// How the input is cut into reads makes no difference, and any data survives being encoded.
pub fn chunked(input: &[u8]) {
    let whole = decode(input, usize::MAX);
    for read_size in [1, 2, 5] {
        assert_eq!(decode(input, read_size), whole);
    }
    let trailers = whole.1.filter(|trailers| !trailers.is_empty());
    let chunks = input.chunks(7).flat_map(|data| chunk(data.to_vec().into()));
    let encoded: Vec<u8> = chunks.chain([last_chunk(trailers.clone())]).flatten().collect();
    assert_eq!(decode(&encoded, 11), (input.to_vec(), trailers, Some(true)));
}

/// How the input is cut into reads makes no difference, and a stream can begin at any boundary.
pub fn boundaries(input: &[u8]) {
    for fresh in [Boundaries::websocket(), Boundaries::grpc(), Boundaries::events()] {
        let (mut whole, mut in_bytes, mut last) = (fresh.clone(), fresh.clone(), Some(0));
        for (index, byte) in input.iter().enumerate() {
            last = in_bytes.advance(&[*byte]).map(|offset| index + offset).or(last);
        }
        last.take_if(|_| in_bytes == Boundaries::None);
        assert_eq!((whole.advance(input), whole), (last, in_bytes));
        if let Some(last) = last {
            assert_eq!(fresh.clone().advance(&input[last..]), Some(0));
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::decode;
    use crate::testing::{seeded, soup};

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn chunked(input in soup(&["1\r\nx\r\n", "2;a=b\r\nyz\r\n", "0\r\n", "\r\n", "\n", "T: 1\r\n", "f", " "])) {
            super::chunked(&input);
        }

        #[test]
        fn boundaries(input in soup(&["\x01\x01x", "\x02~\0\x01", "\x08", "\0\0\0\0", "\x01", "data", ":", "\n", "\r"])) {
            super::boundaries(&input);
        }
    }

    #[test]
    fn malformed_framing_is_refused_after_the_data_before_it() {
        let (extension, trailer) = ("1;".repeat(9000), format!("0\r\nT: {}", "v".repeat(17_000)));
        let long_size = "1".repeat(17);
        let bare_feeds = ["1\n", "1;a\nb\r\nx\r\n", "0\r\nT: 1\n", "0\r\nT: 1\r\n\n", "0\r\n\n"];
        let others = ["\r\n", "g", "-1", &long_size, &extension, &trailer, "0\r\nT T: 1\r\n"];
        for rest in bare_feeds.into_iter().chain(others) {
            let decoded = decode(format!("2\r\nok\r\n{rest}").as_bytes(), 4096);
            assert_eq!(decoded, (b"ok".to_vec(), None, None), "{rest:.20}");
        }
        let padded = format!("{0}2\r\nok\r\n{0}\r\n\r\n", "0".repeat(20));
        assert_eq!(decode(padded.as_bytes(), 3), (b"ok".to_vec(), None, Some(true)));
        assert_eq!(decode(b"1\r\nxy\r\n", 4096), (b"x".to_vec(), None, None));
    }
}
