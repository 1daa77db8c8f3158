//! One answer in the making: what the provenance algorithms are given, and what their ledger comes to.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use prober_proto::{
    ErrorCode,
    v1::{self, State},
};
use prober_provenance::{
    DatasetId, Method, RecordId,
    internal::{Assumption, Claim, Doubt, Host, Judgement, Ledger, Records},
};
use tonic::Status;

use super::{
    asking::{Allowance, Asking, failure},
    replays::{Cost, Replays},
    restart::Spent,
    stored::{Reach, Stored},
    wording::{Wording, method},
};
use crate::store::{BlockEntry, Reader, RunState, now};

/// A step's span links to this many of the executions that it explains.
const MOST_LINKS: usize = 16;
/// Sidecars are independent, so a record can arrive before its causes. Each sends at least this often.
const SETTLING_MILLIS: u64 = 800;
const SETTLING_POLL: std::time::Duration = std::time::Duration::from_millis(20);

/// The record that a question is about.
pub(super) struct Subject {
    /// The run once the other sidecars have had time to send what led to the record.
    pub(super) run: Arc<RunState>,
    pub(super) record: RecordId,
    /// `None` if the record has expired, or was not captured.
    pub(super) entry: Option<Arc<BlockEntry>>,
}

impl Subject {
    pub(super) fn find(asking: &Asking, name: Option<&v1::RecordRef>) -> Result<Self, Status> {
        let (store, mut run) = (&asking.shared.store, asking.run.clone());
        let record = run.resolve(name)?;
        let entry = Reader::new(store.clone(), run.clone()).entry(run.stream_of(record), record.position)?;
        while let Some(entry) = &entry
            && run.captures.iter().any(|capture| capture.end.is_none() && capture.number != entry.capture)
            && now().abs_diff(entry.stored_at) < SETTLING_MILLIS
            && !asking.stop.is_cancelled()
        {
            std::thread::sleep(SETTLING_POLL);
            run = store.run(run.meta.id)?.filter(|later| later.graph().cycle.is_none()).unwrap_or(run);
        }
        // Datasets are numbered afresh when more of them arrive.
        let record = run.resolve(name)?;
        let entry = Reader::new(store.clone(), run.clone()).entry(run.stream_of(record), record.position)?;
        if entry.as_ref().is_some_and(|entry| !run.graph().counts(entry.capture)) {
            let place = format!("{}:{}", run.graph().get(record.dataset).name(), record.position);
            return Err(ErrorCode::NotFound.status(format!(
                "{place} is from an attempt that failed, was repeated or has not ended: pick one that `records` lists"
            )));
        }
        Ok(Self { run, record, entry })
    }

    pub(super) fn stored<'a>(&'a self, allowance: &'a Allowance<'a>) -> Result<Stored<'a>, Status> {
        let mut stored = Stored::new(allowance, &self.run).map_err(failure)?;
        stored.anchor = self.entry.as_ref().map(|entry| (self.record, entry.stored_at));
        Ok(stored)
    }

    /// Tells the ledger why the record is not there.
    pub(super) fn doubt(&self, ledger: &Ledger) {
        let Self { run, record, .. } = self;
        let has_expired = record.position <= run.meta.streams[run.stream_of(*record) as usize].expired_through;
        ledger.doubt(record.dataset, Doubt::Missing { position: record.position, has_expired });
    }
}

pub(super) struct Inquiry<'a> {
    allowance: &'a Allowance<'a>,
    stored: &'a Stored<'a>,
    ledger: &'a Ledger,
    pub(super) replays: Replays<'a>,
    /// An operator that sampling showed not to be deterministic. It is warned of only if there are fields to offer.
    pub(super) refuted: Option<DatasetId>,
}

impl<'a> Inquiry<'a> {
    pub(super) fn new(allowance: &'a Allowance<'a>, stored: &'a Stored<'a>, ledger: &'a Ledger) -> Self {
        Self { allowance, stored, ledger, replays: Replays::new(allowance, stored, ledger), refuted: None }
    }

