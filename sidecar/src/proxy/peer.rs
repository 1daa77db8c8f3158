//! One end of a connection, with or without TLS.

use std::{
    io::{self, ErrorKind},
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use rustix::event::{PollFd, PollFlags, Timespec};
use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_rustls::TlsStream;

/// How long a reset waits for the bytes before it to leave.
const UNSENT_DEADLINE: Duration = Duration::from_secs(10);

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

    /// A reset discards what the system has not sent yet, so this waits for that to leave.
    pub(super) async fn reset(&self) {
        self.reset_when_dropped();
        // With this mark, a socket counts as writable only when it holds nothing unsent.
        if SockRef::from(self.socket()).set_tcp_notsent_lowat(1).is_err() {
            return;
        }
        let holds_unsent = || {
            rustix::event::poll(&mut [PollFd::new(self.socket(), PollFlags::OUT)], Some(&Timespec::default())) == Ok(0)
        };
        let sent = async {
            while holds_unsent() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let _ = tokio::time::timeout(UNSENT_DEADLINE, sent).await;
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
