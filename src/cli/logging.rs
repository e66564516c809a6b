//! Where logs go and what they look like.

use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Format {
    Text,
    Json,
}

pub(super) fn start(format: Option<Format>) {
    let terminal = io::stderr().is_terminal();
    // The libraries' own warnings are about clients and upstreams, whose failures are reported here already.
    let levels = std::env::var("RUST_LOG").ok().filter(|levels| !levels.is_empty());
    let filter = EnvFilter::new(levels.as_deref().unwrap_or("ringway=info"));
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_target(false)
        // Reporting a closed standard error on standard error would panic.
        .log_internal_errors(false);
    match format.unwrap_or(if terminal { Format::Text } else { Format::Json }) {
        Format::Text => logger.with_ansi(terminal && std::env::var_os("NO_COLOR").is_none()).init(),
        Format::Json => logger.json().flatten_event(true).init(),
    }
}
