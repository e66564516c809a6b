//! Stands in front of a real DNS server, and gives it the habits of others. It never truncates,
//! so a large reply is lost over UDP.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use hickory_server::proto::op::{Message, ResponseCode};
use hickory_server::proto::rr::RecordType;

use super::Dns;

#[derive(Default)]
pub struct Habits {
    /// As Consul: over UDP only so many records, others each time, and no truncation bit.
    pub udp_sample: Option<usize>,
    pub closes_tcp: bool,
    pub delay: Duration,
    pub ignores_udp: bool,
    /// Names that start with this get no reply.
    pub ignores: Option<&'static str>,
    pub error: Option<ResponseCode>,
    pub fails_aaaa: bool,
    /// The type and name of each query.
    pub asked: Vec<String>,
}

pub struct DnsFront {
    pub address: SocketAddr,
    habits: Arc<Mutex<Habits>>,
}

impl DnsFront {
    pub fn before(dns: &Dns) -> Self {
        let (tcp, udp) = loop {
            let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
            if let Ok(udp) = UdpSocket::bind(tcp.local_addr().unwrap()) {
                break (tcp, Arc::new(udp));
            }
        };
        let front = Self { address: tcp.local_addr().unwrap(), habits: Arc::default() };
        let (real, habits) = (dns.address, front.habits.clone());
        thread::spawn(move || {
            let mut buffer = [0; 1024];
            while let Ok((length, from)) = udp.recv_from(&mut buffer) {
                let (udp, habits, query) = (udp.clone(), habits.clone(), buffer[..length].to_vec());
                thread::spawn(move || udp.send_to(&reply(real, &habits, &query, true)?, from));
            }
        });
        let habits = front.habits.clone();
        thread::spawn(move || {
            for mut stream in
                tcp.incoming().flatten().filter(|_| !habits.lock().unwrap().closes_tcp)
            {
                let habits = habits.clone();
                thread::spawn(move || {
                    let reply = reply(real, &habits, &receive(&mut stream)?, false)?;
                    send(&mut stream, &reply)
                });
            }
        });
        front
    }

    pub fn setting(&self) -> String {
        format!("resolver: [{}]", self.address)
    }

    pub fn habits(&self) -> MutexGuard<'_, Habits> {
        self.habits.lock().unwrap()
    }

    pub fn count(&self, start: &str) -> usize {
        self.habits().asked.iter().filter(|query| query.starts_with(start)).count()
    }
}

fn send(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    stream.write_all(&[&(message.len() as u16).to_be_bytes(), message].concat())
}

fn receive(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut length = [0; 2];
    stream.read_exact(&mut length)?;
    let mut message = vec![0; u16::from_be_bytes(length).into()];
    stream.read_exact(&mut message).map(|()| message)
}

fn reply(
    real: SocketAddr,
    habits: &Mutex<Habits>,
    query: &[u8],
    is_udp: bool,
) -> io::Result<Vec<u8>> {
    let mut stream = TcpStream::connect(real)?;
    send(&mut stream, query)?;
    let mut reply = Message::from_vec(&receive(&mut stream)?).unwrap();
    let (kind, name) = (reply.queries[0].query_type(), reply.queries[0].name().to_ascii());
    let mut habits = habits.lock().unwrap();
    habits.asked.push(format!("{kind} {name}"));
    if habits.ignores.is_some_and(|start| name.starts_with(start)) || (is_udp && habits.ignores_udp)
    {
        return Err(io::ErrorKind::TimedOut.into());
    }
    if let Some(count) = habits.udp_sample.filter(|_| is_udp) {
        fastrand::Rng::with_seed(habits.asked.len() as u64).shuffle(&mut reply.answers);
        reply.answers.truncate(count);
    }
    let aaaa_error =
        (habits.fails_aaaa && kind == RecordType::AAAA).then_some(ResponseCode::ServFail);
    if let Some(error) = habits.error.or(aaaa_error) {
        (reply.metadata.response_code, reply.answers) = (error, Vec::new());
    }
    let delay = habits.delay;
    drop(habits);
    thread::sleep(delay);
    Ok(reply.to_vec().unwrap())
}
