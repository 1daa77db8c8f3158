//! One type for a client's connection, with or without TLS, so that the gRPC server is compiled once.

use tokio::io::{AsyncRead, AsyncWrite};
use tonic::transport::server::Connected;

pub(crate) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

pub(crate) fn boxed(stream: impl Socket + 'static) -> Box<dyn Socket> {
    Box::new(stream)
}

impl Connected for Box<dyn Socket> {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}
