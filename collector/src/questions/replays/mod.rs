//! Running operators again within a question's budget: the [`Executor`] that the provenance algorithms use.

mod comparison;
mod failures;
mod memory;
mod setting;
mod traffic;

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use foldhash::HashMap;
use futures::{StreamExt, stream};
use prober_proto::v1;
use prober_provenance::{
    DatasetId, ExecutionId, Fed, Outcome, Stop,
    internal::{Attempt, Budget, Digest, Doubt, Executor, Ledger, Readiness, Records},
};
use tracing::{Span, field::Empty, info_span};

use self::{comparison::Suspect, failures::Failures, memory::Memory, setting::Setting, traffic::Traffic};
use super::{
    asking::{Allowance, Result},
    stored::Stored,
};
use crate::{
    replicas::{Failure, Task},
    store::Replayed,
};

/// The outputs of this question's replays are kept unpacked up to this many records.
const MOST_RECALLED: usize = 4 << 20;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// One operator's replays.
#[derive(Clone)]
pub(super) struct Cost {
    pub(super) executions: u64,
    pub(super) records_fed: u64,
    pub(super) remembered: u64,
    pub(super) span: Span,
    failures: Failures,
    /// It was found that it cannot be run.
    is_obstructed: bool,
}

/// Where one capture's replays run, if anywhere, and where they are remembered.
struct Venue<'a> {
    dataset: DatasetId,
    setting: Option<Setting>,
    memory: Memory<'a>,
}

pub(super) struct Replays<'a> {
    allowance: &'a Allowance<'a>,
    stored: &'a Stored<'a>,
    ledger: &'a Ledger,
    costs: RefCell<BTreeMap<DatasetId, Cost>>,
    /// By capture.
    venues: RefCell<HashMap<u32, Rc<Venue<'a>>>>,
    traffic: RefCell<Traffic>,
    /// What came of this question's replays, failures included, and whether it ran them itself.
    recalled: RefCell<HashMap<u128, (Outcome, bool)>>,
    recalled_records: Cell<usize>,
    suspects: RefCell<HashMap<DatasetId, Suspect>>,
    reported: Cell<Instant>,
}

impl<'a> Replays<'a> {
    pub(super) fn new(allowance: &'a Allowance<'a>, stored: &'a Stored<'a>, ledger: &'a Ledger) -> Self {
        let (costs, venues, traffic, recalled, recalled_records, suspects) = Default::default();
        Self {
            allowance,
            stored,
            ledger,
            costs,
            venues,
            traffic,
            recalled,
            recalled_records,
            suspects,
            reported: Cell::new(Instant::now()),
        }
    }

    /// The bytes of a record that an operator wrote, in the run or in a replay.
    pub(super) fn text(&self, dataset: DatasetId, digest: Digest) -> Result<Bytes> {
        Ok(self.traffic.borrow().text(self.stored, dataset, digest)?.0)
    }

    pub(super) fn is_full(&self) -> bool {
        self.traffic.borrow().is_full()
    }

    pub(super) fn cost<T>(&self, dataset: DatasetId, update: impl FnOnce(&mut Cost) -> T) -> T {
        update(self.costs.borrow_mut().entry(dataset).or_insert_with(|| {
            let name = self.stored.run.graph().get(dataset).name();
            let span = info_span!(
                parent: &self.allowance.asking.span,
                "explain",
                otel.name = format!("explain {name}"),
                prober.operator = name,
                prober.method = Empty,
                prober.executions = Empty,
                prober.records_fed = Empty,
            );
            Cost {
                executions: 0,
                records_fed: 0,
                remembered: 0,
                span,
                failures: Failures::default(),
                is_obstructed: false,
            }
        }))
    }

