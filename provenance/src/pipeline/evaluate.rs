//! Whether the pipeline yields a target from some of the sources.
//!
//! Evaluation is lazy. Specifications are followed backwards from the target, which touches only the records that
//! they name. An operator without them needs its whole input, and gets it from the [`Flow`].

use foldhash::HashMap;

use super::{
    flow::{Certainty, Flow},
    links::Supply,
};
use crate::{
    evidence::Assumption,
    model::{DatasetId, Digest, ExecutionId, Goal, Input, Result, Written},
    sets::Verdict,
};

/// What a question is about.
#[derive(Clone, Copy)]
pub(crate) struct Target {
    pub(crate) dataset: DatasetId,
    pub(crate) goal: Goal,
    /// The record that was pointed at, if any.
    pub(crate) example: Option<Written>,
}

/// A choice of source records, and which captured outputs are known to survive it.
pub(crate) struct World<'p, 'a> {
    pub(super) flow: Flow<'p, 'a>,
    target: Target,
    /// Take nothing from monotonicity.
    exact: bool,
    survivors: HashMap<Written, bool>,
}

impl<'p, 'a> World<'p, 'a> {
    pub(crate) fn new(flow: Flow<'p, 'a>, target: Target, exact: bool) -> Self {
        Self { flow: flow.ending_at(target.dataset), target, exact, survivors: HashMap::default() }
    }

    /// Whether the target arises.
    pub(crate) fn holds(mut self) -> Result<Verdict> {
        let (Target { dataset, goal, example }, host) = (self.target, self.flow.pipeline.host);
        let mut found = goal != Goal::Wanted && self.survivor()?.is_some();
        // An erratic operator can write the record in an execution that did not in the run.
        if goal == Goal::Wanted || (self.flow.pipeline.is_erratic() && self.flow.has_reached(dataset)) {
            for execution in self.flow.affected(dataset)?.iter().copied().chain(example.map(|at| at.execution)) {
                found = found || host.meets(goal, &self.flow.yielded(execution)?.outputs);
            }
        }
        // What is not known was left out. That may hide the target, or remove what blocks it.
        let seeks_blockers = goal == Goal::Wanted && (self.flow.is_all_but() || example.is_none());
        // A pipeline that crashes for want of input does not yield the target, but the crash may hide a blocker.
        let lack = self.flow.lack.map(|lack| lack.certainty);
        let lack = lack.filter(|&certainty| found || (seeks_blockers && certainty == Certainty::Failed));
        let verdict = match (found, self.flow.certainty.max(lack.unwrap_or(Certainty::Sure))) {
            (true, Certainty::Sure) => Verdict::Yes,
            (false, Certainty::Sure | Certainty::Windowed) => Verdict::No,
            (true, Certainty::Guessed | Certainty::Failed) if seeks_blockers => Verdict::Unknown,
            (true, Certainty::Failed) if self.flow.pipeline.is_erratic() => Verdict::Unknown,
            (true, _) => {
                self.flow.pipeline.assume_monotonic(dataset);
                Verdict::Yes
            }
            (false, _) => Verdict::Unknown,
        };
        if verdict == Verdict::Unknown && lack.is_some() {
            self.flow.doubt_lack();
        }
        Ok(verdict)
    }

    /// A copy of the target that is still written: the one pointed at, if that is.
    pub(super) fn survivor(&mut self) -> Result<Option<Written>> {
        let Target { dataset, goal: Goal::Copies(digest, _), example } = self.target else {
            return Ok(self.target.example);
        };
        if example.map_or(Ok(false), |example| self.survives(example, digest))? {
            return Ok(example);
        }
        let copies = self.flow.pipeline.copies(dataset, digest)?;
        for copies in copies.chunk_by(|left, right| left.execution == right.execution) {
            // One replay speaks for all the copies of an execution.
            let is_replayed = self.flow.pipeline.explainer(copies[0].execution).spec(copies[0])?.is_none();
            if is_replayed && self.is_gone(copies[0], digest)? {
                continue;
            }
            for &copy in copies {
                if self.survives(copy, digest)? {
                    return Ok(Some(copy));
                }
            }
        }
        Ok(None)
    }

    fn survives(&mut self, copy: Written, digest: Digest) -> Result<bool> {
        if let Some(&known) = self.survivors.get(&copy).or(self.flow.is_everything().then_some(&true)) {
            return Ok(known);
        }
        if self.survivors.len() % 1024 == 1023 {
            self.flow.pipeline.host.budget.check()?;
        }
        let survives = match self.flow.pipeline.explainer(copy.execution).spec(copy)? {
            Some(spec) if self.way_met(copy.execution, &spec.ways)?.is_some() => true,
            // A specification knows nothing of the new records that an erratic operator before it may write.
            Some(_) if !self.flow.pipeline.follows_erratic(copy.execution.dataset) => false,
            _ => !self.is_gone(copy, digest)? && self.flow.keeps(copy)?.unwrap_or(true),
        };
        Ok(*self.survivors.entry(copy).or_insert(survives))
    }

    /// Whether replay shows, or implies, that an execution writes no copy of a record.
    fn is_gone(&mut self, copy: Written, digest: Digest) -> Result<bool> {
        let execution = copy.execution;
        if !self.flow.affected(execution.dataset)?.contains(&execution) {
            return Ok(!self.flow.is_all_but());
        }
        let is_whole = self.flow.pipeline.explainer(execution).captured(Some(copy.position))?.whole;
        let feed = self.flow.feed(execution)?;
        if !self.exact
            && self.flow.keeps(copy)?.is_none()
            && self.flow.pipeline.explainer(execution).rules_out(digest, &feed)
        {
            self.flow.pipeline.host.ledger.assumed(execution.dataset, Assumption::Monotonic);
            return Ok(true);
        }
        let wrote = self.flow.yielded(execution)?;
        // What a window does not write, the rest of its stream still may.
        Ok((is_whole || !self.flow.is_all_but())
            && self.flow.keeps(copy)? != Some(true)
            && !wrote.outputs.contains(&digest))
    }

    /// The first of some ways whose inputs are all still there.
    pub(super) fn way_met(&mut self, execution: ExecutionId, ways: &[Vec<Input>]) -> Result<Option<usize>> {
        'ways: for (number, way) in ways.iter().enumerate() {
            for &input in way {
                if !self.flow.is_everything() && !self.has(execution, input)? {
                    continue 'ways;
                }
            }
            return Ok(Some(number));
        }
        Ok(None)
    }

    fn has(&mut self, execution: ExecutionId, input: Input) -> Result<bool> {
        match self.flow.pipeline.links.follow(execution, input)? {
            Supply::Origin(record) => return Ok(self.flow.contains(record)),
            Supply::Copy(copy, digest) => return self.survives(copy, digest),
            Supply::Lost => self.flow.lower(Certainty::Guessed),
        }
        Ok(false)
    }
}
