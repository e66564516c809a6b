//! The hosts file and `resolv.conf`, read as glibc reads them.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use super::servers::Servers;
use crate::rt::FileStamp;

const FILES: [&str; 2] = ["/etc/resolv.conf", "/etc/hosts"];

type Stamps = [Option<FileStamp>; 2];

/// Reads the files again whenever they have changed.
#[derive(Default)]
pub(super) struct System {
    /// The config's own servers, which replace all of `resolv.conf`.
    pub resolver: Vec<SocketAddr>,
    last: RefCell<Option<(Stamps, Rc<Settings>)>>,
}

pub(super) struct Settings {
    pub servers: Servers,
    search: Vec<String>,
    ndots: usize,
    hosts: HashMap<String, Vec<IpAddr>>,
    /// The C library may be asked too, as it would use the same servers.
    pub are_the_systems: bool,
}

impl System {
    pub fn new(resolver: Vec<SocketAddr>) -> Self {
        Self { resolver, last: RefCell::new(None) }
    }

    pub fn settings(&self) -> Rc<Settings> {
        let (stamps, mut last) = (FILES.map(FileStamp::of), self.last.borrow_mut());
        last.take_if(|(read_at, _)| *read_at != stamps);
        let read = || {
            let [mut conf, hosts] = FILES.map(|path| std::fs::read(path).unwrap_or_default());
            for (keyword, variable) in [("search", "LOCALDOMAIN"), ("options", "RES_OPTIONS")] {
                if let Ok(value) = std::env::var(variable) {
                    conf.extend(format!("\n{keyword} {value}").bytes());
                }
            }
            (stamps, Rc::new(Settings::parse(&conf, &hosts, &self.resolver)))
        };
        last.get_or_insert_with(read).1.clone()
    }
}

impl Settings {
    /// A line that is not understood is skipped.
    pub fn parse(conf: &[u8], hosts: &[u8], resolver: &[SocketAddr]) -> Self {
        let hosts = parse_hosts(hosts);
        if !resolver.is_empty() {
            let servers = Servers::given(resolver);
            return Self { servers, search: Vec::new(), ndots: 0, hosts, are_the_systems: false };
        }
        let (conf, _) = resolv_conf::Config::parse_with_errors(conf);
        let mut search: Vec<String> = conf.get_last_search_or_domain().cloned().collect();
        if search.is_empty() {
            search.extend(conf.get_system_domain());
        }
        let mut ips: Vec<IpAddr> = conf.nameservers.iter().map(IpAddr::from).collect();
        if ips.is_empty() {
            ips.push(Ipv4Addr::LOCALHOST.into());
        }
        // The upper limits are glibc's.
        let timeout = Duration::from_secs(conf.timeout.clamp(1, 30).into());
        let addresses = ips.into_iter().map(|ip| (SocketAddr::new(ip, 53), timeout));
        Self {
            servers: Servers::new(addresses, conf.attempts.clamp(1, 5), conf.edns0, conf.use_vc),
            search,
            ndots: conf.ndots.min(15) as usize,
            hosts,
            are_the_systems: true,
        }
    }

    pub fn in_hosts_file(&self, name: &str) -> Option<&[IpAddr]> {
        self.hosts.get(&bare(name)).map(Vec::as_slice)
    }

    /// The full names that `name` may stand for, in the order in which they are tried.
    pub fn candidates(&self, name: &str) -> Vec<String> {
        let domains = self.search.iter().filter(|_| !name.ends_with('.'));
        let mut all: Vec<String> =
            domains.map(|domain| bare(&format!("{name}.{domain}"))).collect();
        let place = if name.matches('.').count() >= self.ndots { 0 } else { all.len() };
        all.insert(place, bare(name));
        let mut seen = std::collections::HashSet::new();
        all.retain(|candidate| seen.insert(candidate.clone()));
        all
    }
}

/// In lower case, with no final dot.
pub(super) fn bare(name: &str) -> String {
    name.trim_end_matches('.').to_ascii_lowercase()
}

/// hickory's own reader drops names with an underscore, and the whole file for one Latin-1 comment.
fn parse_hosts(file: &[u8]) -> HashMap<String, Vec<IpAddr>> {
    let mut hosts: HashMap<_, Vec<_>> = HashMap::new();
    for line in String::from_utf8_lossy(file).trim_start_matches('\u{feff}').lines() {
        let mut words = line.split('#').next().unwrap_or_default().split_whitespace();
        if let Some(Ok(ip)) = words.next().map(str::parse::<IpAddr>) {
            words.for_each(|name| hosts.entry(bare(name)).or_default().push(ip));
        }
    }
    hosts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ndots_decides_whether_search_domains_come_first() {
        let candidates =
            |conf: &str, name| Settings::parse(conf.as_bytes(), b"", &[]).candidates(name);
        let conf = "domain old\nsearch A.test. my_ns.test .\nnonsense\noptions ndots:2";
        assert_eq!(candidates(conf, "x.y"), ["x.y.a.test", "x.y.my_ns.test", "x.y"]);
        assert_eq!(candidates(conf, "x.y.z"), ["x.y.z", "x.y.z.a.test", "x.y.z.my_ns.test"]);
        assert_eq!(candidates(conf, "x."), ["x"]);
        assert_eq!(candidates("search a\noptions ndots:0", "x"), ["x", "x.a"]);
        assert_eq!(candidates("search a\ndomain b", "x"), ["x.b", "x"]);
    }

    #[test]
    fn the_configs_own_servers_get_names_as_written() {
        let settings = Settings::parse(b"search a", b"", &["127.0.0.1:1".parse().unwrap()]);
        assert_eq!(settings.candidates("x"), ["x"]);
    }

    #[test]
    fn the_hosts_file_is_read_as_people_write_it() {
        let file = b"\xef\xbb\xbf10.0.0.1\tShop_Web alias # caf\xe9\r\nbad line\n::1 shop_web.\n#10.0.0.2 old";
        let settings = Settings::parse(b"", file, &[]);
        let found = |name| settings.in_hosts_file(name).map(|ips| format!("{ips:?}"));
        assert_eq!(found("shop_web").unwrap(), "[10.0.0.1, ::1]");
        assert_eq!(found("ALIAS.").unwrap(), "[10.0.0.1]");
        assert_eq!([found("old"), found("line")], [None, None]);
    }
}
