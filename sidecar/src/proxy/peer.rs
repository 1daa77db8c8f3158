//! One end of a connection, with or without TLS.

use std::{
    io::{self, ErrorKind},
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use prober_syscalls::unacknowledged_bytes;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::{Instant, sleep},
};
use tokio_rustls::TlsStream;

/// A peer that takes none of its last bytes for this long is given up.
const STALLED: Duration = Duration::from_secs(10);

pub(super) enum Peer {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

/// How a peer stopped sending.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ending {
    Closed,
    /// It closed the socket without closing TLS first, as many programs do.
    ClosedUnderTls,
    Reset,
}

impl Ending {
    pub(super) fn of(error: &io::Error) -> Self {
        if error.kind() == ErrorKind::UnexpectedEof { Self::ClosedUnderTls } else { Self::Reset }
    }
}

impl Peer {
    fn socket(&self) -> &TcpStream {
        match self {
            Self::Plain(socket) => socket,
            Self::Tls(stream) => stream.get_ref().0,
        }
    }

    /// The protocol that TLS agreed on.
    pub(super) fn protocol(&self) -> Option<&[u8]> {
        match self {
            Self::Plain(_) => None,
            Self::Tls(stream) => stream.get_ref().1.alpn_protocol(),
        }
    }

    /// Stops sending in the way that the other peer did. A reset is left until the connection ends.
    pub(super) fn poll_end(&mut self, context: &mut Context, ending: Ending) -> Poll<io::Result<()>> {
        match (ending, self) {
            (Ending::Reset, _) => Poll::Ready(Ok(())),
            (Ending::ClosedUnderTls, Self::Tls(stream)) => Pin::new(stream.get_mut().0).poll_shutdown(context),
            (_, peer) => Pin::new(peer).poll_shutdown(context),
        }
    }

    pub(super) fn reset_when_dropped(&self) {
        let _ = self.socket().set_zero_linger();
    }

    /// Waits until the peer has all that was written, or has stopped taking it. A reset discards the rest, and so does
    /// a close if the peer goes on sending.
    pub(super) async fn deliver(&self) {
        let (mut least, mut since) = (usize::MAX, Instant::now());
        while let Ok(left @ 1..) = unacknowledged_bytes(self.socket()) {
            if left < least {
                (least, since) = (left, Instant::now());
            }
            // A socket that has been reset has no peer, but keeps its count.
            if since.elapsed() > STALLED || self.socket().peer_addr().is_err() {
                return;
            }
            sleep(Duration::from_millis(10)).await;
        }
    }
}

impl AsyncRead for Peer {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Plain(socket) => Pin::new(socket).poll_read(context, buffer),
            Self::Tls(stream) => Pin::new(stream).poll_read(context, buffer),
        }
    }
}

impl AsyncWrite for Peer {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        match self.get_mut() {
            Self::Plain(socket) => Pin::new(socket).poll_write(context, bytes),
            Self::Tls(stream) => Pin::new(stream).poll_write(context, bytes),
        }
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Plain(_) => Poll::Ready(Ok(())),
            Self::Tls(stream) => Pin::new(stream).poll_flush(context),
        }
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Plain(socket) => Pin::new(socket).poll_shutdown(context),
            Self::Tls(stream) => Pin::new(stream).poll_shutdown(context),
        }
    }
}
