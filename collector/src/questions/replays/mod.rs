//! Running operators again within a question's budget: the [`Executor`] that the provenance algorithms use.

mod comparison;
mod failures;
mod memory;
mod recasting;
mod running;
mod setting;
mod streaming;
mod tally;
mod together;
mod traffic;
mod warmth;

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    ops::Range,
    rc::Rc,
    time::Instant,
};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use prober_provenance::{
    DatasetId, ExecutionId, Fed, Outcome, Stop,
    internal::{Attempt, Budget, Digest, Doubt, Executor, Ledger, Readiness, Records, Streams},
};
use tracing::{Span, field::Empty, info_span};

use self::{
    comparison::Suspect, failures::Failures, memory::Memory, setting::Setting, streaming::Kept, tally::Tally,
    together::Together, traffic::Traffic, warmth::Warmth,
};
use super::{
    asking::{Allowance, Result},
    restart::Spent,
    stored::Stored,
};
use crate::{
    replicas::{Ended, Failure, Task},
    store::Replayed,
};

/// The outputs of this question's replays are kept unpacked up to this many records.
const MOST_RECALLED: usize = 4 << 20;

/// A replay that has to be run: its key and its feed.
type Needed<'f> = (u128, &'f [Fed]);
type Outcomes = HashMap<u128, Outcome>;

/// One operator's replays.
#[derive(Clone)]
pub(super) struct Cost {
    pub(super) spent: Spent,
    pub(super) remembered: u64,
    pub(super) span: Span,
    failures: Failures,
    /// The last words of those that failed for no fault of a fork or a crowd.
    plain_failures: HashSet<String>,
    /// How many can run at once, once one has shown that.
    room: Option<usize>,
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
    warmth: RefCell<HashMap<DatasetId, Warmth>>,
    /// As `Begin.warm_group`.
    warm_group: u64,
    together: RefCell<Together>,
    /// By `Spilled`.
    kept: RefCell<Vec<Kept>>,
    reported: Cell<Instant>,
}

impl<'a> Replays<'a> {
    pub(super) fn new(allowance: &'a Allowance<'a>, stored: &'a Stored<'a>, ledger: &'a Ledger) -> Self {
        let (costs, venues, traffic, recalled, recalled_records, suspects, warmth, together) = Default::default();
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
            warmth,
            warm_group: allowance.asking.shared.replicas.new_group(),
            together,
            kept: RefCell::default(),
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

    fn name(&self, dataset: DatasetId) -> &'a str {
        self.stored.run.graph().get(dataset).name()
    }

