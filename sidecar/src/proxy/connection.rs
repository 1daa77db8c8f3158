//! Gives each client a connection of its own to the service, or tells it that there is none to be had.

use std::{
    io::{self, ErrorKind},
    sync::Arc,
    time::Duration,
};

use rustls::{ServerConfig, server::Acceptor};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use tokio_rustls::LazyConfigAcceptor;
use tokio_util::{sync::CancellationToken, task::task_tracker::TaskTrackerToken};

use super::{
    call::Watcher,
    complaint::Complaint,
    head::Side,
    observe::Observer,
    peer::Peer,
    relay::Relay,
    tls::Reloading,
    upstream::{CONNECT_TIMEOUT, HTTP1, HTTP2, Upstream},
    wire::http2::PREFACE,
};

/// How long a client may be silent while no service is there to judge that.
const SILENCE: Duration = Duration::from_secs(60);

/// How long a refused client may go on sending. Closing on it sooner could destroy the refusal before it is read.
const LINGER: Duration = Duration::from_secs(2);

const BAD_GATEWAY: &str = "HTTP/1.1 502 Bad Gateway\r\ncontent-type: text/plain\r\ncontent-length: 32\r\n\
    connection: close\r\n\r\n";
const BAD_GATEWAY_BODY: &str = "prober-sidecar: 502 Bad Gateway\n";

static UNREACHABLE: Complaint = Complaint::new();
static NO_HANDSHAKE: Complaint = Complaint::new();

pub(super) struct Door {
    pub(super) identity: Option<Reloading<ServerConfig>>,
    pub(super) upstream: Upstream,
    pub(super) watcher: Arc<Watcher>,
}

impl Door {
    pub(super) async fn serve(self: Arc<Self>, socket: TcpStream, stop: CancellationToken, awaited: TaskTrackerToken) {
        // Apart, since a handshake takes more memory than all the rest of a connection.
        let Some((client, service, early)) = Box::pin(self.open(socket, &stop)).await else { return };
        Relay::new(client, service, Observer::new(self.watcher.clone())).run(early, stop, awaited).await;
    }

    /// The client, the service, and what has been read from the client.
    async fn open(&self, socket: TcpStream, stop: &CancellationToken) -> Option<(Peer, Peer, Vec<u8>)> {
        // The service is called at once wherever possible, so that it may speak first, or close an idle connection.
        let (mut client, service) = match &self.identity {
            Some(identity) => self.shake_hands(socket, identity.get()).await?,
            None if self.upstream.address.is_https => (Peer::Plain(socket), None),
            None => (Peer::Plain(socket), Some(self.upstream.connect(&[]).await)),
        };
        let timed_out = match service {
            Some(Ok(service)) => return Some((client, service, Vec::new())),
            failed => failed.and_then(Result::err).filter(|error| error.kind() == ErrorKind::TimedOut),
        };
        let reading = timeout(SILENCE, first_bytes(&mut client));
        let early = tokio::select! {
            biased;
            early = reading => early.ok()??,
            () = stop.cancelled() => return None,
        };
        let is_http2 = early.starts_with(PREFACE);
        // The service may have come up while the client was silent.
        let service = match timed_out {
            Some(error) => Err(error),
            None => self.upstream.connect(&[if is_http2 { HTTP2 } else { HTTP1 }]).await,
        };
        match service {
            Ok(service) => return Some((client, service, early)),
            Err(error) => UNREACHABLE.make(error),
        }
        // A client of HTTP/2 would keep the connection for its later calls. Without one, it waits and tries again.
        if !is_http2 {
            let _ = timeout(LINGER, self.refuse(client, &early)).await;
        }
        None
    }

    /// Agrees with the client on the protocol that the service chooses.
    async fn shake_hands(
        &self,
        socket: TcpStream,
        mut config: ServerConfig,
    ) -> Option<(Peer, Option<io::Result<Peer>>)> {
        let complain = |error: &io::Error| {
            // A probe that only connects is no failure.
            if error.kind() == ErrorKind::InvalidData {
                NO_HANDSHAKE.make(format_args!("a client's TLS handshake failed: {error}"));
            }
        };
        let hello = timeout(SILENCE, LazyConfigAcceptor::new(Acceptor::default(), socket)).await.ok()?;
        let start = hello.inspect_err(complain).ok()?;
        let offered: Vec<&[u8]> = [HTTP2, HTTP1]
            .into_iter()
            .filter(|&known| start.client_hello().alpn().is_some_and(|mut all| all.any(|offered| offered == known)))
            .collect();
        let service = self.upstream.connect(&offered).await;
        let chosen = match &service {
            Ok(service) if self.upstream.address.is_https => service.protocol(),
            // A plain service cannot be asked. A client that needs HTTP/2, as gRPC does, offers nothing else.
            _ => offered.last().copied(),
        };
        config.alpn_protocols.extend(chosen.map(<[u8]>::to_vec));
        let client =
            timeout(CONNECT_TIMEOUT, start.into_stream(Arc::new(config))).await.ok()?.inspect_err(complain).ok()?;
        Some((Peer::Tls(Box::new(client.into())), Some(service)))
    }

    /// The call is recorded as one that was never answered.
    async fn refuse(&self, mut client: Peer, early: &[u8]) -> io::Result<()> {
        let mut observer = Observer::new(self.watcher.clone());
        let _ = observer.see(Side::Client, early);
        let body = if early.starts_with(b"HEAD ") { "" } else { BAD_GATEWAY_BODY };
        client.write_all([BAD_GATEWAY, body].concat().as_bytes()).await?;
        client.shutdown().await?;
        let mut buffer = vec![0; 16 << 10];
        while let length @ 1.. = client.read(&mut buffer).await? {
            let _ = observer.see(Side::Client, &buffer[..length]);
        }
        Ok(())
    }
}

/// Enough to tell the version of HTTP. `None` if the client leaves first.
async fn first_bytes(client: &mut Peer) -> Option<Vec<u8>> {
    let mut early = Vec::with_capacity(4096);
    while early.len() < PREFACE.len() && PREFACE.starts_with(&early) {
        client.read_buf(&mut early).await.ok().filter(|&length| length > 0)?;
    }
    Some(early)
}
