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
    /// Of the records that are set from now on, in seconds.
    pub ttl: u32,
}

fn name(label: &str) -> Name {
    let labels = label.split('.').filter(|label| !label.is_empty()).chain(["pool", "example"]);
    Name::from_labels(labels.map(str::as_bytes)).unwrap()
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
        Self { address, zone, runtime, ttl: 1 }
    }

    pub fn setting(&self) -> String {
        format!("resolver: [{}]", self.address)
    }

    /// Replaces every record of `label`, in one step.
    fn set(&self, label: &str, data: impl Iterator<Item = RData>) {
        let mut records = self.runtime.block_on(self.zone.records_mut());
        records.retain(|key, _| key.name != name(label).into());
        for data in data {
            let kind = data.record_type();
            let set = records.entry(RrKey::new(name(label).into(), kind));
            let set = set.or_insert_with(|| Arc::new(RecordSet::new(name(label), kind, self.ttl)));
            Arc::make_mut(set).insert(Record::from_rdata(name(label), self.ttl, data), 1);
        }
    }

    pub fn set_addresses(&self, label: &str, ips: impl IntoIterator<Item = IpAddr>) {
        self.set(label, ips.into_iter().map(RData::from));
    }

    pub fn set_service(&self, label: &str, targets: &[(&str, u16)]) {
        let targets: Vec<_> = targets.iter().map(|&(target, port)| (0, 1, target, port)).collect();
        self.set_ranked_service(label, &targets);
    }

    /// Each with its priority and weight first.
    pub fn set_ranked_service(&self, label: &str, targets: &[(u16, u16, &str, u16)]) {
        let record =
            |&(priority, weight, target, port)| SRV::new(priority, weight, port, name(target));
        self.set(label, targets.iter().map(record).map(RData::SRV));
    }
}