    /// Ends the replays, tells the ledger what was seen of them, and gives their costs. What was remembered of the
    /// operators that `misbehaved` is given up.
    pub(super) fn finish(&self, misbehaved: &[DatasetId]) -> BTreeMap<DatasetId, Cost> {
        let costs = self.costs.take();
        for venue in self.venues.take().values() {
            let Some(cost) = costs.get(&venue.dataset) else { continue };
            let (doubt, misbehaved) =
                (|doubt| self.ledger.doubt(venue.dataset, doubt), misbehaved.contains(&venue.dataset));
            cost.failures.doubt().into_iter().for_each(doubt);
            if cost.executions + cost.remembered == 0 {
                continue;
            }
            if !self.stored.run.graph().get(venue.dataset).operator.redacted.is_empty() {
                doubt(Doubt::Redacted);
            }
            let suspects =
                venue.setting.iter().flat_map(|it| it.named.iter().chain(it.commonplace.iter().filter(|_| misbehaved)));
            let names = Vec::from_iter(suspects.cloned()).join(", ");
            if !names.is_empty() {
                doubt(Doubt::OtherEnvironment(names));
            }
            if misbehaved {
                venue.memory.give_up();
            }
        }
        costs
    }

    /// It is chosen again for as long as no replica is attached.
    fn venue(&self, id: ExecutionId) -> Result<Rc<Venue<'a>>> {
        let (run, shared) = (self.stored.run, self.allowance.asking.shared);
        let capture = &run.captures[self.stored.execution(id).capture.number as usize];
        let (operator, known) = (capture.operator(), self.venues.borrow().get(&capture.number).cloned());
        let offered = || shared.replicas.environments(&run.meta.pipeline, operator);
        if let Some(known) = known.filter(|known| known.setting.is_some() || offered().is_empty()) {
            return Ok(known);
        }
        let setting = Setting::best(operator.environment.as_ref(), offered());
        let label = setting.as_ref().filter(|setting| setting.required.is_empty()).map(Setting::label);
        let memory = Memory::open(shared, run.meta.id, &operator.name, label)?;
        let venue = Rc::new(Venue { dataset: id.dataset, setting, memory });
        self.venues.borrow_mut().insert(capture.number, venue.clone());
        Ok(venue)
    }

    /// Why an operator may not be run, whether or not a replica is attached.
    fn objection(&self, id: ExecutionId, venue: &Venue) -> Option<String> {
        let required =
            venue.setting.as_ref().map(|setting| setting.required.join(",")).filter(|names| !names.is_empty());
        Some(match (self.stored.execution(id).capture.operator().never_replay, self.allowance.asking.may_replay) {
            (true, _) => "it is marked `replay = false`. Only an exact specification stands in for it in every \
                          question: have it write one, and run the pipeline again"
                .into(),
            (_, false) => "your token lacks the right `replay`".into(),
            _ => required.map(|names| {
                format!(
                    "it must have the same {names} as in the run. Set that as it was, and ask again. A replay sidecar \
                 that you start yourself also needs --env {names}"
                )
            })?,
        })
    }

    fn obstruct(&self, dataset: DatasetId, cause: String) -> Outcome {
        self.ledger.doubt(dataset, Doubt::Unavailable(cause));
        self.cost(dataset, |cost| cost.is_obstructed = true);
        Outcome::Unavailable
    }

    /// What to send a replica, and the key that its outcome is known by.
    fn task(&self, id: ExecutionId, venue: &Venue, feed: &[Fed], attempt: Attempt) -> Result<(u128, Task)> {
        let environment = venue.setting.as_ref().and_then(|setting| setting.environment.clone());
        let task = Task { environment, ..self.traffic.borrow().task(self.stored, id, feed)? };
        let number = match attempt {
            Attempt::First | Attempt::Fresh => 0,
            Attempt::Second => 1,
            Attempt::Third => 2,
        };
        Ok((venue.memory.key(&task, number), task))
    }

    fn recall(&self, id: ExecutionId, memory: &Memory, key: u128, attempt: Attempt) -> Result<Option<Outcome>> {
        let must_be_own = matches!(attempt, Attempt::Fresh | Attempt::Third) || self.allowance.asking.limits.fresh;
        if let Some((outcome, is_own)) = self.recalled.borrow().get(&key) {
            return Ok((*is_own || !must_be_own).then(|| outcome.clone()));
        }
        let memo = if must_be_own { None } else { memory.recall(key)? };
        let Some(memo) = memo else { return Ok(None) };
        self.cost(id.dataset, |cost| cost.remembered += 1);
        self.take_output(id, key, &memo, false).map(Some)
    }

    fn take_output(&self, id: ExecutionId, key: u128, output: &Replayed, is_own: bool) -> Result<Outcome> {
        if self.stored.execution(id).call.as_ref().is_some_and(|call| call.altered) {
            self.ledger.doubt(id.dataset, Doubt::AlteredCall);
        }
        if !output.uncaptured_files.is_empty() && self.stored.execution(id).capture.ports[0].seen == 0 {
            self.ledger.doubt(id.dataset, Doubt::Uncaptured(output.uncaptured_files[0].clone()));
        }
        let digests = match self.traffic.borrow_mut().digests(self.stored, id, output)? {
            Ok(digests) => digests,
            Err(message) => return Ok(self.take_failure(id, key, message, false)),
        };
        if let Some(file) = output.unlisted_files.first() {
            self.ledger.read_unlisted(id.dataset, file);
            // Given nothing, it wrote all that the run did, so no answer about it can be trusted.
            if self.stored.outline(id, None)?.outputs[..] == digests[..] {
                self.ledger.doubt(id.dataset, Doubt::ReadsUnlisted(file.clone()));
            }
        }
        self.recalled_records.set(self.recalled_records.get() + digests.len() + 8);
        let recalled = &mut self.recalled.borrow_mut();
        if self.recalled_records.get() > MOST_RECALLED {
            recalled.retain(|_, (outcome, _)| matches!(outcome, Outcome::Failed));
            self.recalled_records.set(digests.len());
        }
        recalled.insert(key, (Outcome::Wrote(digests.clone()), is_own));
        Ok(Outcome::Wrote(digests))
    }

    /// A failure is kept only for this question, since it may have been bad luck.
    fn take_failure(&self, id: ExecutionId, key: u128, message: String, is_crash: bool) -> Outcome {
        self.cost(id.dataset, |cost| cost.failures.add(key, message, is_crash));
        self.recalled.borrow_mut().insert(key, (Outcome::Failed, true));
        Outcome::Failed
    }

    /// Runs as many of the tasks as the budget allows, and gives those that finished before the question was stopped.
    fn run(&self, dataset: DatasetId, tasks: Vec<(u128, Task)>) -> Vec<(u128, std::result::Result<Replayed, Failure>)> {
        let (asking, name) = (self.allowance.asking, self.stored.run.graph().get(dataset).name());
        if self.reported.get().elapsed() >= PROGRESS_INTERVAL {
            self.reported.set(Instant::now());
            let (executions, records_fed) =
                (self.allowance.spent(), self.costs.borrow().values().map(|cost| cost.records_fed).sum());
            (asking.report)(v1::Progress { operator: name.into(), executions, records_fed, ..v1::Progress::default() });
        }
        let (parent, mut started, mut finished) =
            (self.cost(dataset, |cost| cost.span.clone()), HashMap::default(), Vec::new());
        let replays = stream::iter(tasks.into_iter().take(self.allowance.executions_left() as usize)).map(|(key, mut task)| {
            // Counted as it starts, because one that is stopped half-way has cost an execution too.
            let fed = task.records.iter().map(|port| port.len() as u64).sum::<u64>();
            started.insert(key, fed);
            let otel_name = format!("replay {name}");
            let span = info_span!(parent: &parent, "replay", otel.name = otel_name, prober.records_fed = fed as i64, prober.result = Empty);
            task.begin.traceparent = prober_telemetry::traceparent(&span).unwrap_or_default();
            async move {
                let result = asking.shared.replicas.replay(&task).await;
                let label = result.as_ref().map_or_else(Failure::label, |_| "succeeded");
                span.record("prober.result", label);
                asking.shared.metrics.replayed(&task.pipeline, name, label);
                (key, result)
            }
        });
        self.allowance.wait(replays.buffer_unordered(asking.limits.jobs).for_each(|done| {
            finished.push(done);
            std::future::ready(())
        }));
        for (key, _) in finished
            .iter()
            .filter(|(_, result)| !matches!(result, Ok(_) | Err(Failure::Exited(_) | Failure::Failed(_))))
        {
            started.remove(key);
        }
        self.allowance.spend(started.len() as u64);
        self.cost(dataset, |cost| {
            cost.executions += started.len() as u64;
            cost.records_fed += started.values().sum::<u64>();
        });
        finished
    }
}

