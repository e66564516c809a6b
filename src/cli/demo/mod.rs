//! `ringway demo`: the real proxy on a real file, in front of built-in upstreams.

mod upstream;

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::time::Duration;

use clap::Args;

use crate::cli::error::Error;
use crate::cli::run;
use crate::config::Config;

/// The last is started but left out of the config, for the user to add.
const NAMES: [&str; 4] = ["a", "b", "c", "d"];

#[derive(Args)]
pub(super) struct Options {
    /// Where to listen [default: 127.0.0.1:8080, or a free port if that is taken]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// The admin listener [default: 127.0.0.1:9180, or a free port if that is taken]
    #[arg(long, value_name = "ADDR")]
    admin: Option<SocketAddr>,
    /// Send no sample traffic
    #[arg(long)]
    no_traffic: bool,
}

pub(super) fn run(options: &Options) -> Result<(), Error> {
    let [a, b, c, d] = NAMES.map(upstream::start);
    let (a, b, c, d) = (a?, b?, c?, d?);
    let listen = options.listen.unwrap_or_else(|| usual_or_free(8080));
    let admin = options.admin.unwrap_or_else(|| usual_or_free(9180));
    let folder = tempfile::Builder::new().prefix("ringway-demo-").tempdir()?;
    let path = folder.path().join("config.yaml");
    let yaml = format!(
        "# Edit and save this file; ringway applies it within two seconds.
listen: \"{listen}\"
admin: \"{admin}\"
key: header:X-User-Id
sticky_cookie: on
expose_upstream: true
health: {{interval: 500ms}}
upstreams:
  - {{name: a, address: {a}}}
  - {{name: b, address: {b}}}
  - {{name: c, address: {c}, weight: 2}}
"
    );
    std::fs::write(&path, yaml)?;
    run::serve(Config::load(&path)?, Vec::new(), |proxy| {
        let (&[listen], Some(admin)) = (proxy.addresses(), proxy.admin_address()) else {
            return Ok(());
        };
        print_tour(listen, admin, &path, b, d)?;
        if !options.no_traffic {
            writeln!(
                io::stdout(),
                "Sample traffic runs for ten minutes; --no-traffic turns it off.\n"
            )?;
            std::thread::Builder::new().spawn(move || send_samples(listen))?;
        }
        Ok(())
    })
}

/// Twenty requests a second, each from a new user.
fn send_samples(proxy: SocketAddr) {
    for user in 0..12_000 {
        let _ = TcpStream::connect(proxy).and_then(|mut stream| {
            let request = format!("GET / HTTP/1.0\r\nX-User-Id: user-{user}\r\n\r\n");
            stream.write_all(request.as_bytes())?;
            io::copy(&mut stream, &mut io::sink())
        });
        std::thread::sleep(Duration::from_millis(50));
    }
}

fn usual_or_free(port: u16) -> SocketAddr {
    let taken = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_err();
    (Ipv4Addr::LOCALHOST, if taken { 0 } else { port }).into()
}

/// alice belongs to `victim`, and carol's key moves to `spare`.
fn print_tour(
    listen: SocketAddr,
    admin: SocketAddr,
    path: &Path,
    victim: SocketAddr,
    spare: SocketAddr,
) -> io::Result<()> {
    let (jar, away) = (path.with_file_name("cookies"), upstream::DEAD_FOR.as_secs());
    let (path, jar) = (path.display(), jar.display());
    writeln!(
        io::stdout(),
        "
ringway is at http://{listen}, in front of upstreams a, b and c.
Keep its status page open, at http://{admin}/. In another terminal:

1. Each user sticks to one upstream. Run this twice:

   for user in alice bob carol ivan; do curl -H \"X-User-Id: $user\" http://{listen}; done

2. Kill b for {away} seconds, and repeat 1. No request fails, and only alice moves.

   curl -X POST http://{victim}/kill

3. Log in. Only the upstream that issued the session knows it.

   curl -c {jar} -H 'X-User-Id: carol' http://{listen}/login

4. Add the upstream d, and repeat 1 after two seconds. Keys move only to d, and carol's does.

   echo '  - {{name: d, address: {spare}}}' >> {path}

5. Her session has survived that, since ringway's cookie keeps it where it began.

   curl -b {jar} -H 'X-User-Id: carol' http://{listen}/account

Ctrl-C stops the demo and removes its files.
"
    )
}
