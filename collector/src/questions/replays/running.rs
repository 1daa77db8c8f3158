//! Sending replays to the replicas, as many at once as is safe.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use futures::{StreamExt, stream};
use prober_proto::v1;
use prober_provenance::DatasetId;
use tracing::{field::Empty, info_span};

use super::{super::asking::MOST_JOBS, Replays};
use crate::replicas::{Ended, Failure, Task};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// A replay that has ended, by its place among the tasks.
pub(super) type Finished = (usize, Ended);

impl Replays<'_> {
    /// Runs as many of the tasks as the budget allows, and gives those that finished before the question was stopped.
    ///
    /// Unless the question says how many run at once, an operator's first replay runs alone, and shows how many can.
    pub(super) fn run(&self, dataset: DatasetId, tasks: &mut [Task]) -> Vec<Finished> {
        let (asking, mut finished) = (self.allowance.asking, Vec::new());
        while let Some(first) = tasks.get(finished.len()) {
            let (done, room) = (finished.len(), self.cost(dataset, |cost| cost.room));
            let count = if asking.limits.jobs.or(room).is_some() { tasks.len() - done } else { 1 };
            let capacity = asking.shared.replicas.capacity(&first.pipeline, &first.operator);
            let width = asking.limits.jobs.unwrap_or(room.unwrap_or(1).min(capacity).clamp(1, MOST_JOBS));
            // Whether there are cores for it must not decide what a replay sees.
            let is_crowded = asking.limits.jobs.is_none() && count > 1 && room > Some(1);
            let batch = &mut tasks[done..done + count];
            batch.iter_mut().for_each(|task| task.begin.is_crowded = is_crowded);
            finished.extend(self.run_at_once(dataset, batch, width).into_iter().map(|(at, ended)| (done + at, ended)));
            if finished.len() < done + count {
                break;
            }
        }
        finished.sort_by_key(|(at, _)| *at);
        finished
    }

    fn run_at_once(&self, dataset: DatasetId, tasks: &mut [Task], width: usize) -> Vec<Finished> {
        let (asking, name) = (self.allowance.asking, self.name(dataset));
        if self.reported.get().elapsed() >= PROGRESS_INTERVAL {
            self.reported.set(Instant::now());
            let records_fed = self.costs.borrow().values().map(|cost| cost.spent.records_fed).sum();
            let executions = self.allowance.real_spent();
            (asking.report)(v1::Progress { operator: name.into(), executions, records_fed, ..v1::Progress::default() });
        }
        let (parent, mut started, mut finished) =
            (self.cost(dataset, |cost| cost.span.clone()), HashMap::default(), Vec::new());
        let affordable = self.allowance.affordable(tasks.iter().map(|task| task.tokens.map_or(0, v1::Tokens::total)));
        let replays = stream::iter(tasks.iter_mut().enumerate().take(affordable)).map(|(at, task)| {
            // Counted as it starts, because one that is stopped half-way has cost an execution too.
            let fed = task.records_fed();
            started.insert(at, fed);
            let otel_name = format!("replay {name}");
            let span = info_span!(parent: &parent, "replay", otel.name = otel_name, prober.records_fed = fed as i64, prober.result = Empty);
            task.begin.traceparent = prober_telemetry::traceparent(&span).unwrap_or_default();
            async move {
                let ended = asking.shared.replicas.replay(task).await;
                let label = ended.result.as_ref().map_or_else(Failure::label, |_| "succeeded");
                span.record("prober.result", label);
                asking.shared.metrics.replayed(&task.pipeline, name, label);
                (at, ended)
            }
        });
        self.allowance.wait(replays.buffer_unordered(width).for_each(|done| {
            finished.push(done);
            std::future::ready(())
        }));
        let ran = |ended: &Ended| matches!(ended.result, Ok(_) | Err(Failure::Exited(_) | Failure::Failed(_)));
        finished.iter().filter(|(_, ended)| !ran(ended)).for_each(|(at, _)| _ = started.remove(at));
        // A call that was stopped half-way may be charged for in full.
        let tokens = started.keys().filter_map(|&at| match finished.iter().find(|(own, _)| *own == at) {
            Some((_, ended)) => ended.tokens,
            None => tasks[at].tokens.map(|captured| v1::Tokens { estimated: true, ..captured }),
        });
        let tokens = tokens.reduce(v1::Tokens::plus);
        self.allowance.spend(started.len() as u64, tokens.map_or(0, v1::Tokens::total));
        self.cost(dataset, |cost| {
            cost.spent.tokens = cost.spent.tokens.into_iter().chain(tokens).reduce(v1::Tokens::plus);
            cost.spent.executions += started.len() as u64;
            cost.spent.records_fed += started.values().sum::<u64>();
            for (_, ended) in finished.iter().filter(|(_, ended)| ran(ended)) {
                cost.spent.warm += u64::from(ended.was_warm);
                cost.room = Some((ended.room.max(1) as usize).min(cost.room.unwrap_or(usize::MAX)));
            }
        });
        finished
    }
}
