//! The rest of a connection's life after a 101.

use crate::proxy::ResponseBody;
use crate::rt::OnClose;
use crate::server::close::Ending;
use crate::server::connection::Connection;
use crate::server::watchdog::{Expiry, Phase};
use crate::transfer::{Broken, Tunnel};

/// A tunnel has no framing, so each side is reset unless it ends in order.
pub(super) async fn serve(
    connection: &mut Connection,
    head: Vec<u8>,
    body: &mut ResponseBody,
) -> Ending {
    let Some((upstream, idle)) = body.take_tunnel() else { return Ending::Abandoned };
    let (received, sent) = {
        let mut stream = connection.stream();
        stream.socket().on_close(OnClose::Reset);
        (stream.received() - stream.unread.len() as u64, stream.sent() + head.len() as u64)
    };
    connection.watchdog.enter(Phase::Tunnel(idle));
    let mut tunnel = Tunnel::new(head, upstream, body.take_cutoff());
    let outcome = connection.watch_stream(|cx, stream| {
        let polled = tunnel.poll(cx, stream);
        body.note_tunnelled(stream.received() - received, stream.sent().saturating_sub(sent));
        polled
    });
    let outcome = outcome.await;
    if tunnel.is_cut_off() {
        body.note_tunnel_moved();
    }
    match outcome {
        Ok(Ok(())) => {}
        Err(Expiry::TimedOut) => body.note_tunnel_expired(),
        Ok(Err(Broken::Source(error))) => {
            body.note_tunnel_broke(&error);
            return Ending::Reset;
        }
        Ok(Err(Broken::Sink)) | Err(Expiry::Unreachable) => return Ending::Abandoned,
    }
    tunnel.close();
    connection.stream().socket().on_close(OnClose::Fin);
    let line = body.finish().await;
    connection.log_on_delivery(line);
    Ending::Orderly
}