impl Executor for Replays<'_> {
    fn execute(&self, id: ExecutionId, feeds: &[Vec<Fed>], attempt: Attempt) -> Result<Vec<Outcome>> {
        let (venue, mut keys, mut outcomes, mut tasks) = (self.venue(id)?, Vec::new(), HashMap::default(), Vec::new());
        for feed in feeds {
            let (key, task) = self.task(id, &venue, feed, attempt)?;
            if !keys.contains(&key) {
                match self.recall(id, &venue.memory, key, attempt)? {
                    Some(outcome) => drop(outcomes.insert(key, outcome)),
                    None => tasks.push((key, task)),
                }
            }
            keys.push(key);
        }
        if let Some(cause) = self.objection(id, &venue).filter(|_| !tasks.is_empty()) {
            self.obstruct(id.dataset, cause);
        } else if !tasks.is_empty() && !self.cost(id.dataset, |cost| cost.is_obstructed) {
            self.allowance.check()?;
            if venue.setting.is_none() && self.allowance.executions_left() > 0 {
                let (replicas, Task { pipeline, operator, .. }) = (&self.allowance.asking.shared.replicas, &tasks[0].1);
                if !self.allowance.wait(replicas.wait_for(pipeline, operator)).ok_or(Stop::Budget)? {
                    self.obstruct(id.dataset, NO_REPLICA.into());
                    return self.execute(id, feeds, attempt);
                } else if self.venue(id)?.setting.is_some() {
                    return self.execute(id, feeds, attempt);
                }
            }
            let (asked, finished) = (tasks.len(), self.run(id.dataset, tasks));
            let all_finished = finished.len() == asked;
            for (key, result) in finished {
                let outcome = match result {
                    Ok(output) => self.take_output(id, key, &output, true).inspect(|outcome| {
                        matches!(outcome, Outcome::Wrote(_)).then(|| venue.memory.remember(key, &output));
                    })?,
                    Err(Failure::Exited(message)) => self.take_failure(id, key, message, true),
                    Err(Failure::Failed(message)) => self.take_failure(id, key, message, false),
                    Err(Failure::NoReplica) => self.obstruct(id.dataset, NO_REPLICA.into()),
                    Err(Failure::Refused(message)) => self.obstruct(id.dataset, message),
                    Err(Failure::Changed) => {
                        self.ledger.doubt(id.dataset, Doubt::Changed);
                        self.obstruct(id.dataset, CHANGED.into())
                    }
                };
                outcomes.insert(key, outcome);
            }
            if !all_finished {
                return Err(Stop::Budget);
            }
        }
        let outcomes =
            Vec::from_iter(keys.iter().map(|key| outcomes.get(key).cloned().unwrap_or(Outcome::Unavailable)));
        feeds.iter().zip(&outcomes).try_for_each(|(feed, outcome)| self.note_suspect(id, feed, attempt, outcome))?;
        Ok(outcomes)
    }

    fn has_crashed(&self, id: ExecutionId, feed: &[Fed]) -> Result<bool> {
        let (key, _) = self.task(id, &*self.venue(id)?, feed, Attempt::First)?;
        Ok(self.cost(id.dataset, |cost| cost.failures.is_crash(key)))
    }

    fn excuse(&self, id: ExecutionId, feed: &[Fed]) -> Result<()> {
        for attempt in [Attempt::First, Attempt::Second] {
            let (key, _) = self.task(id, &*self.venue(id)?, feed, attempt)?;
            self.cost(id.dataset, |cost| cost.failures.excuse(key));
        }
        Ok(())
    }

    fn readiness(&self, id: ExecutionId) -> Readiness {
        let is_obstructed = self.costs.borrow().get(&id.dataset).is_some_and(|cost| cost.is_obstructed);
        let venue = self.venue(id).ok().filter(|venue| !is_obstructed && self.objection(id, venue).is_none());
        match venue.as_ref().and_then(|venue| venue.setting.as_ref()) {
            None => Readiness::Unavailable,
            Some(setting) if setting.is_unlike => Readiness::Unlike,
            Some(_) => Readiness::Alike,
        }
    }

    fn is_wanted(&self, output: Digest) -> bool {
        self.stored.is_wanted(output)
    }
}

const NO_REPLICA: &str = "no sidecar is attached for it. Start `prober-sidecar replay`, or wrap it with --replay";
const CHANGED: &str =
    "its command, version or scripts have changed since the run. Restore them, or run the pipeline again";
