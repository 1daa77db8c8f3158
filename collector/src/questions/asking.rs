//! One question's circumstances, and its budget.

use std::{
    cell::{Cell, OnceCell},
    sync::Arc,
    time::{Duration, Instant},
};

use prober_proto::{ErrorCode, v1};
use prober_provenance::{Stop, internal::Budget};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tracing::Span;

use super::restart::{Restart, Spent};
use crate::{
    errors::{invalid, not_found},
    shared::Shared,
    store::{RunState, StoreError},
};

const DEFAULT_EXECUTIONS: u64 = 5000;
const DEFAULT_TOKENS: u64 = 250_000;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(300);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(7 * 24 * 3600);
pub(super) const MOST_JOBS: usize = 64;
/// Unless a question says how many replays run at once, a search asks for up to this many that it needs in any case.
/// It is the same on every machine, and so is the answer.
const BATCH: usize = 16;
/// How long the cold replays that confirm a set in hand may go on once time has run out.
const GRACE: Duration = Duration::from_secs(5);

pub(super) type Result<T> = std::result::Result<T, Stop>;

impl From<StoreError> for Stop {
    fn from(error: StoreError) -> Self {
        Self::Broken(error.to_string())
    }
}

pub(super) fn failure(stop: Stop) -> Status {
    ErrorCode::Storage.status(stop.to_string())
}

/// A request that is a question.
pub(crate) trait Question: Clone + Send + 'static {
    type Response: Send + 'static;
    const METHOD: &'static str;
    /// For metrics.
    const NAME: &'static str;

    fn scope(&self) -> (Option<&v1::RunRef>, Option<v1::Budget>);
    fn progress(progress: v1::Progress) -> Self::Response;
}

/// How a question is answered.
pub(crate) trait Answer: Question {
    /// A refusal that comes before [`Asking::begin`] is the call's own status, and not one within its stream.
    fn answer(self, asking: &Asking, send: &dyn Fn(Self::Response)) -> std::result::Result<Self::Response, Status>;
}

macro_rules! questions {
    ($($request:ident, $response:ident in $module:ident, $method:literal, $name:literal;)*) => {$(
        impl Question for v1::$request {
            type Response = v1::$response;
            const METHOD: &'static str = concat!("prober.v1.ProvenanceService/", $method);
            const NAME: &'static str = $name;

            fn scope(&self) -> (Option<&v1::RunRef>, Option<v1::Budget>) {
                (self.run.as_ref(), self.budget)
            }

            fn progress(progress: v1::Progress) -> Self::Response {
                v1::$response { event: Some(v1::$module::Event::Progress(progress)) }
            }
        }
    )*};
}

questions! {
    WhyRequest, WhyResponse in why_response, "Why", "why";
    WhyNotRequest, WhyNotResponse in why_not_response, "WhyNot", "why_not";
    TraceRequest, TraceResponse in trace_response, "Trace", "trace";
    DiffRequest, DiffResponse in diff_response, "Diff", "diff";
    ProfileRequest, ProfileResponse in profile_response, "Profile", "profile";
    IndexRequest, IndexResponse in index_response, "Index", "index";
}

/// What a request allows, with the defaults filled in.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) executions: u64,
    pub(super) tokens: u64,
    pub(super) timeout: Duration,
    /// `None` leaves it to what the replays show.
    pub(super) jobs: Option<usize>,
    pub(super) fresh: bool,
}

impl Limits {
    pub(super) fn of(budget: v1::Budget) -> std::result::Result<Self, Status> {
        let timeout = budget.timeout.map_or(Ok(DEFAULT_TIMEOUT), Duration::try_from);
        Ok(Self {
            executions: budget.max_executions.unwrap_or(DEFAULT_EXECUTIONS),
            tokens: budget.max_tokens.unwrap_or(DEFAULT_TOKENS),
            timeout: timeout.map_err(|_| invalid("the timeout is negative: give a positive one"))?.min(LONGEST_TIMEOUT),
            jobs: (budget.jobs > 0).then(|| MOST_JOBS.min(budget.jobs as usize)),
            fresh: budget.fresh,
        })
    }
}

pub(crate) struct Asking<'a> {
    pub(super) shared: &'a Shared,
    pub(super) run: Arc<RunState>,
    pub(super) name: &'static str,
    pub(super) may_replay: bool,
    pub(super) limits: Limits,
    /// Cancelled by `Stop`, by the caller hanging up, and at shutdown.
    pub(super) stop: CancellationToken,
    pub(super) runtime: Handle,
    pub(super) span: Span,
    pub(super) restart: Restart,
    pub(super) report: &'a dyn Fn(v1::Progress),
}

impl Asking<'_> {
    /// Tells the caller that the question was taken.
    pub(super) fn begin(&self) {
        (self.report)(v1::Progress::default());
    }

    /// Another run of the same pipeline.
    pub(super) fn older_run(&self, name: &str) -> std::result::Result<Arc<RunState>, Status> {
        let (store, pipeline) = (&self.shared.store, &self.run.meta.pipeline);
        let id = store.run_id(pipeline, name);
        let id = id.ok_or_else(|| not_found("run", name, store.runs(pipeline).iter().map(|run| &*run.2)))?;
        store.run(id)?.ok_or_else(|| ErrorCode::NotFound.status("the older run has just been deleted"))
    }
}

