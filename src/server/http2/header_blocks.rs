//! Following HTTP/2's framing just far enough to know when a header block is unfinished, which
//! h2 does not tell and does not time.

const HEADERS: u8 = 0x1;
const CONTINUATION: u8 = 0x9;
const END_HEADERS: u8 = 0x4;

pub(in crate::server) const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub(super) struct HeaderBlocks {
    /// What is left of the current frame's payload.
    payload: usize,
    header: [u8; 9],
    header_filled: usize,
    /// Header blocks begun so far.
    blocks: u64,
    /// The latest block has further frames to come.
    continues: bool,
    in_block: bool,
}

impl HeaderBlocks {
    pub fn new() -> Self {
        Self {
            payload: PREFACE.len(),
            header: [0; 9],
            header_filled: 0,
            blocks: 0,
            continues: false,
            in_block: false,
        }
    }

    /// Takes the next bytes from the client. Gives the number of the unfinished block, if any.
    pub fn feed(&mut self, mut bytes: &[u8]) -> Option<u64> {
        while let Some((&byte, rest)) = bytes.split_first() {
            if self.payload > 0 {
                let skipped = self.payload.min(bytes.len());
                (self.payload, bytes) = (self.payload - skipped, &bytes[skipped..]);
                continue;
            }
            self.header[self.header_filled] = byte;
            (self.header_filled, bytes) = ((self.header_filled + 1) % self.header.len(), rest);
            if self.header_filled == 0 {
                let [high, middle, low, kind, flags, ..] = self.header;
                self.payload = u32::from_be_bytes([0, high, middle, low]) as usize;
                self.blocks += u64::from(kind == HEADERS);
                self.in_block = matches!(kind, HEADERS | CONTINUATION);
                self.continues = self.in_block && flags & END_HEADERS == 0;
            }
        }
        (self.continues || (self.in_block && self.payload > 0)).then_some(self.blocks)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_is_open_from_its_first_frame_to_its_last_byte() {
        let frame = |kind, flags| [0, 0, 2, kind, flags, 0, 0, 0, 1, 1, 1];
        let stream =
            [PREFACE, &frame(0, 0), &frame(HEADERS, 0), &frame(CONTINUATION, END_HEADERS)].concat();
        let block = PREFACE.len() + 11 + 9..stream.len();
        for cut in 0..=stream.len() {
            let mut frames = HeaderBlocks::new();
            assert_eq!(frames.feed(&stream[..cut]), block.contains(&cut).then_some(1), "{cut}");
            assert_eq!(frames.feed(&stream[cut..]), None);
        }
    }
}
