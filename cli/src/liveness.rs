//! Noticing a collector that holds its connections open, but has stopped answering.
//!
//! HTTP/2 pings cannot tell, because a load balancer answers them itself. So while a call waits, the collector's health
//! service is asked now and then. Any reply will do.

use std::{pin::pin, time::Duration};

use prober_proto::client::Connection;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::failure::{Failure, Result};

const SECOND: Duration = Duration::from_secs(1);
/// How long a call waits before the collector is asked whether it is there.
const QUIET: Duration = Duration::from_secs(2);
const PATIENCE_SECONDS: u32 = 8;

/// Waits for the work for as long as the collector at `url` answers.
pub(crate) async fn unless_hung<T>(connection: &Connection, url: &str, work: impl Future<Output = T>) -> Result<T> {
    tokio::select! {
        biased;
        done = work => Ok(done),
        () = hangs(connection.clone()) => Err(Failure::Hung(format!(
            "the collector at {url} has not answered for {PATIENCE_SECONDS} seconds, though it takes connections: \
             check whether it is stopped or overloaded, and restart it if it stays so"
        ))),
    }
}

async fn hangs(connection: Connection) {
    let mut health = HealthClient::new(connection);
    loop {
        tokio::time::sleep(QUIET).await;
        let mut reply = pin!(health.check(HealthCheckRequest::default()));
        // Seconds are counted one by one, so that the time for which this command was suspended does not count.
        let mut waited = 0;
        while tokio::time::timeout(SECOND, &mut reply).await.is_err() {
            waited += 1;
            if waited == PATIENCE_SECONDS {
                return;
            }
        }
    }
}
