//! HTTP/2 by hand, for what a library's client would not do.

use super::Conn;

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// Opens the connection's window wide, and gives each stream `window`.
pub fn preface(window: u32) -> Vec<u8> {
    [
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec(),
        frame(4, 0, 0, &[&[0, 4][..], &window.to_be_bytes()].concat()),
        frame(8, 0, 0, &(1u32 << 30).to_be_bytes()),
    ]
    .concat()
}

fn fields(method: u8, path: &str) -> Vec<u8> {
    [&[method][..], b"\x86\x01\x01h\x04", &[path.len() as u8], path.as_bytes()].concat()
}

pub fn get_frame(stream: u32, path: &str) -> Vec<u8> {
    frame(1, 5, stream, &fields(0x82, path))
}

/// Leaves the stream open for a body.
pub fn post_frame(stream: u32, path: &str) -> Vec<u8> {
    frame(1, 4, stream, &fields(0x83, path))
}

/// The stream and payload of the next frame of that kind.
pub fn next_frame(conn: &mut Conn, kind: u8) -> std::io::Result<(u8, Vec<u8>)> {
    loop {
        let header = conn.exactly(9)?;
        let payload = conn.exactly(u16::from_be_bytes([header[1], header[2]]).into())?;
        if header[3] == kind {
            return Ok((header[8], payload));
        }
    }
}

pub fn next_data(conn: &mut Conn) -> (u8, Vec<u8>) {
    next_frame(conn, 0).unwrap()
}
