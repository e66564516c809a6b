//! An upstream that does whatever a test tells it to.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use socket2::{Domain, SockRef, Socket, Type};

use super::{Conn, Message};

/// Gets a request's head. An error closes the connection.
type Handler = dyn Fn(Message, &mut Conn) -> io::Result<()> + Send + Sync;

pub struct Origin {
    pub name: String,
    pub address: SocketAddr,
    /// Bound and not listening, so that no other test gets the port while this origin is stopped.
    _reservation: Socket,
    listening: Option<(TcpListener, JoinHandle<()>)>,
    shared: Arc<Shared>,
}

struct Shared {
    handler: Box<Handler>,
    heads: Mutex<Vec<Message>>,
    open: Mutex<HashMap<SocketAddr, TcpStream>>,
}

fn bound(address: SocketAddr) -> Socket {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&address.into()).unwrap();
    socket
}

impl Origin {
    /// Responds to everything with its name.
    pub fn named(name: &str) -> Self {
        Self::named_at(name, (Ipv4Addr::LOCALHOST, 0).into())
    }

    pub fn named_at(name: &str, address: SocketAddr) -> Self {
        let body = name.to_owned();
        Self::at(name, address, move |head, conn| {
            conn.body(head)?;
            conn.respond(200, &[], &body)
        })
    }

    /// Responds with the request's body.
    pub fn echo() -> Self {
        Self::new("echo", |head, conn| {
            let request = conn.body(head)?;
            conn.respond(200, &[], request.body)
        })
    }

    /// Responds with exactly these bytes, and closes.
    pub fn saying(response: &'static str) -> Self {
        Self::new("raw", move |_, conn| {
            conn.send(response)?;
            Err(io::ErrorKind::Other.into())
        })
    }

    /// Never responds.
    pub fn hanging(name: &str) -> Self {
        Self::new(name, |_, conn| {
            conn.wait_closed();
            Ok(())
        })
    }

    pub fn new(
        name: &str,
        handler: impl Fn(Message, &mut Conn) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self::at(name, (Ipv4Addr::LOCALHOST, 0).into(), handler)
    }

    fn at(
        name: &str,
        address: SocketAddr,
        handler: impl Fn(Message, &mut Conn) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let reservation = bound(address);
        let shared =
            Shared { handler: Box::new(handler), heads: Mutex::default(), open: Mutex::default() };
        let mut origin = Self {
            name: name.to_owned(),
            address: reservation.local_addr().unwrap().as_socket().unwrap(),
            _reservation: reservation,
            listening: None,
            shared: Arc::new(shared),
        };
        origin.start();
        origin
    }

    pub fn start(&mut self) {
        let socket = bound(self.address);
        socket.listen(4096).unwrap();
        let (listener, shared) = (TcpListener::from(socket), self.shared.clone());
        let handle = listener.try_clone().unwrap();
        let thread = thread::spawn(move || {
            while let Ok((stream, from)) = listener.accept() {
                shared.open.lock().unwrap().insert(from, stream.try_clone().unwrap());
                let shared = shared.clone();
                thread::spawn(move || {
                    let _ = shared.converse(Conn::new(stream));
                    shared.open.lock().unwrap().remove(&from);
                });
            }
        });
        self.listening = Some((handle, thread));
    }

    /// As if killed: refuses new connections and cuts open ones.
    pub fn stop(&mut self) {
        if let Some((listener, thread)) = self.listening.take() {
            let _ = SockRef::from(&listener).shutdown(Shutdown::Both);
            thread.join().unwrap();
        }
        for stream in self.shared.open.lock().unwrap().values() {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }

    pub fn stopped(mut self) -> Self {
        self.stop();
        self
    }

    /// The head of every request so far.
    pub fn heads(&self) -> Vec<Message> {
        self.shared.heads.lock().unwrap().clone()
    }

    pub fn count(&self) -> usize {
        self.shared.heads.lock().unwrap().len()
    }

    #[track_caller]
    pub fn last(&self) -> Message {
        self.heads().pop().expect("no request arrived")
    }

    pub fn open_connections(&self) -> usize {
        self.shared.open.lock().unwrap().len()
    }

    /// Its item in `upstreams`, with any further fields.
    pub fn entry(&self, fields: &str) -> String {
        format!("{{name: {:?}, address: \"{}\", {fields}}}", self.name, self.address)
    }
}

impl Shared {
    fn converse(&self, mut conn: Conn) -> io::Result<()> {
        loop {
            let head = conn.head()?;
            self.heads.lock().unwrap().push(head.clone());
            (self.handler)(head, &mut conn)?;
        }
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The `upstreams` line for these origins.
pub fn listed<'a>(origins: impl IntoIterator<Item = &'a Origin>) -> String {
    let entries: Vec<String> = origins.into_iter().map(|origin| origin.entry("")).collect();
    format!("upstreams: [{}]", entries.join(", "))
}

/// The same with one of them draining.
pub fn listed_draining(origins: &[Origin], name: &str) -> String {
    let entry = |origin: &Origin| origin.entry(&format!("drain: {}", origin.name == name));
    format!("upstreams: [{}]", origins.iter().map(entry).collect::<Vec<_>>().join(", "))
}
