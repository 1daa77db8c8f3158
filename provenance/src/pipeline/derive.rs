//! Walking back from the target, along one way through each execution and from each input to the copy that it is.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    evaluate::{Target, World},
    explainers::Pipeline,
    flow::Flow,
    links::Supply,
};
use crate::{
    model::{ExecutionId, Goal, Hop, Input, Method, RecordId, Result, Stop, Written},
    operator::{Step, Trail, Want},
};

/// How many more records are followed back after time has run out, to have something to show.
const GRACE: usize = 1000;

/// More filler than this stays folded all the way to the sources, since nobody would read it.
const TESTED_FILLER: usize = 8;

/// One way from the sources to the target.
#[derive(Default)]
pub(crate) struct Derivation {
    /// Sorted.
    pub(crate) set: Vec<RecordId>,
    /// The records, in the set or on the path, that are only there to hold a place.
    pub(crate) filler: BTreeSet<RecordId>,
    pub(crate) hops: Vec<Hop>,
    pub(crate) trail: Trail,
    /// Some steps are as their queries name them, and have not been run.
    pub(crate) is_presumed: bool,
    /// The executions that it crosses.
    pub(crate) executions: BTreeSet<ExecutionId>,
    /// Those whose steps a [`Guide`] gave.
    pub(crate) guided: BTreeSet<ExecutionId>,
}

/// The inputs to follow back from executions that answer by chance. At one that it lacks, the walk ends.
pub(crate) type Guide = BTreeMap<ExecutionId, Vec<Input>>;

impl Derivation {
    /// Keeps the steps that lead from part of the set to the target.
    pub(crate) fn narrow_to(&mut self, part: &[RecordId]) {
        let outputs = |hop: &Hop| Vec::from_iter(hop.outputs.iter().map(|&at| RecordId::new(hop.dataset, at)));
        let mut fed = BTreeSet::from_iter(part.iter().copied());
        for hop in self.hops.iter_mut().rev() {
            let needs_nothing = hop.inputs.is_empty();
            hop.inputs.retain(|input| fed.contains(input));
            if needs_nothing || !hop.inputs.is_empty() {
                fed.extend(outputs(hop));
            }
        }
        let mut used = BTreeSet::from_iter(self.hops.first().into_iter().flat_map(outputs));
        self.hops.retain(|hop| {
            let is_used = outputs(hop).iter().any(|output| used.contains(output));
            used.extend(hop.inputs.iter().filter(|_| is_used));
            is_used
        });
        self.filler.retain(|record| used.contains(record));
        self.set = part.to_vec();
    }
}

/// Why a record is on the path. Each holds only if it does for every step that needs the record.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Role {
    filler: bool,
    rough: bool,
}

impl Role {
    fn and(&mut self, other: Self) {
        *self = Self { filler: self.filler && other.filler, rough: self.rough && other.rough };
    }
}

/// The route that the captured run took to the target.
pub(crate) fn derive(pipeline: &mut Pipeline, target: Target) -> Result<Derivation> {
    Walk::new(Flow::without(pipeline, &[]), target).finish()
}

/// As [`derive`], but through several operators it takes each derived specification on trust. The set then need not give
/// each record on the way just as the run did, which for one that has a row's number takes all the rows before it.
pub(crate) fn presume(pipeline: &mut Pipeline, target: Target) -> Result<Derivation> {
    let presumes = pipeline.ancestry(target.dataset).len() > 1;
    Walk { presumes, ..Walk::new(Flow::without(pipeline, &[]), target) }.finish()
}

/// As [`derive`], but it searches no execution that answers by chance.
pub(crate) fn derive_with(pipeline: &mut Pipeline, target: Target, guide: &Guide) -> Result<Derivation> {
    Walk { guide: Some(guide), ..Walk::new(Flow::without(pipeline, &[]), target) }.finish()
}

/// The path from a set that yields the target.
pub(crate) fn retrace(pipeline: &mut Pipeline, target: Target, set: &[RecordId]) -> Result<Derivation> {
    Walk::new(Flow::of(pipeline, set), target).finish()
}

