//! `AdminService`: deleting runs, and backups.

use std::{fs, io::Read, sync::Arc};

use prober_proto::v1::{self, admin_service_server::AdminService};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use super::unary;
use crate::{
    access::Right,
    errors::invalid,
    shared::Shared,
    store::{Store, StoreError},
    workers::{Responses, spawn_worker},
};

const PIECE_BYTES: u64 = 1 << 20;

pub(crate) struct Admin(pub(crate) Arc<Shared>);

#[tonic::async_trait]
impl AdminService for Admin {
    type BackupStream = Responses<v1::BackupResponse>;

    async fn delete_run(
        &self,
        request: Request<v1::DeleteRunRequest>,
    ) -> Result<Response<v1::DeleteRunResponse>, Status> {
        unary(&self.0, "prober.v1.AdminService/DeleteRun", request, |shared, grant, request| {
            let id = shared.run_id(grant, Right::Admin, request.run.as_ref())?;
            let Some(v1::RunRef { pipeline, run }) = request.run.filter(|name| !name.run.is_empty()) else {
                return Err(invalid("name the run to delete: the latest is not assumed"));
            };
            shared.store.delete_run(id)?;
            tracing::info!(pipeline, run, token = grant.name, "deleted a run");
            shared.store.reclaim().map_err(|error| {
                error.status(format!(
                    "the run is deleted, but its space is not free yet, and will be tried again: {error}"
                ))
            })?;
            Ok(v1::DeleteRunResponse {})
        })
        .await
    }

    async fn backup(&self, request: Request<v1::BackupRequest>) -> Result<Response<Self::BackupStream>, Status> {
        let grant = self.0.access.grant(&request)?;
        grant.require_everywhere(Right::Admin)?;
        tracing::info!(token = grant.name, "began a backup");
        let span = prober_telemetry::server_span("prober.v1.AdminService/Backup", &request);
        let ((pieces, responses), store) = (mpsc::channel(4), self.0.store.clone());
        spawn_worker(move || {
            let failure = send_snapshot(&store, &pieces).err().map(Status::from);
            prober_telemetry::record_status(&span, failure.as_ref().map_or(tonic::Code::Ok, Status::code));
            failure.into_iter().for_each(|status| drop(pieces.blocking_send(Err(status))));
        })?;
        Ok(Response::new(Box::pin(ReceiverStream::new(responses))))
    }
}

fn send_snapshot(store: &Store, pieces: &mpsc::Sender<Result<v1::BackupResponse, Status>>) -> Result<(), StoreError> {
    let snapshot = store.snapshot()?;
    let mut names =
        fs::read_dir(&snapshot.0)?.map(|file| Ok(file?.file_name())).collect::<Result<Vec<_>, StoreError>>()?;
    // This file names the rest, so a backup that was cut short cannot be opened as a whole one.
    names.sort_by_key(|name| name == "CURRENT");
    for name in names {
        let mut file = fs::File::open(snapshot.0.join(&name))?;
        loop {
            let mut data = Vec::new();
            let length = file.by_ref().take(PIECE_BYTES).read_to_end(&mut data)?;
            let piece = v1::BackupResponse { file: name.to_string_lossy().into_owned(), data: data.into() };
            if pieces.blocking_send(Ok(piece)).is_err() {
                return Ok(());
            }
            if (length as u64) < PIECE_BYTES {
                break;
            }
        }
    }
    Ok(())
}