    pub(super) fn host(&self) -> Host<'_> {
        Host { records: self.stored, executor: &self.replays, budget: self.allowance, ledger: self.ledger }
    }

    /// Adds what the collector knows to the ledger, and has the claim judged. Also tells whether the sets are minimal.
    pub(super) fn conclude(self, claim: Claim, reach: &Reach) -> (v1::Basis, bool) {
        let (asking, graph, so_far) = (self.allowance.asking, self.stored.run.graph(), self.ledger.judge(claim));
        let doubted = |sought: &[Doubt]| {
            Vec::from_iter(so_far.warnings.iter().filter(|it| sought.contains(&it.doubt)).filter_map(|it| it.dataset))
        };
        let is_full = self.replays.is_full();
        so_far.methods.keys().for_each(|&dataset| self.replays.cost(dataset, |_| ()));
        // The fields are an aside, and failing to find them must not cost the answer.
        let unsteady = BTreeSet::from_iter(
            doubted(&[Doubt::Nondeterministic, Doubt::NotReproducible]).into_iter().chain(self.refuted),
        );
        let is_meant = |dataset: &DatasetId| self.stored.graph()[dataset.0 as usize].properties.stochastic;
        let varying = BTreeMap::from_iter(
            unsteady
                .into_iter()
                .filter(|at| !is_meant(at))
                .map(|at| (at, self.replays.varying_fields(at).unwrap_or_default())),
        );
        let costs = self.replays.finish(&doubted(&[Doubt::Nondeterministic]));
        if let Some(dataset) = self.refuted.filter(|dataset| varying.get(dataset).is_some_and(|it| !it.is_empty())) {
            self.ledger.doubt(dataset, Doubt::Nondeterministic);
        }
        // Where a trail ran out, any capture of that operator may have lost the record.
        doubted(&[Doubt::Unlinked, Doubt::Lost]).into_iter().for_each(|dataset| self.doubt_captures(dataset, true));
        for dataset in doubted(&[Doubt::Unlinked]) {
            if self.stored.run.captures_of(graph.get(dataset)).any(|capture| capture.end.is_none()) {
                self.ledger.doubt(dataset, Doubt::Lagging);
            }
        }
        let crossed = Vec::from_iter(costs.keys().copied());
        for (dataset, gap) in self.stored.gaps(reach, &crossed, &doubted(&[Doubt::Unlinked])) {
            self.ledger.doubt(dataset, gap);
        }
        self.stored.guessers().into_iter().for_each(|dataset| self.ledger.doubt(dataset, Doubt::SharedCopies));
        for dataset in crossed {
            self.doubt_captures(dataset, claim.is_about_everything());
            if graph.disputed.contains(graph.get(dataset).name()) {
                self.ledger.doubt(dataset, Doubt::DisputedAttempt);
            }
            let v1::Operator { inputs, foreign_keys, .. } = &graph.get(dataset).operator;
            let unkeyed = inputs.iter().find(|input| foreign_keys.iter().all(|key| key.dataset != input.dataset));
            if let Some(unkeyed) = unkeyed.filter(|_| so_far.methods.get(&dataset) == Some(&Method::ForeignKey)) {
                self.ledger.doubt(dataset, Doubt::PartialKeys(unkeyed.dataset.clone()));
            }
        }

        let Judgement { complete, minimal, assumes, warnings, methods } = self.ledger.judge(claim);
        let wording = Wording {
            allowance: self.allowance,
            graph,
            has_condition: self.stored.condition.is_some() || self.stored.recast().is_some(),
            failed: self
                .stored
                .recast()
                .filter(|it| it.failure().is_some())
                .map(|it| graph.get(it.execution.dataset).name()),
            stochastic: graph.ids().filter(is_meant).map(|dataset| graph.get(dataset).name()).collect(),
            has_sampled: assumes.iter().any(|(_, assumption)| *assumption == Assumption::TwoRates),
            is_full,
            varying,
        };
        let assumes = assumes.into_iter().map(|(dataset, assumption)| v1::Assumption {
            code: match assumption {
                Assumption::Monotonic => "monotonic".into(),
                Assumption::Deterministic => "deterministic".into(),
                Assumption::Specification => "specification".into(),
                Assumption::PerRecord => "per-record".into(),
                Assumption::Blocking => "blocking".into(),
                Assumption::Hangs => "hangs".into(),
                Assumption::TwoRates => "two-rates".into(),
            },
            operator: graph.get(dataset).name().to_owned(),
        });
        let (elapsed, traceparent) = (self.allowance.elapsed(), prober_telemetry::traceparent(&asking.span));
        let basis = v1::Basis {
            complete,
            steps: costs.iter().rev().map(|(&dataset, cost)| self.step(dataset, cost, methods.get(&dataset))).collect(),
            warnings: wording.warnings(&warnings),
            elapsed: elapsed.try_into().ok(),
            trace_id: traceparent.as_deref().and_then(prober_telemetry::trace_id).unwrap_or_default().to_owned(),
            assumes: assumes.collect(),
        };
        let weakest = methods.values().max().map_or(v1::Method::None, |&weakest| method(weakest)).name();
        asking.shared.metrics.answered(asking.name, weakest, elapsed);
        let executions: u64 = basis.steps.iter().map(|step| step.executions).sum();
        tracing::info!(
            question = asking.name,
            method = weakest,
            executions,
            seconds = elapsed.as_secs_f64(),
            complete,
            "answered"
        );
        (basis, minimal)
    }

    /// Records what is missing from an operator's captures, gaps aside: from `every` one, or from those that the question met.
    fn doubt_captures(&self, dataset: DatasetId, every: bool) {
        let (run, met) = (self.stored.run, self.stored.met(dataset));
        let mut parts = met.iter().filter_map(|execution| execution.call.as_ref()?.part.as_ref());
        if parts.any(|part| part.unlisted_inputs > 0) {
            self.ledger.doubt(dataset, Doubt::LongCall);
        }
        let met = foldhash::HashSet::from_iter(met.iter().map(|execution| execution.capture.number));
        let captures =
            Vec::from_iter(run.captures_of(run.graph().get(dataset)).filter(|it| every || met.contains(&it.number)));
        let expired = Some(captures.iter().map(|it| it.expired()).sum()).filter(|&sum| sum > 0).map(Doubt::Expired);
        let is_unfinished =
            captures.iter().any(|it| self.allowance.asking.shared.state_of(run, it) == State::Unfinished);
        let uncaptured = captures.iter().find_map(|it| it.uncaptured_files().first().cloned()).map(Doubt::Uncaptured);
        for doubt in expired.into_iter().chain(uncaptured).chain(is_unfinished.then_some(Doubt::Unfinished)) {
            self.ledger.doubt(dataset, doubt);
        }
    }

    fn step(&self, dataset: DatasetId, cost: &Cost, used: Option<&Method>) -> v1::Step {
        let &Cost { spent: Spent { executions, warm, records_fed, tokens }, remembered, ref span, .. } = cost;
        let method = method(*used.unwrap_or(if executions + remembered > 0 { &Method::Replay } else { &Method::None }));
        span.record("prober.method", method.name());
        span.record("prober.executions", executions as i64);
        span.record("prober.records_fed", records_fed as i64);
        for execution in self.stored.met(dataset).iter().take(MOST_LINKS) {
            prober_telemetry::add_link(span, execution.traceparent());
        }
        let operator = self.stored.run.graph().get(dataset).name().to_owned();
        v1::Step { operator, method: method.into(), executions, warm, records_fed, remembered, tokens }
    }
}
