//! Where the service is, and connecting to it.

use std::{
    fmt,
    io::{self, ErrorKind},
    net::{IpAddr, Ipv4Addr, SocketAddr},
    str::FromStr,
    sync::Arc,
    time::Duration,
};

use http::uri::Authority;
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::{peer::Peer, tls::Reloading};
use crate::Error;

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// What TLS calls the two versions of HTTP.
pub(super) const HTTP1: &[u8] = b"http/1.1";
pub(super) const HTTP2: &[u8] = b"h2";

/// A service's scheme, host and port.
#[derive(Clone, PartialEq)]
pub(crate) struct Address {
    pub(crate) is_https: bool,
    authority: Authority,
}

impl FromStr for Address {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        let (scheme, rest) = url.split_once("://").unwrap_or(("http", url));
        let is_usable = |authority: &Authority| {
            let has_port = authority.port_u16().is_some() || authority.as_str() == authority.host();
            ["http", "https"].contains(&scheme) && !rest.contains('@') && !authority.host().is_empty() && has_port
        };
        let authority = Authority::from_str(rest.trim_end_matches('/')).ok().filter(is_usable);
        let authority =
            authority.ok_or("write it as http://127.0.0.1:8080 or https://HOST, with no path or password. A path such as /v1 belongs in the URL that clients are given")?;
        Ok(Self { is_https: scheme == "https", authority })
    }
}

impl Address {
    fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    /// Whether its host is a name that a gateway could tell from another service's.
    pub(crate) fn is_named(&self) -> bool {
        self.host() != "localhost" && self.host().parse::<IpAddr>().is_err()
    }

    fn port(&self) -> u16 {
        self.authority.port_u16().unwrap_or(if self.is_https { 443 } else { 80 })
    }

    /// Whether it is plain, without a lookup, that a listener would get its connections.
    pub(super) fn leads_to(&self, listener: SocketAddr) -> bool {
        let ip =
            if self.host() == "localhost" { Ok(Ipv4Addr::LOCALHOST.into()) } else { self.host().parse::<IpAddr>() };
        let is_anywhere = |ip: IpAddr| listener.ip().is_unspecified() && ip.is_ipv4() == listener.is_ipv4();
        self.port() == listener.port()
            && ip.is_ok_and(|ip| ip == listener.ip() || (ip.is_loopback() && is_anywhere(ip)))
    }

    pub(super) fn scheme(&self) -> &'static str {
        if self.is_https { "https" } else { "http" }
    }

    pub(super) fn authority(&self) -> &str {
        self.authority.as_str()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}://{}", self.scheme(), self.authority)
    }
}

#[derive(Clone)]
pub(crate) struct Upstream {
    pub(super) address: Address,
    /// Whom to believe, and the name that the service must prove.
    tls: Option<(Reloading<ClientConfig>, ServerName<'static>)>,
}

impl Upstream {
    /// An `https` address needs `trust`. Its certificate must be for `name`, or else for its host.
    pub(crate) fn new(
        address: Address,
        trust: Option<&Reloading<ClientConfig>>,
        name: Option<&str>,
    ) -> Result<Self, Error> {
        let Some(trust) = trust.filter(|_| address.is_https) else { return Ok(Self { address, tls: None }) };
        let name = name.unwrap_or(address.host());
        let name = ServerName::try_from(name.to_owned()).map_err(|_| {
            Error::Settings(format!("no certificate can be for `{name}`: give a host's name to --upstream-name"))
        })?;
        Ok(Self { address, tls: Some((trust.clone(), name)) })
    }

    /// Under TLS, the service chooses one of the `protocols`. The error names the service and the cause.
    pub(super) async fn connect(&self, protocols: &[&[u8]]) -> io::Result<Peer> {
        let connected = tokio::time::timeout(CONNECT_TIMEOUT, self.open(protocols)).await;
        connected.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into())).map_err(|error| {
            let remedy = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                Some(rustls::Error::InvalidCertificate(_)) => ": check --upstream-ca and --upstream-name",
                Some(rustls::Error::InvalidMessage(_)) => ": if it does not speak TLS, write http://",
                _ => "",
            };
            io::Error::new(error.kind(), format!("{} did not answer ({error}){remedy}", self.address))
        })
    }

    async fn open(&self, protocols: &[&[u8]]) -> io::Result<Peer> {
        let socket = TcpStream::connect((self.address.host(), self.address.port())).await?;
        socket.set_nodelay(true)?;
        let Some((trust, name)) = &self.tls else { return Ok(Peer::Plain(socket)) };
        let mut config = trust.get();
        config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
        let stream = TlsConnector::from(Arc::new(config)).connect(name.clone(), socket).await?;
        Ok(Peer::Tls(Box::new(stream.into())))
    }
}
