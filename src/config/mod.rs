//! From a file to validated settings. The only part that knows YAML.

mod address;
mod capacity;
mod certificates;
mod differences;
mod encoding;
mod error;
mod files;
mod header_rules;
mod health;
#[cfg(any(test, fuzzing))]
pub(crate) mod invariants;
mod key;
mod keys_in_use;
mod limits;
mod listeners;
mod pem_files;
mod placement;
mod pool;
mod pools;
mod process;
mod reader;
mod routes;
mod scalar;
mod schema;
mod secrets;
mod session;
mod setting;
mod stateful;
mod stateful_checks;
mod stickiness;
mod sticky_cookie;
mod template;
#[cfg(test)]
mod tests;
mod unix_socket;
mod upstreams;
mod yaml;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use self::address::{Address, Host, Location, Protocol, SocketAddress};
pub(crate) use self::capacity::QueueLimits;
pub use self::error::ConfigError;
pub(crate) use self::files::Files;
pub(crate) use self::header_rules::{Edit, HeaderRules, Rule, RuleValue};
pub(crate) use self::health::HealthCheck;
pub(crate) use self::key::{KeySource, Piece};
pub(crate) use self::limits::ClientLimits;
pub(crate) use self::listeners::{ListenAddress, ListenerConfig};
pub(crate) use self::placement::BoundedLoad;
pub(crate) use self::pool::{HostRule, PoolConfig, Timeouts};
use self::pools::Pools;
pub(crate) use self::pools::choose_pool;
pub(crate) use self::process::{HeaderCase, LogTarget, ProcessConfig};
use self::reader::Reader;
pub(crate) use self::routes::{
    Action, Escaping, FixedResponse, Redirect, RedirectTarget, Route, Routes,
};
pub(crate) use self::schema::json_schema;
pub(crate) use self::secrets::Secrets;
pub(crate) use self::session::{App, Issued, Returned, Session};
use self::setting::Settings;
pub(crate) use self::stateful::{Quorum, Replicate};
pub(crate) use self::sticky_cookie::{SameSite, StickyCookie};
pub(crate) use self::template::{Part, Template, Variable};
pub(crate) use self::unix_socket::Mode;
pub(crate) use self::upstreams::{Discover, Discovered, UpstreamConfig};

/// Validated settings, ready for [`Proxy::start`](crate::Proxy::start).
#[derive(Clone, Debug)]
pub struct Config {
    /// The file to watch and reload, if there is one.
    pub(crate) path: Option<PathBuf>,
    pub(crate) files: Files,
    pub(crate) warnings: Vec<String>,
    pub(crate) process: Arc<ProcessConfig>,
    pub(crate) pools: Vec<Arc<PoolConfig>>,
    pub(crate) routes: Arc<Routes>,
}

impl Config {
    /// Loads a YAML file. A proxy started from the result follows changes to that file.
    ///
    /// # Errors
    /// Every mistake that could be found, each with its line and field.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let mut config = Self::load_noting(path.as_ref(), &mut Files::taking_a_pipe())?;
        config.path.take_if(|path| !path.is_file());
        Ok(config)
    }

    /// Reads YAML text. Relative paths in it start at the working directory.
    ///
    /// # Errors
    /// As [`Config::load`].
    pub fn from_yaml(text: &str) -> Result<Self, ConfigError> {
        Self::parse(text.as_bytes(), "config", None, &mut Files::default())
    }

    /// As [`Config::load`], and leaves in `files` what was read even if the load fails.
    pub(crate) fn load_noting(path: &Path, files: &mut Files) -> Result<Self, ConfigError> {
        let origin = path.display().to_string();
        match files.read(path) {
            Ok(bytes) => Self::parse(&bytes, &origin, Some(path), files),
            Err(error) => {
                Err(ConfigError::general(&origin, format!("cannot read the file: {error}")))
            }
        }
    }

    /// The names of those with `replicate` or `relay`.
    pub(crate) fn stateful_pools(&self) -> impl Iterator<Item = &Arc<str>> {
        self.pools.iter().filter(|pool| pool.holds_data()).map(|pool| &pool.name)
    }

    /// True if both send every request to a pool of the same name.
    pub(crate) fn routes_like(&self, other: &Self) -> bool {
        let [own, other] = [self, other].map(|it| it.routes.outline(|pool| &it.pools[pool].name));
        own == other
    }

    /// Why requests to the pool called `name` may go elsewhere than under `old`, its ring apart.
    pub(crate) fn rekeying(&self, old: &Self, name: &str) -> Option<String> {
        let [was, is] =
            [old, self].map(|config| config.pools.iter().find(|pool| &*pool.name == name));
        differences::rekeying((was?, &old.process), (is?, &self.process))
    }

    fn parse(
        bytes: &[u8],
        origin: &str,
        path: Option<&Path>,
        files: &mut Files,
    ) -> Result<Self, ConfigError> {
        let failed = |problems| ConfigError { origin: origin.to_owned(), problems };
        let text = encoding::decode(bytes);
        let tree = yaml::parse(&text).map_err(|problem| failed(vec![problem]))?;
        if matches!(tree.value, yaml::Value::Null) {
            let advice = "the file is empty; it needs at least `upstreams: [127.0.0.1:9001]`";
            return Err(ConfigError::general(origin, advice));
        }

        let folder = path.and_then(Path::parent).unwrap_or(Path::new(""));
        let reader = Reader::new(&text, folder, files);
        let top = reader
            .root(&tree)
            .section(&[ProcessConfig::NAMES, Pools::NAMES, PoolConfig::NAMES].concat());
        let mut process = ProcessConfig::default();
        process.overlay(&top);
        let Pools { pools, routes } = pools::read(&top, &process);

        process.certificates = reader.certificates();
        let warnings = reader.finish().map_err(failed)?;
        Ok(Self {
            path: path.map(Path::to_owned),
            files: reader.files(),
            warnings: warnings.iter().map(|warning| warning.describe(origin)).collect(),
            process: Arc::new(process),
            pools,
            routes: Arc::new(routes),
        })
    }
}
