//! The command line. Results go to standard output, and logs to standard error.

mod check;
mod comparison;
mod config_file;
mod demo;
mod error;
mod keys;
mod logging;
mod lookup;
mod offline;
mod plan;
mod run;
mod system;
mod table;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::config_file::ConfigFile;
use self::error::Error;

/// An HTTP load balancer for sticky routing.
#[derive(Parser)]
#[command(name = "ringway", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How logs are written [default: text on a terminal, else json]. RUST_LOG sets the level
    #[arg(long, global = true, value_name = "FORMAT", ignore_case = true)]
    log_format: Option<logging::Format>,
}

#[derive(Subcommand)]
enum Command {
    /// Serve in the foreground, from a config file or from --to addresses
    Run(run::Options),
    /// Load a config file, bind nothing, and print each pool's weights and shares
    Check(ConfigFile),
    /// Print the upstream that each key goes to
    Lookup(lookup::Options),
    /// Show which keys a config change would move
    Plan(plan::Options),
    /// Start three small upstreams and the proxy, and print what to try
    Demo(demo::Options),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the config's JSON Schema
    Schema,
}

/// Runs the `ringway` command with this process's arguments.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    logging::start(cli.log_format);
    let outcome = match cli.command {
        Command::Run(options) => run::run(&options),
        Command::Check(file) => check::run(file.path()),
        Command::Lookup(options) => lookup::run(&options),
        Command::Plan(options) => plan::run(&options),
        Command::Demo(options) => demo::run(&options),
        Command::Completions { shell } => {
            // clap_complete panics at a failed write, so it is given one that cannot fail.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "ringway", &mut script);
            io::stdout().write_all(&script).map_err(Error::from)
        }
        Command::Schema => {
            writeln!(io::stdout(), "{:#}", crate::config::json_schema()).map_err(Error::from)
        }
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever was reading has seen enough.
        Err(Error::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "{error}");
            ExitCode::FAILURE
        }
    }
}