    pub(super) fn cost<T>(&self, dataset: DatasetId, update: impl FnOnce(&mut Cost) -> T) -> T {
        update(self.costs.borrow_mut().entry(dataset).or_insert_with(|| {
            let name = self.name(dataset);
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
                spent: self.allowance.asking.restart.spent_on(name),
                remembered: 0,
                span,
                failures: Failures::default(),
                plain_failures: HashSet::default(),
                room: None,
                is_obstructed: false,
            }
        }))
    }

    /// Ends the replays, tells the ledger what was seen of them, and gives their costs. What was remembered of the
    /// operators that `misbehaved` is given up.
    pub(super) fn finish(&self, misbehaved: &[DatasetId]) -> BTreeMap<DatasetId, Cost> {
        if let Err(Stop::Budget) = self.confirming(|| Ok(())) {
            self.ledger.doubt(None, Doubt::OutOfBudget);
        }
        if self.allowance.asking.restart.is_due() {
            return BTreeMap::new();
        }
        let costs = self.costs.take();
        for venue in self.venues.take().values() {
            let Some(cost) = costs.get(&venue.dataset) else { continue };
            let (doubt, misbehaved) =
                (|doubt| self.ledger.doubt(venue.dataset, doubt), misbehaved.contains(&venue.dataset));
            cost.failures.doubt().into_iter().for_each(doubt);
            if cost.spent.executions + cost.remembered == 0 {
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
            if cost.spent.executions > 0 {
                venue.memory.note_brevity(cost.spent.executions <= warmth::BRIEF);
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
            Attempt::Sample => 3,
            Attempt::Repeat(number) => number.saturating_add(4),
        };
        let key = venue.memory.key(&task, number);
        Ok((self.label(id).map_or(key, |label| venue.memory.key_of_part(key, label.as_bytes())), task))
    }

    fn recall(
        &self,
        id: ExecutionId,
        memory: &Memory,
        (key, feed): Needed,
        attempt: Attempt,
    ) -> Result<Option<Outcome>> {
        if attempt == Attempt::Sample {
            return Ok(None);
        }
        let must_be_own = matches!(attempt, Attempt::Fresh | Attempt::Third) || self.allowance.asking.limits.fresh;
        if let Some((outcome, is_own)) = self.recalled.borrow().get(&key) {
            return Ok((*is_own || !must_be_own).then(|| outcome.clone()));
        }
        let memo = if must_be_own { None } else { memory.recall(key)? };
        let is_cold = memory.is_cold() || self.allowance.asking.restart.is_cold(self.name(id.dataset));
        let Some(memo) = memo.filter(|memo| !(memo.was_warm && is_cold)) else { return Ok(None) };
        self.cost(id.dataset, |cost| cost.remembered += 1);
        let outcome = self.take_output(id, key, &memo, false)?;
        if memo.was_warm {
            self.note_warm(id, key, feed, &outcome, !memory.is_vouched_for());
        }
        Ok(Some(outcome))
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

    /// Recalls or runs each feed. With a `tally`, the one feed is empty, and stands for that.
    fn obtain(
        &self,
        id: ExecutionId,
        feeds: &[Vec<Fed>],
        attempt: Attempt,
        tally: Option<&Tally>,
    ) -> Result<Vec<Outcome>> {
        if self.allowance.asking.restart.is_due() {
            return Err(warmth::abandoned());
        }
        let (venue, mut keys, mut outcomes) = (self.venue(id)?, Vec::new(), Outcomes::default());
        let (mut needed, mut tasks) = (Vec::new(), Vec::new());
        for feed in feeds {
            let (mut key, mut task) = self.task(id, &venue, feed, attempt)?;
            if let Some(tally) = tally {
                key = venue.memory.key_of_part(key, &tally.name(self.stored, id));
                tally.fill(&mut task, self.stored, id);
            }
            if !keys.contains(&key) {
                let recalled = self.recall(id, &venue.memory, (key, feed), attempt)?;
                match recalled.filter(|_| !(self.allowance.is_confirming() && self.is_unconfirmed(id.dataset, key))) {
                    Some(outcome) => {
                        self.note_taken(key);
                        outcomes.insert(key, outcome);
                    }
                    None => {
                        needed.push((key, &feed[..]));
                        tasks.push(task);
                    }
                }
            }
            keys.push(key);
        }
        if let Some(cause) = self.objection(id, &venue).filter(|_| !tasks.is_empty()) {
            self.obstruct(id.dataset, cause);
        } else if !tasks.is_empty() && !self.cost(id.dataset, |cost| cost.is_obstructed) {
            self.allowance.check()?;
            if venue.setting.is_none() && self.allowance.executions_left() > 0 {
                let (replicas, Task { pipeline, operator, .. }) = (&self.allowance.asking.shared.replicas, &tasks[0]);
                if !self.allowance.wait(replicas.wait_for(pipeline, operator)).ok_or(Stop::Budget)? {
                    self.obstruct(id.dataset, NO_REPLICA.into());
                    return self.obtain(id, feeds, attempt, tally);
                } else if self.venue(id)?.setting.is_some() {
                    return self.obtain(id, feeds, attempt, tally);
                }
            }
            if attempt == Attempt::First && tally.is_none() {
                self.put_off(id, needed.iter().copied())?;
            }
            outcomes.extend(self.make(id, &venue, &needed, tasks, attempt == Attempt::Sample)?);
        }
        let outcomes =
            Vec::from_iter(keys.iter().map(|key| outcomes.get(key).cloned().unwrap_or(Outcome::Unavailable)));
        feeds.iter().zip(&outcomes).try_for_each(|(feed, outcome)| self.note_suspect(id, feed, attempt, outcome))?;
        Ok(outcomes)
    }

    /// Runs what was not recalled, and gives the outcomes by key. A sample is cold, since forks may share the state of
    /// their random numbers, and is not remembered.
    fn make(
        &self,
        id: ExecutionId,
        venue: &Venue,
        needed: &[Needed],
        mut tasks: Vec<Task>,
        is_sample: bool,
    ) -> Result<Outcomes> {
        let warm_group = if !is_sample && self.may_be_warm(id, venue) { self.warm_group } else { 0 };
        // A streamed replay has no feed by which a cold one could repeat it.
        tasks.iter_mut().filter(|task| task.streamed.is_none()).for_each(|task| task.begin.warm_group = warm_group);
        let hurried = Vec::from_iter(tasks.iter_mut().map(|task| self.adapt(id, task, task.begin.warm_group != 0)));
        let (mut outcomes, finished) = (Outcomes::default(), self.run(id.dataset, &mut tasks));
        let mut all_finished = finished.len() == tasks.len();
        for (at, mut ended) in finished {
            let ((key, feed), task) = (needed[at], &mut tasks[at]);
            self.reinterpret(id, task, &mut ended, hurried[at]);
            // The fork or the crowd may be to blame.
            if let Err(Failure::Exited(message) | Failure::Failed(message) | Failure::Refused(message)) = &ended.result
                && (ended.was_warm || task.begin.is_crowded)
                && !self.cost(id.dataset, |cost| cost.plain_failures.contains(last_words(message)))
            {
                let (was_warm, was_crowded) = (ended.was_warm, task.begin.is_crowded);
                let failed =
                    if self.fails_otherwise(id, &ended) { Outcome::Wrote(Rc::default()) } else { Outcome::Failed };
                task.begin.warm_group = 0;
                self.adapt(id, task, false);
                let Some((_, mut again)) = self.run(id.dataset, std::slice::from_mut(task)).pop() else {
                    all_finished = false;
                    continue;
                };
                self.reinterpret(id, task, &mut again, false);
                if was_warm {
                    self.note_warm(id, key, feed, &failed, true);
                }
                if was_crowded && again.result.is_ok() {
                    self.cost(id.dataset, |cost| cost.room = Some(1));
                }
                ended = again;
            }
            outcomes.insert(key, self.take(id, venue, needed[at], ended, !is_sample)?);
        }
        if all_finished { Ok(outcomes) } else { Err(Stop::Budget) }
    }

    fn take(
        &self,
        id: ExecutionId,
        venue: &Venue,
        (key, feed): Needed,
        mut ended: Ended,
        remembers: bool,
    ) -> Result<Outcome> {
        if let Err(Failure::Exited(message) | Failure::Failed(message)) = &ended.result {
            self.cost(id.dataset, |cost| cost.plain_failures.insert(last_words(message).to_owned()));
        }
        if self.fails_otherwise(id, &ended) {
            ended.result = Ok(Replayed { was_warm: ended.was_warm, ..Replayed::default() });
        }
        let outcome = match ended.result {
            Ok(output) => self.take_output(id, key, &output, true).inspect(|outcome| {
                (remembers && matches!(outcome, Outcome::Wrote(_))).then(|| venue.memory.remember(key, &output));
            })?,
            Err(Failure::Exited(message)) => self.take_failure(id, key, message, true),
            Err(Failure::Failed(message)) => self.take_failure(id, key, message, false),
            Err(Failure::NoReplica) => return Ok(self.obstruct(id.dataset, NO_REPLICA.into())),
            Err(Failure::Refused(message)) => return Ok(self.obstruct(id.dataset, message)),
            Err(Failure::Changed) => {
                self.ledger.doubt(id.dataset, Doubt::Changed);
                return Ok(self.obstruct(id.dataset, CHANGED.into()));
            }
        };
        if ended.was_warm {
            self.note_warm(id, key, feed, &outcome, true);
        } else {
            self.note_cold(venue, key, &outcome)?;
        }
        Ok(outcome)
    }
}

/// The end of a failure's message, which a fork words as a cold start does.
fn last_words(message: &str) -> &str {
    message.lines().last().unwrap_or_default()
}

impl Executor for Replays<'_> {
    fn execute(&self, id: ExecutionId, feeds: &[Vec<Fed>], attempt: Attempt) -> Result<Vec<Outcome>> {
        self.obtain(id, feeds, attempt, None)
    }

    fn tally(&self, id: ExecutionId, inputs: &[Range<u32>], sought: &[(Digest, u32)]) -> Result<Option<Vec<bool>>> {
        let tally = Tally { inputs, sought };
        let outcomes = self.obtain(id, &[Vec::new()], Attempt::First, Some(&tally))?;
        Ok(if let [Outcome::Wrote(outputs)] = &outcomes[..] { Some(tally.met(outputs)) } else { None })
    }

    fn streams(&self) -> Option<&dyn Streams> {
        Some(self)
    }

    fn side_by_side(&self, count: usize, work: &mut dyn FnMut(usize) -> Result<()>) -> Result<()> {
        self.in_step(count, work)
    }

    fn cold(&self, work: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        self.confirming(work)
    }

    fn can_sample(&self) -> bool {
        true
    }

    fn has_been_warm(&self) -> bool {
        !self.warmth.borrow().is_empty()
    }

    fn has_crashed(&self, id: ExecutionId, feed: &[Fed]) -> Result<bool> {
        let key = |attempt| self.task(id, &*self.venue(id)?, feed, attempt).map(|(key, _)| key);
        let keys = [key(Attempt::First)?, key(Attempt::Sample)?];
        Ok(self.cost(id.dataset, |cost| keys.into_iter().any(|key| cost.failures.is_crash(key))))
    }

    fn excuse(&self, id: ExecutionId, feed: &[Fed]) -> Result<()> {
        for attempt in [Attempt::First, Attempt::Second, Attempt::Sample] {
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

const NO_REPLICA: &str = "no sidecar is attached for it. Start `prober-sidecar replay`, or wrap it with --replay. For a \
    decorated function, start `python -m prober serve`";
const CHANGED: &str =
    "its command, version or scripts have changed since the run. Restore them, or run the pipeline again";