struct Walk<'p, 'a> {
    world: World<'p, 'a>,
    target: Target,
    /// The outputs still to be explained. The last execution is the furthest downstream.
    pending: BTreeMap<ExecutionId, BTreeMap<u64, (Goal, Role)>>,
    origins: BTreeMap<RecordId, Role>,
    /// The inputs at which the trail has ended.
    reads: Vec<(ExecutionId, Input)>,
    derivation: Derivation,
    presumes: bool,
    guide: Option<&'p Guide>,
}

impl<'p, 'a> Walk<'p, 'a> {
    fn new(flow: Flow<'p, 'a>, target: Target) -> Self {
        let (world, (pending, origins, reads, derivation)) = (World::new(flow, target, false), Default::default());
        Self { world, target, pending, origins, reads, derivation, presumes: false, guide: None }
    }

    fn finish(mut self) -> Result<Derivation> {
        let start = self.world.survivor()?;
        start.into_iter().for_each(|copy| self.demand(copy, self.target.goal, Role { filler: false, rough: false }));
        let mut grace = GRACE;
        while let Some((execution, outputs)) = self.pending.pop_last() {
            if self.world.flow.pipeline.host.budget.check().is_err() {
                grace = grace.checked_sub(outputs.len()).ok_or(Stop::Budget)?;
            }
            let mut groups: BTreeMap<(Role, Goal), Vec<Written>> = BTreeMap::new();
            for (position, (goal, role)) in outputs {
                groups.entry((role, goal)).or_default().push(Written { execution, position });
            }
            self.derivation.executions.insert(execution);
            let steps = self.explain(execution, groups)?;
            let passes_filler_on = self.passes_filler_on(execution, &steps)?;
            for (step, role) in steps {
                let outputs = step.outputs.iter().map(|&position| RecordId::new(execution.dataset, position));
                self.derivation.filler.extend(outputs.filter(|_| role.filler));
                self.take(execution, step, Role { filler: role.filler && passes_filler_on, ..role })?;
            }
        }
        // An equal source record is as good as the one that was read, unless its place among others matters.
        for &(execution, input) in self.reads.iter().filter(|_| self.origins.len() > 1) {
            self.world.flow.pipeline.links.rely_on(execution, input)?;
        }
        self.derivation.filler.extend(self.origins.iter().filter(|(_, role)| role.filler).map(|(&record, _)| record));
        Ok(Derivation { set: self.origins.into_keys().collect(), ..self.derivation })
    }

    fn demand(&mut self, copy: Written, goal: Goal, role: Role) {
        self.pending.entry(copy.execution).or_default().entry(copy.position).or_insert((goal, role)).1.and(role);
    }

    /// The steps for one execution's outputs, of which equal copies with one role go together.
    fn explain(
        &mut self,
        execution: ExecutionId,
        groups: BTreeMap<(Role, Goal), Vec<Written>>,
    ) -> Result<Vec<(Step, Role)>> {
        let (mut steps, mut wants, mut roles) = (Vec::new(), Vec::new(), Vec::new());
        for ((role, goal), copies) in groups {
            // For a condition, the exact value of an upstream aggregate is beside the point, and dear to explain.
            let impatient = self.target.goal == Goal::Wanted && goal != Goal::Wanted;
            let goal =
                if let Goal::Copies(digest, _) = goal { Goal::Copies(digest, copies.len() as u32) } else { goal };
            let want = Want { goal, copies, rough: role.rough, impatient };
            if self.world.flow.is_everything() {
                self.world.flow.pipeline.explainer(execution).mark_route(&want);
            }
            if let Some(declared) = self.declared(execution, &want)? {
                steps.extend(declared.into_iter().map(|step| (step, role)));
            } else if let Some(guide) = self.guide
                && self.world.flow.pipeline.explainer(execution).answers_by_chance()
            {
                self.derivation.guided.insert(execution);
                let inputs = guide.get(&execution).into_iter().flatten().map(|&input| (input, false)).collect();
                let outputs = want.copies.iter().map(|copy| copy.position).collect();
                let step = Step { method: Method::Replay, outputs, inputs, how: String::new(), trail: Trail::Exact };
                steps.push((step, Role { filler: false, ..role }));
            } else if self.presumes
                && let Some(step) = self.world.flow.pipeline.explainer(execution).presumed_step(&want)?
            {
                self.derivation.is_presumed = true;
                steps.push((step, role));
            } else {
                wants.push(want);
                roles.push(role);
            }
        }
        let feed = if wants.is_empty() || self.world.flow.is_everything() {
            None
        } else {
            Some(self.world.flow.feed(execution)?)
        };
        let replayed = self.world.flow.pipeline.explainer(execution).replayed_steps(&wants, feed.as_deref())?;
        for ((step, want), role) in replayed.into_iter().zip(&wants).zip(roles) {
            // Specifications that were not trusted are better than nothing, once the operator cannot be run.
            let declared = if step.method == Method::None { self.declared(execution, want)? } else { None };
            steps.extend(declared.unwrap_or(vec![step]).into_iter().map(|step| (step, role)));
        }
        Ok(steps)
    }

