//! What the gRPC health service says.

use std::{sync::Arc, time::Duration};

use prober_proto::v1::{
    admin_service_server, capture_service_server, provenance_service_server, replay_service_server,
};
use tokio_util::sync::CancellationToken;
use tonic_health::{ServingStatus, server::HealthReporter};

use crate::store::Store;

const INTERVAL: Duration = Duration::from_millis(200);
/// Serves for as long as the process does, since a restart cures neither a full disk nor a failing one.
const LIVENESS: &str = "liveness";

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Abilities {
    runs: bool,
    reads: bool,
    stores: bool,
}

pub(crate) struct Health {
    reporter: HealthReporter,
    store: Arc<Store>,
    reported: Option<Abilities>,
}

impl Health {
    pub(crate) async fn new(reporter: HealthReporter, store: Arc<Store>) -> Self {
        let mut health = Self { reporter, store, reported: None };
        health.report(health.abilities()).await;
        health
    }

    pub(crate) async fn report_until(mut self, stopping: CancellationToken) {
        while stopping.run_until_cancelled(tokio::time::sleep(INTERVAL)).await.is_some() {
            self.report(self.abilities()).await;
        }
        self.report(Abilities::default()).await;
    }

    fn abilities(&self) -> Abilities {
        Abilities { runs: true, reads: self.store.is_readable(), stores: self.store.trouble().is_none() }
    }

    async fn report(&mut self, abilities: Abilities) {
        if self.reported.replace(abilities) == Some(abilities) {
            return;
        }
        let Abilities { runs, reads, stores } = abilities;
        for (service, serves) in [
            (LIVENESS, runs),
            (replay_service_server::SERVICE_NAME, runs),
            (provenance_service_server::SERVICE_NAME, reads),
            (admin_service_server::SERVICE_NAME, reads),
            (capture_service_server::SERVICE_NAME, stores),
            ("", reads && stores),
        ] {
            let status = if serves { ServingStatus::Serving } else { ServingStatus::NotServing };
            self.reporter.set_service_status(service, status).await;
        }
    }
}
