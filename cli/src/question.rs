//! Following a question's stream: progress on the terminal, Ctrl-C, and a budget shared by several questions.

use std::time::{Duration, Instant};

use prober_proto::v1::{
    Basis, Budget, DiffResponse, IndexResponse, ProfileResponse, Progress, RecordView, StopRequest, TraceResponse,
    WhyNotResponse, WhyResponse, diff_response, index_response, profile_response, trace_response, why_not_response,
    why_response,
};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Request, Response, Status, Streaming};
use tracing::Span;

use crate::{
    args::BudgetArgs,
    failure::{Failure, Result},
    render::basis,
    session::{Context, Session},
    terminal::Spinner,
};

/// Values are shortened here, around what matters, or not at all.
pub(crate) const WHOLE_VALUES: RecordView = RecordView { max_value_bytes: 1 << 40, include_raw: false };

/// A message of a question's stream.
pub(crate) trait Reply {
    const METHOD: &'static str;
    type Event;
    /// Its progress, or else what it carries: nothing, if that is newer than this program.
    fn open(self) -> Result<Option<Self::Event>, Progress>;
}

macro_rules! replies {
    ($($response:ident in $module:ident for $method:literal),*) => {$(
        impl Reply for $response {
            const METHOD: &'static str = concat!("prober.v1.ProvenanceService/", $method);
            type Event = $module::Event;

            fn open(self) -> Result<Option<Self::Event>, Progress> {
                match self.event {
                    Some($module::Event::Progress(progress)) => Err(progress),
                    event => Ok(event),
                }
            }
        }
    )*};
}

replies!(
    WhyResponse in why_response for "Why",
    WhyNotResponse in why_not_response for "WhyNot",
    TraceResponse in trace_response for "Trace",
    DiffResponse in diff_response for "Diff",
    ProfileResponse in profile_response for "Profile",
    IndexResponse in index_response for "Index"
);

pub(crate) struct Question<'a, R> {
    session: &'a Session,
    stream: Streaming<R>,
    span: Span,
    interrupted: CancellationToken,
    stopping: bool,
    progress: Progress,
    spinner: Spinner,
}

impl<'a, R: Reply> Question<'a, R> {
    pub(crate) async fn ask<T>(
        context: &Context,
        session: &'a Session,
        message: T,
        send: impl AsyncFnOnce(Request<T>) -> Result<Response<Streaming<R>>, Status>,
    ) -> Result<Self> {
        let interrupted = context.interrupt.handle();
        let (request, span) = session.traced(R::METHOD, message);
        let response = session.unless_hung(send(request)).await?;
        let response = response.inspect_err(|status| prober_telemetry::record_status(&span, status.code()));
        let (stream, progress, spinner) = (response?.into_inner(), Progress::default(), Spinner::new());
        Ok(Self { session, stream, span, interrupted, stopping: false, progress, spinner })
    }

    /// The next event other than progress, with the terminal clear for printing it.
    pub(crate) async fn next(&mut self) -> Result<Option<R::Event>> {
        let session = self.session;
        let outcome = session.unless_hung(self.receive()).await;
        self.spinner.clear();
        outcome?
    }

    /// Shows some harmless lines with the progress, until the next event.
    pub(crate) fn show_meanwhile(&mut self, lines: &str) {
        self.spinner.put_above(lines);
    }

    async fn receive(&mut self) -> Result<Option<R::Event>> {
        let mut ticks = tokio::time::interval(Spinner::TICK);
        let outcome = loop {
            let can_stop = !self.stopping && !self.progress.question_id.is_empty();
            tokio::select! {
                message = self.stream.message() => match message.map(|reply| reply.map(Reply::open)) {
                    Ok(Some(Err(progress))) => self.advance(progress),
                    Ok(Some(Ok(None))) => {}
                    Ok(Some(Ok(event))) => break Ok(event),
                    Ok(None) => break Ok(None),
                    Err(status) => break Err(status),
                },
                () = self.interrupted.cancelled(), if can_stop => self.stop().await?,
                _ = ticks.tick() => self.show(),
            }
        };
        if !matches!(outcome, Ok(Some(_))) {
            prober_telemetry::record_status(&self.span, outcome.as_ref().map_or_else(Status::code, |_| Code::Ok));
        }
        Ok(outcome?)
    }

    /// Reads to the end of a stream that has one event besides progress.
    pub(crate) async fn finish(mut self) -> Result<Option<R::Event>> {
        let event = self.next().await?;
        while self.next().await?.is_some() {}
        Ok(event)
    }

    fn advance(&mut self, progress: Progress) {
        let id = std::mem::replace(&mut self.progress, progress).question_id;
        if self.progress.question_id.is_empty() {
            self.progress.question_id = id;
        }
    }

    async fn stop(&mut self) -> Result {
        self.stopping = true;
        let (session, request) = (self.session, StopRequest { question_id: self.progress.question_id.clone() });
        session.call("prober.v1.ProvenanceService/Stop", request, async |r| session.provenance().stop(r).await).await?;
        Ok(())
    }

    fn show(&mut self) {
        let Progress { operator, executions, records_fed, .. } = &self.progress;
        let spent = basis::spent(*executions, *records_fed);
        self.spinner.show(&match (self.stopping, operator.as_str()) {
            (true, _) => "stopping · Ctrl-C again leaves at once".into(),
            (false, "") => "looking".into(),
            (false, operator) => format!("replaying {operator} · {spent} · Ctrl-C gives what was found"),
        });
    }
}

pub(crate) fn cut_short() -> Failure {
    Failure::Failed("the collector ended the question without an answer: its log should say why".into())
}

/// What is left of the limits on executions, tokens and time, which bound the whole command however many targets it has.
pub(crate) struct Allowance {
    limits: BudgetArgs,
    started: Instant,
    executions: u64,
    tokens: u64,
}

impl Allowance {
    pub(crate) fn new(limits: BudgetArgs) -> Self {
        Self { limits, started: Instant::now(), executions: 0, tokens: 0 }
    }

    pub(crate) fn budget(&self) -> Option<Budget> {
        // Warnings quote this time, so it is kept round. Zero would read as no setting.
        let spent = Duration::from_millis(self.started.elapsed().as_millis() as u64 / 100 * 100);
        let time = self.limits.timeout.map(|limit| limit.saturating_sub(spent).max(Duration::from_millis(1)));
        Some(Budget {
            max_executions: self.limits.max_executions.map(|limit| limit.saturating_sub(self.executions)),
            max_tokens: self.limits.max_tokens.map(|limit| limit.saturating_sub(self.tokens)),
            timeout: time.and_then(|time| time.try_into().ok()),
            jobs: self.limits.jobs.unwrap_or(0),
            fresh: self.limits.fresh,
        })
    }

    pub(crate) fn spend(&mut self, basis: &Basis) {
        self.executions += basis::executions(basis);
        self.tokens = self.tokens.saturating_add(basis::tokens(basis).unwrap_or_default().total());
    }
}