    fn declared(&mut self, execution: ExecutionId, want: &Want) -> Result<Option<Vec<Step>>> {
        let specs = self.world.flow.pipeline.explainer(execution).specs(&want.copies)?;
        let Some(specs) = specs.filter(|_| want.goal != Goal::Wanted) else { return Ok(None) };
        let steps = want.copies.iter().zip(&specs).map(|(copy, spec)| {
            Ok(self.world.way_met(execution, &spec.ways)?.map(|way| Step {
                method: spec.method,
                outputs: vec![copy.position],
                inputs: spec.ways[way].iter().map(|&input| (input, false)).collect(),
                how: spec.how.clone(),
                trail: Trail::Exact,
            }))
        });
        steps.collect()
    }

    /// Whether the inputs behind filler are filler too. Behind a sort they are not: the first is why one is second.
    fn passes_filler_on(&mut self, execution: ExecutionId, steps: &[(Step, Role)]) -> Result<bool> {
        let (pipeline, steps) =
            (&mut *self.world.flow.pipeline, Vec::from_iter(steps.iter().map(|(step, role)| (step, role.filler))));
        match steps.iter().filter(|(_, is_filler)| *is_filler).map(|(step, _)| step.outputs.len()).sum() {
            1..=TESTED_FILLER => {
                let passes = pipeline.explainer(execution).passes_filler_on(&steps);
                Ok(pipeline.host.ledger.within_budget(passes)?.unwrap_or(false))
            }
            _ => Ok(true),
        }
    }

    /// Draws a step, and passes what it needs upstream.
    fn take(&mut self, execution: ExecutionId, step: Step, role: Role) -> Result<()> {
        let (dataset, is_route) = (execution.dataset, self.world.flow.is_everything());
        let (mut trail, mut inputs) = (step.trail, Vec::new());
        for (input, filler) in step.inputs {
            let role = Role { filler: role.filler || filler, rough: role.rough || step.trail != Trail::Exact };
            match self.world.flow.pipeline.links.follow(execution, input)? {
                Supply::Lost => trail = Trail::Broken,
                Supply::Origin(record) => {
                    self.origins.entry(record).or_insert(role).and(role);
                    self.reads.push((execution, input));
                    inputs.push(record);
                }
                Supply::Copy(copy, digest) => {
                    if is_route && !role.filler {
                        self.world.flow.pipeline.links.rely_on(execution, input)?;
                    }
                    self.demand(copy, Goal::Copies(digest, 1), role);
                    inputs.push(copy.record());
                }
            }
        }
        // A step whose inputs were not kept must not pass for one that needs none.
        let method = if trail == Trail::Broken && inputs.is_empty() { Method::None } else { step.method };
        if is_route {
            self.world.flow.pipeline.host.ledger.used(dataset, method);
        }
        self.derivation.trail = self.derivation.trail.max(trail);
        self.derivation.hops.push(Hop { dataset, method, outputs: step.outputs, inputs, how: step.how });
        Ok(())
    }
}
