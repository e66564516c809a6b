//! A file's bytes as text, however an editor saved them.

/// Reads UTF-8 and UTF-16, with or without a byte-order mark.
///
/// Anything undecodable becomes U+FFFD. That is harmless in a comment, which is where a legacy
/// code page turns up, and the reader refuses it in a value.
pub(super) fn decode(bytes: &[u8]) -> String {
    let text = match bytes {
        // Without a mark, YAML 1.2 §5.2 tells the encodings apart by the zero bytes.
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}
