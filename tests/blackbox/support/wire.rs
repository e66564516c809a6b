//! HTTP/1 by hand, so that tests control and see every byte.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::OwnedFd;

use super::PATIENCE;

/// A request or a response.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub first_line: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub trailers: Vec<(String, String)>,
}

impl Message {
    fn word(&self, index: usize) -> &str {
        self.first_line.split(' ').nth(index).unwrap_or_default()
    }

    pub fn method(&self) -> &str {
        self.word(0)
    }

    pub fn target(&self) -> &str {
        self.word(1)
    }

    pub fn status(&self) -> u16 {
        self.word(1).parse().unwrap()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        let named = self.headers.iter().filter(|(key, _)| key.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.as_str()).collect()
    }

    /// The header's value. It must not be repeated.
    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        let all = self.all(name);
        assert!(all.len() <= 1, "{name} is repeated: {all:?}");
        all.first().copied()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The status and RFC 9209 error type of a response that ringway made.
    #[track_caller]
    pub fn refusal(&self) -> (u16, &str) {
        let cause =
            self.header("proxy-status").and_then(|value| value.strip_prefix("ringway; error="));
        (self.status(), cause.unwrap_or_else(|| panic!("not a refusal: {self:?}")))
    }
}

pub struct Conn(BufReader<TcpStream>);

impl Conn {
    pub fn new(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        Self::over(stream)
    }

    /// Over any stream socket.
    pub fn over(socket: impl Into<OwnedFd>) -> Self {
        let stream = TcpStream::from(socket.into());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn open(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).unwrap())
    }

    pub fn stream(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.stream().write_all(bytes.as_ref())
    }

    /// `line` is a method and a target, and each of `headers` is a whole line.
    pub fn send_request(&mut self, line: &str, headers: &[&str], body: &[u8]) -> io::Result<()> {
        let mut head = format!("{line} HTTP/1.1\r\n");
        if !headers.iter().any(|header| header.starts_with("Host:")) {
            head += "Host: app.test\r\n";
        }
        if !body.is_empty() {
            head += &format!("Content-Length: {}\r\n", body.len());
        }
        headers.iter().for_each(|header| head += &format!("{header}\r\n"));
        self.send([head.as_bytes(), b"\r\n", body].concat())
    }

    pub fn request(&mut self, line: &str, headers: &[&str], body: &[u8]) -> io::Result<Message> {
        self.send_request(line, headers, body)?;
        if line.starts_with("HEAD") { self.head() } else { self.response() }
    }

    #[track_caller]
    pub fn get(&mut self, key: &str) -> Message {
        self.request("GET /", &[&format!("X-Key: {key}")], b"").unwrap()
    }

    pub fn respond(
        &mut self,
        status: u16,
        headers: &[&str],
        body: impl AsRef<[u8]>,
    ) -> io::Result<()> {
        let mut head =
            format!("HTTP/1.1 {status} Status\r\nContent-Length: {}\r\n", body.as_ref().len());
        headers.iter().for_each(|header| head += &format!("{header}\r\n"));
        self.send([head.as_bytes(), b"\r\n", body.as_ref()].concat())
    }

    pub fn send_chunk(&mut self, data: impl AsRef<[u8]>) -> io::Result<()> {
        let data = data.as_ref();
        self.send([format!("{:x}\r\n", data.len()).as_bytes(), data, b"\r\n"].concat())
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        let line = line.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(String::from_utf8_lossy(line).into_owned())
    }

    fn fields(&mut self) -> io::Result<Vec<(String, String)>> {
        let mut fields = Vec::new();
        while let Some((name, value)) = self.line()?.split_once(':') {
            fields.push((name.to_owned(), value.trim().to_owned()));
        }
        Ok(fields)
    }

    pub fn head(&mut self) -> io::Result<Message> {
        Ok(Message { first_line: self.line()?, headers: self.fields()?, ..Message::default() })
    }

    pub fn exactly(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }

    /// Empty for the last chunk, whose trailers are left unread.
    pub fn chunk(&mut self) -> io::Result<Vec<u8>> {
        let length = usize::from_str_radix(&self.line()?, 16).map_err(io::Error::other)?;
        let data = self.exactly(length)?;
        if length > 0 {
            self.line()?;
        }
        Ok(data)
    }

    /// Reads the body that follows `head`.
    pub fn body(&mut self, mut head: Message) -> io::Result<Message> {
        if head.header("transfer-encoding").is_some() {
            while let Some(chunk) = Some(self.chunk()?).filter(|chunk| !chunk.is_empty()) {
                head.body.extend(chunk);
            }
            head.trailers = self.fields()?;
        } else if let Some(length) = head.header("content-length") {
            head.body = self.exactly(length.parse().unwrap())?;
        } else if head.method().starts_with("HTTP/") && !matches!(head.status(), ..200 | 204 | 304)
        {
            self.0.read_to_end(&mut head.body)?;
        }
        Ok(head)
    }

    pub fn response(&mut self) -> io::Result<Message> {
        let head = self.head()?;
        self.body(head)
    }

    /// Discards data until the peer closes or resets. Panics if it does neither.
    #[track_caller]
    pub fn wait_closed(&mut self) {
        if let Err(error) = io::copy(&mut self.0, &mut io::sink()) {
            assert_ne!(error.kind(), io::ErrorKind::WouldBlock, "the connection stayed open");
        }
    }

    /// The same once all that was sent has left, so that the reset destroys none of it.
    pub fn reset_when_sent(&self) -> io::Result<()> {
        use rustix::event::{PollFd, PollFlags, poll};
        socket2::SockRef::from(self.stream()).set_tcp_notsent_lowat(1)?;
        poll(&mut [PollFd::new(self.stream(), PollFlags::OUT)], None)?;
        self.reset_on_close();
        Err(io::ErrorKind::Other.into())
    }

    /// Tells one of the proxy's connections from another.
    pub fn port(&self) -> u16 {
        self.stream().peer_addr().unwrap().port()
    }

    /// Makes dropping the connection send a reset.
    pub fn reset_on_close(&self) {
        socket2::SockRef::from(self.stream()).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    }
}
