//! Following a stream's framing, to know where it could end without cutting anything in half.

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Boundaries {
    /// Between frames (RFC 6455 §5.2).
    WebSocket(Prefixed),
    /// Between messages.
    Grpc(Prefixed),
    /// Between events.
    Events(EventLine),
    /// A WebSocket that is already closing.
    None,
}

/// A place in a run of units that each have a header with their length.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Prefixed {
    header: [u8; 14],
    header_read: usize,
    payload_left: u64,
    /// The start is no boundary, and this is the start.
    awaits_first: bool,
}

/// A place in an event stream.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct EventLine {
    /// A field has come, and the empty line has not. A comment is no field, and `retry` takes
    /// effect by itself. Clients ignore any other field that begins as it does.
    in_event: bool,
    in_line: bool,
    after_cr: bool,
}

impl Boundaries {
    pub fn websocket() -> Self {
        Self::WebSocket(Prefixed::default())
    }

    pub fn grpc() -> Self {
        Self::Grpc(Prefixed::default())
    }

    pub fn grpc_after_a_message() -> Self {
        Self::Grpc(Prefixed { awaits_first: true, ..Prefixed::default() })
    }

    pub fn events() -> Self {
        Self::Events(EventLine::default())
    }

    pub(super) fn is_at_one(&self) -> bool {
        match self {
            Self::WebSocket(at) | Self::Grpc(at) => {
                at.header_read == 0 && at.payload_left == 0 && !at.awaits_first
            }
            Self::Events(at) => !at.in_event && !at.in_line,
            Self::None => false,
        }
    }

    /// Moves past `data`, and gives the offset of the last boundary in it or at either end.
    pub(super) fn advance(&mut self, data: &[u8]) -> Option<usize> {
        let (mut offset, mut last) = (0, self.is_at_one().then_some(0));
        while let rest @ [first, ..] = &data[offset..] {
            offset += match self {
                Self::WebSocket(Prefixed { header_read: 0, payload_left: 0, .. })
                    if first & 0x0f == 8 =>
                {
                    *self = Self::None;
                    return None;
                }
                Self::WebSocket(at) => at.step(rest, websocket_length),
                Self::Grpc(at) => at.step(rest, grpc_length),
                Self::Events(at) => at.step(rest),
                Self::None => return None,
            };
            if self.is_at_one() {
                last = Some(offset);
            }
        }
        last
    }
}

impl Prefixed {
    /// Takes at least a byte. `length` gives the payload's, once the header is whole.
    fn step(&mut self, data: &[u8], length: fn(&[u8]) -> Option<u64>) -> usize {
        if self.payload_left > 0 {
            let taken = self.payload_left.min(data.len() as u64);
            self.payload_left -= taken;
            return taken as usize;
        }
        (self.header[self.header_read], self.awaits_first) = (data[0], false);
        self.header_read += 1;
        if let Some(length) = length(&self.header[..self.header_read]) {
            (self.header_read, self.payload_left) = (0, length);
        }
        1
    }
}

fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

fn websocket_length(header: &[u8]) -> Option<u64> {
    let [_, second, rest @ ..] = header else { return None };
    let (short, mask) = (second & 0x7f, if second & 0x80 == 0 { 0 } else { 4 });
    let extended = match short {
        126 => 2,
        127 => 8,
        _ => 0,
    };
    (rest.len() == extended + mask)
        .then(|| if extended == 0 { short.into() } else { big_endian(&rest[..extended]) })
}

fn grpc_length(header: &[u8]) -> Option<u64> {
    (header.len() == 5).then(|| big_endian(&header[1..]))
}

impl EventLine {
    /// Takes at least a byte. A line ends with CR, LF or both.
    fn step(&mut self, data: &[u8]) -> usize {
        let follows_cr = std::mem::replace(&mut self.after_cr, data[0] == b'\r');
        match data[0] {
            b'\n' if follows_cr => {}
            b'\r' | b'\n' => self.in_event &= std::mem::take(&mut self.in_line),
            first => {
                self.in_event |= !self.in_line && !matches!(first, b':' | b'r');
                self.in_line = true;
                return memchr::memchr2(b'\r', b'\n', data).unwrap_or(data.len());
            }
        }
        1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_boundary_follows_each_unit_and_is_nowhere_inside_one() {
        let long = [&[0x82, 127, 0, 0, 0, 0, 0, 1, 0, 0][..], &[8; 65_536]].concat();
        let cases: [(_, &[&[u8]]); 3] = [
            (
                Boundaries::websocket(),
                &[b"\x81\x02hi", b"\x89\0", b"\x01\x7e\0\x01\x88", b"\x80\x81maskx", &long],
            ),
            (Boundaries::grpc(), &[b"\0\0\0\0\0", b"\x01\0\0\0\x03abc"]),
            (
                Boundaries::events(),
                &[
                    b"data: a\n: in\nid: 1\n\n",
                    b": ping\n",
                    b"retry: 9\n",
                    b"data: b\r\n\r",
                    b"\n",
                    b"data\r\r",
                ],
            ),
        ];
        for (mut boundaries, units) in cases {
            for unit in units {
                for (index, byte) in unit.iter().enumerate() {
                    let is_last = index + 1 == unit.len();
                    assert_eq!(
                        boundaries.advance(&[*byte]) == Some(1),
                        is_last,
                        "{unit:?} {index}"
                    );
                }
            }
        }
    }

    #[test]
    fn nothing_may_follow_a_close_frame() {
        let mut boundaries = Boundaries::websocket();
        assert_eq!(boundaries.advance(b"\x81\x01x\x88\0"), None);
        assert!(!boundaries.is_at_one());
    }
}
