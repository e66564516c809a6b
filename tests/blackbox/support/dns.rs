//! A real DNS server on loopback, for the zone `pool.example.`.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hickory_server::Server;
use hickory_server::proto::rr::rdata::{SOA, SRV};
use hickory_server::proto::rr::{Name, RData, Record, RecordSet, RrKey};
use hickory_server::store::in_memory::InMemoryZoneHandler;
use hickory_server::zone_handler::{AxfrPolicy, Catalog, ZoneType};
use tokio::net::{TcpListener, UdpSocket};
use tokio::runtime::Runtime;

pub struct Dns {
    pub address: SocketAddr,
    zone: Arc<InMemoryZoneHandler>,
    runtime: Runtime,
}

fn name(label: &str) -> Name {
    format!("{label}{}pool.example.", if label.is_empty() { "" } else { "." }).parse().unwrap()
}

impl Dns {
    pub fn start() -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let mut zone = InMemoryZoneHandler::empty(name(""), ZoneType::Primary, AxfrPolicy::Deny);
        zone.upsert_mut(
            Record::from_rdata(
                name(""),
                1,
                RData::SOA(SOA::new(name("ns"), name("admin"), 1, 1, 1, 1, 1)),
            ),
            1,
        );
        let zone = Arc::new(zone);
        let mut catalog = Catalog::new();
        catalog.upsert(name("").into(), vec![zone.clone()]);
        let address = runtime.block_on(async {
            let (tcp, udp) = loop {
                let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
                if let Ok(udp) = UdpSocket::bind(tcp.local_addr().unwrap()).await {
                    break (tcp, udp);
                }
            };
            let (address, mut server) = (tcp.local_addr().unwrap(), Server::new(catalog));
            server.register_socket(udp);
            server.register_listener(tcp, Duration::from_secs(5), 32);
            tokio::spawn(async move { server.block_until_done().await });
            address
        });
        Self { address, zone, runtime }
    }

    pub fn setting(&self) -> String {
        format!("resolver: [{}]", self.address)
    }

    /// Replaces every record of `label`, in one step. Their TTL is a second.
    fn set(&self, label: &str, data: impl Iterator<Item = RData>) {
        let mut records = self.runtime.block_on(self.zone.records_mut());
        records.retain(|key, _| key.name != name(label).into());
        for data in data {
            let kind = data.record_type();
            let set = records.entry(RrKey::new(name(label).into(), kind));
            let set = set.or_insert_with(|| Arc::new(RecordSet::new(name(label), kind, 1)));
            Arc::make_mut(set).insert(Record::from_rdata(name(label), 1, data), 1);
        }
    }

    pub fn set_addresses(&self, label: &str, ips: impl IntoIterator<Item = IpAddr>) {
        self.set(label, ips.into_iter().map(RData::from));
    }

    pub fn set_service(&self, label: &str, targets: &[(&str, u16)]) {
        self.set(
            label,
            targets.iter().map(|&(target, port)| RData::SRV(SRV::new(0, 1, port, name(target)))),
        );
    }
}