/// What one answer has used of the limits.
pub(super) struct Allowance<'a> {
    pub(super) asking: &'a Asking<'a>,
    began: Instant,
    spent: Cell<u64>,
    tokens: Cell<u64>,
    /// What the captured call used, of the replay for which too few tokens were left.
    pub(super) lacked_tokens: Cell<Option<u64>>,
    held_back: Cell<u64>,
    /// How many of those spent the algorithms have yet to ask for.
    ahead: Cell<u64>,
    /// Executions that only confirming may spend.
    reserved: Cell<u64>,
    is_confirming: Cell<bool>,
    grace_ends: OnceCell<Instant>,
}

/// Confirming goes on until this is dropped.
pub(super) struct Confirming<'a>(&'a Cell<bool>, bool);

impl Drop for Confirming<'_> {
    fn drop(&mut self) {
        self.0.set(self.1);
    }
}

impl<'a> Allowance<'a> {
    pub(super) fn new(asking: &'a Asking<'a>) -> Self {
        let (began, spent) = (asking.restart.began().unwrap_or_else(Instant::now), asking.restart.executions().into());
        let (held_back, ahead, reserved, is_confirming, grace_ends) = Default::default();
        let (tokens, lacked_tokens) = (asking.restart.tokens().into(), Cell::default());
        Self { asking, began, spent, tokens, lacked_tokens, held_back, ahead, reserved, is_confirming, grace_ends }
    }

    /// Gives up this attempt at an answer for one in which an operator is cold, and which has what is left.
    pub(super) fn start_again<'n>(&self, cold: &str, spent: impl Iterator<Item = (&'n str, Spent)>) {
        self.asking.restart.ask(cold, self.began, spent);
    }

    pub(super) fn reserve(&self, executions: u64) {
        self.reserved.set(executions);
    }

    pub(super) fn confirming(&self) -> Confirming<'_> {
        Confirming(&self.is_confirming, self.is_confirming.replace(true))
    }

    pub(super) fn is_confirming(&self) -> bool {
        self.is_confirming.get()
    }

    /// What is left of the grace, which begins when it is first needed.
    fn grace(&self) -> Option<Duration> {
        let ends = || self.grace_ends.get_or_init(|| Instant::now() + GRACE).checked_duration_since(Instant::now());
        (self.is_confirming() && self.reserved.get() > 0).then(ends).flatten()
    }

    pub(super) fn real_spent(&self) -> u64 {
        self.spent.get()
    }

    pub(super) fn run_ahead(&self, executions: u64) {
        self.ahead.set(self.ahead.get() + executions);
    }

    pub(super) fn catch_up(&self, executions: u64) {
        self.ahead.set(self.ahead.get().saturating_sub(executions));
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    pub(super) fn executions_left(&self) -> u64 {
        let reserved = if self.is_confirming() { 0 } else { self.reserved.get() };
        self.asking.limits.executions.saturating_sub(self.spent.get() + self.held_back.get() + reserved)
    }

    /// How many replays can be made, of some whose captured calls used these tokens.
    pub(super) fn affordable(&self, tokens: impl Iterator<Item = u64>) -> usize {
        let mut left = self.asking.limits.tokens.saturating_sub(self.tokens.get());
        let is_covered = |&tokens: &u64| {
            let rest = left.checked_sub(tokens).inspect(|&rest| left = rest);
            self.lacked_tokens.update(|lacked| lacked.or(rest.is_none().then_some(tokens)));
            rest.is_some()
        };
        tokens.take(self.executions_left() as usize).take_while(is_covered).count()
    }

    pub(super) fn spend(&self, executions: u64, tokens: u64) {
        self.spent.set(self.spent.get() + executions);
        self.tokens.set(self.tokens.get().saturating_add(tokens));
    }

    /// Waits for some work, unless time runs out or the question is stopped first.
    pub(super) fn wait<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let Asking { runtime, stop, limits, .. } = self.asking;
        let left = limits.timeout.saturating_sub(self.elapsed());
        runtime.block_on(async {
            let mut work = std::pin::pin!(work);
            match tokio::time::timeout(left, stop.run_until_cancelled(&mut work)).await {
                Ok(Some(done)) => Some(done),
                _ => tokio::time::timeout(self.grace()?, work).await.ok(),
            }
        })
    }
}

impl Budget for Allowance<'_> {
    fn check(&self) -> Result<()> {
        let over = self.asking.stop.is_cancelled() || self.elapsed() > self.asking.limits.timeout;
        if over && self.grace().is_none() { Err(Stop::Budget) } else { Ok(()) }
    }

    fn spent(&self) -> u64 {
        self.spent.get() - self.ahead.get()
    }

    fn jobs(&self) -> usize {
        self.asking.limits.jobs.unwrap_or(1)
    }

    fn batch(&self) -> usize {
        self.asking.limits.jobs.unwrap_or(BATCH)
    }

    /// Never most of them, so that asking again always gets further.
    fn hold_back(&self, executions: u64) {
        self.held_back.set(executions.min(self.asking.limits.executions / 2));
    }
}
