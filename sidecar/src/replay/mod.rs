//! Runs an operator again on the subsets that the collector sends.
//!
//! The collector sends records and never a command: what runs is only what this sidecar's own settings name.

mod output;
mod process;
mod queries;
mod room;
mod session;
mod subsets;
mod view;
mod warm;
mod watchdog;

use std::{sync::Arc, thread::JoinHandle, time::Duration};

use bytes::Bytes;
use futures::future::try_join_all;
pub(crate) use output::Output;
use parking_lot::Mutex;
use prober_proto::{
    check_name,
    v1::{self, Begin, Environment, ReplayResult},
};
pub(crate) use process::Process;
pub use queries::HeadStart;

use crate::{
    CancellationToken, Error, Operator, ReplaySettings, background,
    retry::{Backoff, Refusal, describe},
};

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(600);

/// A way of running an operator again.
pub(crate) trait Replayer: Send + Sync + 'static {
    /// The input of one replay, as it is gathered.
    type Job: Send + 'static;

    fn name(&self) -> &str;

    /// As the operator is now. It is asked for at every replay.
    fn fingerprint(&self) -> String;

    /// What its replays would run in now. A service's is not known.
    fn environment(&self, _settings: &ReplaySettings) -> Option<Environment> {
        None
    }

    fn timeout(&self) -> Duration;

    fn prepare(&self, begin: &Begin) -> Result<Self::Job, Failure>;

    /// `input` counts from 0.
    fn feed(job: &mut Self::Job, input: usize, record: &Bytes) -> Result<(), Failure>;

    /// Does what several replays share, and what therefore counts against the time of none.
    fn warm_up(&self, _job: &mut Self::Job, _begin: &Begin) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// Dropping the future ends the replay.
    fn run(
        &self,
        job: Self::Job,
        traceparent: &str,
        output: &mut Output,
    ) -> impl Future<Output = Result<(), Failure>> + Send;
}

/// Why a replay's output is no evidence.
pub(crate) struct Failure {
    result: ReplayResult,
    message: String,
    exit_status: Option<i32>,
    /// Set if the program itself failed, or timed out.
    manner: Option<Box<v1::Failure>>,
}

impl Failure {
    fn new(result: ReplayResult, message: impl Into<String>) -> Self {
        Self { result, message: message.into(), exit_status: None, manner: None }
    }

    pub(crate) fn failed(message: impl Into<String>) -> Self {
        Self::new(ReplayResult::Failed, message)
    }

    pub(crate) fn refused(message: impl Into<String>) -> Self {
        Self::new(ReplayResult::Refused, message)
    }
}

/// Serves replays of an operator until cancelled, and dials again whenever the collector goes away.
///
/// `attached` is called each time that the collector has accepted it for all its datasets. Cancelling or dropping kills the replays in progress.
/// Fails if the collector refuses it for good.
pub async fn serve_replays(
    operator: Operator,
    settings: ReplaySettings,
    attached: impl FnMut() + Send,
    cancel: CancellationToken,
) -> Result<(), Error> {
    operator.check()?;
    if operator.steps().any(|step| step.never_replay) {
        return Err(Error::Settings(format!("{} has side effects, so it is never replayed", operator.name)));
    }
    let processes = Process::all(&operator);
    processes.iter().for_each(Process::get_ready);
    serve_all(processes, settings, attached, cancel).await
}

/// For a sidecar whose first job is capture: a refusal is only a warning.
pub(crate) fn serve_in_background(
    replayers: Vec<impl Replayer>,
    settings: ReplaySettings,
    cancel: CancellationToken,
) -> Result<JoinHandle<()>, Error> {
    background::spawn_async("replays", async move {
        if let Err(error) = serve_all(replayers, settings, || {}, cancel).await {
            tracing::warn!("{error}");
        }
    })
}

async fn serve_all(
    replayers: Vec<impl Replayer>,
    settings: ReplaySettings,
    attached: impl FnMut() + Send,
    cancel: CancellationToken,
) -> Result<(), Error> {
    let (count, state) = (replayers.len(), Mutex::new((0, attached)));
    let on_attached = || {
        let (accepted, attached) = &mut *state.lock();
        *accepted += 1;
        if *accepted % count == 0 {
            attached();
        }
    };
    try_join_all(replayers.into_iter().map(|it| serve(it, &settings, on_attached, &cancel))).await.map(drop)
}

async fn serve(
    replayer: impl Replayer,
    settings: &ReplaySettings,
    attached: impl Fn() + Sync,
    cancel: &CancellationToken,
) -> Result<(), Error> {
    check_name("pipeline", &settings.pipeline)?;
    let (replayer, mut backoff, mut was_ever_attached) = (Arc::new(replayer), Backoff::default(), false);
    loop {
        let mut session = session::Session::new(replayer.clone(), settings);
        let on_attached = || {
            (backoff, was_ever_attached) = (Backoff::default(), true);
            attached();
        };
        let ended = cancel.run_until_cancelled(session.run(on_attached)).await;
        session.close().await;
        match ended {
            None => return Ok(()),
            Some(Ok(())) => {}
            Some(Err(status)) => match Refusal::of(&status) {
                // A token that used to do may do again, once the collector's own settings are put right.
                Refusal::Access if was_ever_attached => tracing::debug!("refused: {}", describe(&status)),
                Refusal::Passing if backoff.failures > 0 => {}
                Refusal::Passing => tracing::info!("waiting for the collector: {}", describe(&status)),
                _ => return Err(Error::Settings(format!("replays are not served: {}", describe(&status)))),
            },
        }
        if cancel.run_until_cancelled(tokio::time::sleep(backoff.next_pause())).await.is_none() {
            return Ok(());
        }
    }
}
