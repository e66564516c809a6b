//! An HTTP load balancer for sticky routing.
//!
//! The library has two parts. [`ring`] is the weighted consistent-hash ring on its own, with no
//! I/O. [`Config`] and [`Proxy`] run the whole proxy inside another program:
//!
//! ```
//! let config = ringway::Config::from_yaml(
//!     "{listen: '127.0.0.1:0', admin: off, health: off, upstreams: ['127.0.0.1:9001']}",
//! )?;
//! let proxy = ringway::Proxy::start(config)?;
//! assert_ne!(proxy.addresses()[0].port(), 0);
//! proxy.shutdown();
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod access;
mod admin;
mod cli;
mod config;
mod control;
mod custody;
mod dns;
mod headers;
mod heads;
mod instance;
mod json;
mod ledger;
mod listen;
mod metrics;
mod pool;
mod proxy;
mod request_id;
pub mod ring;
mod rt;
mod segments;
mod server;
mod target;
#[cfg(test)]
mod testing;
mod tls;
mod transfer;
mod upstream;

#[doc(hidden)]
pub use self::cli::main as command_line;
pub use self::config::{Config, ConfigError};
pub use self::instance::{Proxy, StartError};
#[doc(hidden)]
pub use self::rt::Allocator;

/// Each parser's name and the check that `fuzz/run` feeds.
#[cfg(fuzzing)]
pub const PARSERS: [(&str, fn(&[u8])); 18] = [
    ("cookies", proxy::invariants::cookies),
    ("queries", proxy::invariants::queries),
    ("targets", proxy::invariants::targets),
    ("stripped_paths", proxy::invariants::stripped_paths),
    ("redirects", proxy::invariants::redirects),
    ("forwarded_addresses", proxy::invariants::forwarded_addresses),
    ("tagged_ids", proxy::invariants::tagged_ids),
    ("handshakes", proxy::invariants::handshakes),
    ("json_pointers", json::invariants::pointers),
    ("chats", json::invariants::chats),
    ("chunked", transfer::invariants::chunked),
    ("boundaries", transfer::invariants::boundaries),
    ("grpc_health", control::invariants::grpc_health),
    ("pem", tls::invariants::pem),
    ("proxy_headers", server::invariants::proxy_headers),
    ("templates", config::invariants::templates),
    ("addresses", config::invariants::addresses),
    ("config", config::invariants::config),
];
