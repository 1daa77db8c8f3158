//! What the proxy's tests share: starting it, and playing both ends of a connection by hand.
#![allow(dead_code)]

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    process::Stdio,
    time::Duration,
};

use prober_tests::{Process, checkout, eventually};
use rustix::process::Signal;

use crate::stored::Site;

/// Only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(100);

/// A server, and the address that it printed.
pub(crate) struct Server {
    pub(crate) process: Process,
    pub(crate) address: String,
}

impl Server {
    pub(crate) fn connect(&self) -> End {
        End::new(TcpStream::connect(&self.address).unwrap())
    }

    /// For a proxy, all that it captured has then been delivered.
    pub(crate) fn stop(&mut self) {
        self.process.signal(Signal::TERM);
        assert!(self.process.0.wait().unwrap().success());
    }
}

pub(crate) fn start(site: &Site, script: &str) -> Server {
    let mut command = site.bash(&format!("exec {script}"));
    command.env("SERVICES", checkout().join("tests/proxy")).env("PYTHONPATH", ".");
    let mut process = Process::spawn(command.stdout(Stdio::piped()));
    let line = BufReader::new(process.0.stdout.take().unwrap()).lines().next().expect(script).unwrap();
    Server { process, address: format!("127.0.0.1:{}", line.rsplit(':').next().unwrap()) }
}

/// Captures the dataset `in` as requests, and `op` as replies.
pub(crate) fn proxy_to(site: &Site, upstream: &str, flags: &str) -> Server {
    let own = format!("--operator op --input in --listen 127.0.0.1:0 --upstream {upstream}");
    let proxy = start(site, &format!("prober-sidecar proxy {own} --flush-interval 20ms {flags}"));
    if flags.contains("--replay ") {
        eventually("it to attach", || site.try_dataset("op").filter(|dataset| dataset.replicas == 1));
    }
    proxy
}

/// Makes the authorities `ca` and `rogue`, and certificates from them, as NAME.pem and NAME.key.
pub(crate) fn make_certificates(site: &Site) {
    site.sh("
        key='-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2'
        for ca in ca rogue; do openssl req -x509 $key -subj /CN=$ca -keyout $ca.key -out $ca.pem; done
        while read name ca names; do
          openssl req -x509 $key -subj /CN=$name -keyout $name.key -out $name.pem -CA $ca.pem -CAkey $ca.key \
            -addext subjectAltName=$names -addext basicConstraints=CA:FALSE
        done <<< 'server ca IP:127.0.0.1
                  stranger rogue IP:127.0.0.1
                  named ca DNS:shop.example'");
}

/// A service that the test plays.
pub(crate) struct Played(pub(crate) TcpListener);

impl Played {
    pub(crate) fn new() -> Self {
        Self(TcpListener::bind("127.0.0.1:0").unwrap())
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.0.local_addr().unwrap())
    }

    pub(crate) fn accept(&self) -> End {
        End::new(self.0.accept().unwrap().0)
    }

    /// The client's end and the service's.
    pub(crate) fn behind(&self, proxy: &Server) -> (End, End) {
        (proxy.connect(), self.accept())
    }
}

/// One end of a connection.
pub(crate) struct End(pub(crate) TcpStream);

impl End {
    fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(stream)
    }

    pub(crate) fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).unwrap();
    }

    pub(crate) fn read(&mut self, length: usize) -> Vec<u8> {
        let mut seen = vec![0; length];
        self.0.read_exact(&mut seen).unwrap();
        seen
    }

    pub(crate) fn read_until(&mut self, end: &str) -> String {
        let mut seen = Vec::new();
        while !seen.ends_with(end.as_bytes()) {
            seen.extend(self.read(1));
        }
        String::from_utf8_lossy(&seen).into_owned()
    }

    /// Sends bytes, which must arrive as they are.
    pub(crate) fn pass(&mut self, other: &mut Self, bytes: impl AsRef<[u8]>) {
        self.send(&bytes);
        assert_eq!(other.read(bytes.as_ref().len()), bytes.as_ref());
    }

    pub(crate) fn is_closed(&mut self) -> bool {
        self.0.read(&mut [0]).unwrap() == 0
    }
}
