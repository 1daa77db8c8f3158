//! Explaining one execution of an operator.
//!
//! The [`Explainer`] alone chooses among the three methods, output by output:
//!
//! - **declared**: a specification says what an output needs. Only the records that it names are read.
//! - **replayed**: the operator is run on subsets, under the eye of the `monitor`. A `derived` specification says which.
//! - **opaque**: it can do neither, so an output needs the whole input.

mod captured;
mod declared;
mod derived;
mod emptiness;
mod excerpt;
mod filler;
mod group;
mod guesses;
mod happened;
mod loader;
mod monitor;
mod per_record;
mod pooled;
mod probe;
mod replayed;
mod search;
mod terms;
mod want;

use std::{cell::Cell, collections::BTreeSet, rc::Rc};

pub(crate) use self::{
    captured::{Captured, every, feed_of},
    emptiness::replay,
    monitor::{CHANCE_NOTICED, Conduct, Monitor},
    terms::Terms,
    want::{Step, Trail, Want},
};
use self::{
    captured::{captured_in, subset_of},
    declared::Simulation,
    emptiness::Replay,
    loader::Loader,
    per_record::PerRecord,
    replayed::Replayed,
    want::Finding,
};
use crate::{
    evidence::{Assumption, Doubt},
    host::{Host, Readiness},
    limits::LARGEST_UNSEARCHED,
    model::{Digest, ExecutionId, Fed, Goal, Input, Method, Outcome, RecordId, Result, Spec, Written, difference},
    sets::{Family, Subset},
};

/// What an execution writes from some feed.
pub(crate) struct Yield {
    pub(crate) outputs: Rc<[Digest]>,
    /// The captured outputs that are among them.
    pub(crate) kept: Subset,
    /// Why it may have written more than this, or in another order.
    pub(crate) doubt: Option<Doubt>,
}

impl Yield {
    /// What the run wrote.
    pub(crate) fn of(captured: &Captured) -> Self {
        Self { outputs: captured.outputs.clone(), kept: captured.lost(&Subset::new()), doubt: None }
    }

    /// Whether it is known, is from the whole input, and is not what the run wrote.
    pub(crate) fn strays_from(&self, captured: &Captured) -> bool {
        self.doubt.is_none() && captured.whole && difference(&self.outputs, &captured.outputs).is_some()
    }
}

/// The ways known so far to some copies of a record.
pub(crate) struct Known {
    pub(crate) ways: Family<Input>,
    /// [`Explainer::advance`] could find more.
    pub(crate) is_open: bool,
    /// Why there may be ways that it never will.
    pub(crate) doubt: Option<Doubt>,
}

pub(crate) struct Explainer<'a> {
    host: Host<'a>,
    execution: ExecutionId,
    terms: Terms,
    conduct: Rc<Cell<Conduct>>,
    loader: Loader<'a>,
    /// With the outline that it was read for.
    simulation: Option<(Rc<Captured>, Rc<Simulation>)>,
    /// It stands in for replays while a large set is minimised.
    per_record: Option<PerRecord>,
}

impl<'a> Explainer<'a> {
    pub(crate) fn new(host: Host<'a>, execution: ExecutionId, terms: Terms, conduct: Rc<Cell<Conduct>>) -> Self {
        let loader = Loader::new(host, execution, terms, conduct.clone());
        Self { host, execution, terms, conduct, loader, simulation: None, per_record: None }
    }

    /// Has the excerpt hold the inputs that are linked to some records.
    pub(crate) fn take_in(&mut self, records: Vec<RecordId>) -> Result<bool> {
        self.loader.change_excerpt(|excerpter| excerpter.take_reads(records))
    }

    /// Has the excerpt hold the inputs that share rare words with a text.
    pub(crate) fn take_in_like(&mut self, text: &bytes::Bytes) -> Result<bool> {
        self.loader.change_excerpt(|excerpter| excerpter.take_like(text))
    }

    /// Has the excerpt hold the run's copies of some records that a replay wrote.
    pub(crate) fn take_in_outputs(&mut self, digests: &[Digest]) -> Result<bool> {
        self.loader
            .change_excerpt(|excerpter| digests.iter().try_for_each(|&digest| excerpter.take_copies(digest).map(drop)))
    }

    /// Has the excerpt hold records from all over the execution.
    pub(crate) fn survey(&mut self) -> Result<bool> {
        self.loader.change_excerpt(|excerpter| {
            excerpter.survey();
            Ok(())
        })
    }

    pub(crate) fn load_whole(&mut self) -> Result<bool> {
        self.loader.change_excerpt(|excerpter| {
            excerpter.take_all_if_it_fits();
            Ok(())
        })
    }

    pub(crate) fn monitor(&mut self) -> Result<&mut Monitor<'a>> {
        Ok(&mut self.loader.load(None)?.monitor)
    }

    pub(crate) fn captured(&mut self, focus: Option<u64>) -> Result<Rc<Captured>> {
        Ok(self.loader.load(focus)?.monitor.captured.clone())
    }

    pub(crate) fn is_on_route(&self) -> bool {
        !self.loader.route.is_empty()
    }

    /// As [`Captured::shortfall`], once it is loaded.
    pub(crate) fn shortfall(&self) -> Option<Doubt> {
        self.loader.loaded()?.monitor.captured.shortfall()
    }

    pub(crate) fn is_excerpt(&self) -> bool {
        self.shortfall() == Some(Doubt::Excerpt)
    }

    fn has_refused(&self) -> bool {
        self.loader.loaded().is_some_and(|replayed| replayed.monitor.is_unavailable())
    }

    fn can_run(&self) -> bool {
        !self.has_refused() && self.host.executor.readiness(self.execution) != Readiness::Unavailable
    }

    /// Whether it can be sampled, and must be, since one replay of it shows little.
    pub(crate) fn answers_by_chance(&self) -> bool {
        let is_known = self.host.node(self.execution.dataset).properties.nondeterministic;
        (is_known || self.conduct.get() == Conduct::Unsteady) && self.host.executor.can_sample() && self.can_run()
    }

    /// Specifications come first, unless they are not trusted and there is something better.
    fn goes_by_specs(&self) -> bool {
        self.has_refused() || !self.terms.distrust_specs
    }

    fn rely_on(&self, method: Method) {
        self.host.ledger.used(self.execution.dataset, method);
        if self.terms.verify {
            self.host.ledger.doubt(self.execution.dataset, Doubt::Unverified);
        }
    }

    fn declared(&self, output: Written) -> Result<Option<Rc<Spec>>> {
        let declared = self.host.records.spec(output)?;
        declared
            .fault
            .iter()
            .cloned()
            .for_each(|fault| self.host.ledger.doubt(output.execution.dataset, Doubt::BadSpec(fault)));
        Ok(declared.believed())
    }

    /// The specification that stands in for the operator for one output, if any does.
    pub(crate) fn spec(&self, output: Written) -> Result<Option<Rc<Spec>>> {
        let spec = if self.goes_by_specs() { self.declared(output)? } else { None };
        spec.iter().for_each(|spec| self.rely_on(spec.method));
        Ok(spec)
    }

    /// The specifications that stand in for the operator for some outputs, if they do for all.
    pub(crate) fn specs(&self, outputs: &[Written]) -> Result<Option<Vec<Rc<Spec>>>> {
        outputs.iter().map(|&output| self.spec(output)).collect()
    }

    /// Notes that the target came through these outputs in the captured run.
    pub(crate) fn mark_route(&mut self, want: &Want) {
        self.loader.route.extend(want.copies.iter().map(|copy| copy.position));
    }

    /// The step that a derived specification gives, unconfirmed.
    pub(crate) fn presumed_step(&self, want: &Want) -> Result<Option<Step>> {
        let inputs = if want.rough || self.terms.verify { None } else { derived::inputs(self.host, &want.copies)? };
        Ok(inputs.filter(|_| self.can_run()).map(|inputs| Step {
            method: Method::Replay,
            outputs: want.copies.iter().map(|copy| copy.position).collect(),
            inputs: BTreeSet::from_iter(inputs).into_iter().map(|input| (input, false)).collect(),
            how: derived::HOW.into(),
            trail: Trail::Exact,
        }))
    }

    /// A step for each want by replay: the one that the run took or, given a `feed`, one within that.
    pub(crate) fn replayed_steps(&mut self, wants: &[Want], feed: Option<&[Fed]>) -> Result<Vec<Step>> {
        let Some(first) = wants.first() else { return Ok(Vec::new()) };
        if feed.is_none() {
            self.loader.prepare_for(wants)?;
        }
        let captured = self.captured(Some(first.copies[0].position))?;
        let fed = feed.map_or_else(|| captured.all(), captured_in);
        let is_excerpt = captured.excerpt_of.is_some();
        let findings: Vec<Finding> = match feed {
            // What only a replay upstream wrote has no name to be drawn by.
            Some(feed) if fed.len() < feed.len() as u64 => wants.iter().map(|_| Finding::Unsearched).collect(),
            Some(_) => wants.iter().map(|want| self.loader.load(None)?.within(want, &fed)).collect::<Result<_>>()?,
            None => {
                let claims = wants.iter().map(|want| self.claim(want, &captured)).collect::<Result<Vec<_>>>()?;
                self.loader.load(None)?.taken(wants, &claims)?
            }
        };
        let steps = wants.iter().zip(findings).map(|(want, finding)| {
            let (method, mut trail, mut way, filler) = match finding {
                Finding::Way { way, filler } => (Method::Replay, Trail::Exact, way, filler),
                Finding::Rough(way) => (Method::Replay, Trail::Rough, way, Subset::new()),
                Finding::Unsearched if is_excerpt && feed.is_none() => {
                    (Method::None, Trail::Broken, Subset::new(), Subset::new())
                }
                Finding::Unsearched => (Method::None, Trail::Rough, fed.clone(), Subset::new()),
                Finding::Absent => (Method::None, Trail::Broken, Subset::new(), Subset::new()),
            };
            if trail == Trail::Rough && way.len() > LARGEST_UNSEARCHED as u64 {
                (trail, way) = (Trail::Broken, Subset::new());
            }
            let derived = derived::inputs(self.host, &want.copies).ok().flatten().filter(|_| trail == Trail::Exact);
            let named = derived.map(|inputs| Subset::from_iter(inputs.iter().filter_map(|&at| captured.index_of(at))));
            Step {
                method: if trail == Trail::Broken { Method::None } else { method },
                outputs: want.copies.iter().map(|copy| copy.position).collect(),
                inputs: way.iter().map(|index| (captured.input(index), filler.contains(index))).collect(),
                how: if named.is_some_and(|named| way.is_subset(&named)) { derived::HOW } else { "" }.into(),
                trail,
            }
        });
        Ok(steps.collect())
    }

    /// Whether unrelated inputs would do in place of those of some steps, whose outputs are filler downstream, without
    /// moving the outputs of the other steps. Each step comes with whether it is one of the former.
    pub(crate) fn passes_filler_on(&mut self, steps: &[(&Step, bool)]) -> Result<bool> {
        let example = steps.iter().map(|(step, is_filler)| (is_filler, step.outputs[0])).min();
        let is_replayed = steps.iter().all(|(step, _)| step.method == Method::Replay);
        let Some((_, position)) = example.filter(|_| is_replayed) else { return Ok(false) };
        let (captured, example) = (self.captured(None)?, Written { execution: self.execution, position });
        let [causes, filler] = [false, true].map(|side| {
            let inputs = steps.iter().filter(|(_, is_filler)| *is_filler == side).flat_map(|(step, _)| &step.inputs);
            inputs.filter_map(|&(input, _)| captured.index_of(input)).collect()
        });
        let goal = Goal::Copies(self.host.records.record(example.record())?.0, 1);
        self.loader.load(None)?.passes_filler_on(goal, example, &causes, &filler)
    }

    /// When verifying: what the specifications say suffices for a want, to be put to the test.
    fn claim(&self, want: &Want, captured: &Captured) -> Result<Option<Subset>> {
        let specs = want.copies.iter().map(|&copy| if self.terms.verify { self.declared(copy) } else { Ok(None) });
        let specs = specs.collect::<Result<Option<Vec<_>>>>()?;
        Ok(specs
            .and_then(|specs| specs.iter().flat_map(|spec| &spec.ways[0]).map(|&at| captured.index_of(at)).collect()))
    }

    /// The ways that replays have found so far to a goal, which `example` meets.
    pub(crate) fn known(&mut self, goal: Goal, example: Written) -> Result<Known> {
        let captured = self.captured(Some(example.position))?;
        if self.has_refused() {
            self.host.ledger.used(self.execution.dataset, Method::None);
        }
        let ways = self.loader.load(None)?.ways(goal, example);
        let is_open = ways.dualizer.next().is_some();
        // No removal is settled on an excerpt alone.
        let doubt = match (captured.clipped && captured.excerpt_of.is_none(), ways.dualizer.overflowed()) {
            (true, _) => Some(Doubt::Window),
            (_, true) => Some(Doubt::ManySets),
            _ => (!is_open && (!ways.dualizer.is_complete() || ways.found.is_empty())).then_some(Doubt::Undecided),
        };
        let inputs = |way: &Subset| BTreeSet::from_iter(way.iter().map(|index| captured.input(index)));
        let ways = Family::of(ways.found.iter().map(|way| inputs(way).into_iter().collect()).collect());
        Ok(Known { ways, is_open, doubt })
    }

    /// Takes one step of a goal's enumeration. Gives the way if it found one, and tells whether there are more steps.
    pub(crate) fn advance(&mut self, goal: Goal, example: Written) -> Result<(Option<Subset>, bool)> {
        self.loader.advance(goal, example)
    }

    /// Whether a failure that was seen implies that a feed does not give a record.
    pub(crate) fn rules_out(&self, digest: Digest, feed: &[Fed]) -> bool {
        let fed = self.loader.loaded().zip(subset_of(feed));
        fed.is_some_and(|(replayed, fed)| replayed.monitor.rules_out(Goal::Copies(digest, 1), &fed))
    }

    /// The weakest of the specifications, if they stand in for the operator on every output.
    pub(crate) fn declared_method(&mut self) -> Result<Option<Method>> {
        // Specifications say nothing of what an operator that is not monotonic would write instead.
        let is_erratic = self.host.node(self.execution.dataset).properties.monotonic == Some(false)
            || self.conduct.get() >= Conduct::Erratic;
        let first =
            self.captured(None)?.output_positions.first().copied().filter(|_| !is_erratic && self.goes_by_specs());
        let Some(position) = first else { return Ok(None) };
        // Most operators specify all or nothing, and one look spares reading the rest.
        if self.host.records.spec(Written { execution: self.execution, position })?.believed().is_none() {
            return Ok(None);
        }
        Ok(Some(self.simulation()?.method).filter(|&method| method != Method::None))
    }

    fn simulation(&mut self) -> Result<Rc<Simulation>> {
        let captured = self.captured(None)?;
        if let Some((_, simulation)) = self.simulation.as_ref().filter(|(of, _)| Rc::ptr_eq(of, &captured)) {
            return Ok(simulation.clone());
        }
        let simulation = Rc::new(Simulation::read(self.host, self.execution, &captured)?);
        Ok(self.simulation.insert((captured, simulation)).1.clone())
    }

    /// What the execution writes from a feed. Specifications tell only which captured outputs remain, so they do not
    /// suffice where the order may change, or if the caller `needs_new_records` too.
    pub(crate) fn write(&mut self, feed: &[Fed], needs_new_records: bool) -> Result<Yield> {
        if let Some(method) = self.declared_method()?
            && !((needs_new_records || (method.is_loose() && self.terms.distrust_loose_specs)) && self.can_run())
        {
            let simulated = self.simulate(feed, needs_new_records)?;
            if simulated.doubt.is_none() || !self.can_run() {
                return Ok(simulated);
            }
        }
        let replay = match self.foreseen(feed) {
            Some(outputs) => Replay { outcome: Outcome::Wrote(outputs), lacked: None },
            None => self.monitor()?.replay(&[feed.to_vec()])?.swap_remove(0),
        };
        self.yield_of(feed, replay, needs_new_records)
    }

    /// As [`Self::write`], but by running it whatever its specifications say, and anew if it answers by chance. With
    /// the number of a `repeat`, any other operator is run once more, to see that it does the same.
    pub(crate) fn try_out(&mut self, feed: &[Fed], repeat: Option<u8>) -> Result<Yield> {
        let (is_sampled, monitor) = (self.answers_by_chance(), self.monitor()?);
        if let Some(number) = repeat.filter(|_| !is_sampled) {
            monitor.repeat(feed, number)?;
        }
        let replay = if is_sampled { monitor.sample(feed)? } else { monitor.replay(&[feed.to_vec()])?.swap_remove(0) };
        self.yield_of(feed, replay, false)
    }

    fn yield_of(&mut self, feed: &[Fed], Replay { outcome, lacked }: Replay, needs_new_records: bool) -> Result<Yield> {
        let captured = self.captured(None)?;
        Ok(match outcome {
            Outcome::Wrote(outputs) => {
                let preferred = self.loader.route.iter().filter_map(|&position| captured.output_at(position)).collect();
                Yield { kept: captured.kept(feed, &outputs, &preferred), outputs, doubt: lacked.map(Doubt::NeedsInput) }
            }
            Outcome::Unavailable if captured.is_all(feed) && captured.excerpt_of.is_none() => Yield::of(&captured),
            Outcome::Unavailable => self.simulate(feed, needs_new_records)?,
            Outcome::Failed => Yield { outputs: Rc::default(), kept: Subset::new(), doubt: Some(Doubt::Undecided) },
        })
    }

    /// Whether it was run for this question, and did not go by specifications.
    pub(crate) fn was_replayed(&self) -> bool {
        self.loader.loaded().is_some_and(|replayed| replayed.monitor.has_run()) && self.simulation.is_none()
    }

    /// Works out what is written from parts of a feed from now on, if the operator takes each of its records on its own.
    pub(crate) fn foresee(&mut self, feed: &[Fed], outputs: &[Digest]) -> Result<()> {
        self.per_record = PerRecord::test(self.monitor()?, feed, outputs)?;
        Ok(())
    }

    pub(crate) fn stop_foreseeing(&mut self) {
        self.per_record = None;
    }

    fn foreseen(&self, feed: &[Fed]) -> Option<Rc<[Digest]>> {
        let outputs = self.per_record.as_ref()?.outputs(&self.loader.loaded()?.monitor, feed)?;
        self.host.ledger.assumed(self.execution.dataset, Assumption::PerRecord);
        Some(outputs)
    }

    /// The inputs that have been seen to bear on the target, or that look as if they might.
    pub(crate) fn suspects(&self) -> Vec<Input> {
        let inputs = |replayed: &Replayed| {
            Vec::from_iter(replayed.suspects().iter().map(|at| replayed.monitor.captured.input(at)))
        };
        self.loader.loaded().map(inputs).unwrap_or_default()
    }

    fn simulate(&mut self, feed: &[Fed], needs_new_records: bool) -> Result<Yield> {
        let (simulation, captured, fed) = (self.simulation()?, self.captured(None)?, captured_in(feed));
        let (node, (kept, in_order)) = (self.host.node(self.execution.dataset), simulation.outputs(&fed));
        self.rely_on(simulation.method);
        self.host.ledger.assumed(self.execution.dataset, Assumption::Monotonic);
        let is_monotonic = node.properties.monotonic == Some(true) || node.properties.per_record;
        let may_replace = !is_monotonic && !fed.is_empty() && (simulation.method.is_loose() || node.inputs.len() > 1);
        let doubt =
            if simulation.method == Method::None || fed.len() < feed.len() as u64 || captured.excerpt_of.is_some() {
                Some(Doubt::Undecided)
            } else if needs_new_records && may_replace {
                Some(Doubt::UnknownReplacement)
            } else {
                (!in_order || (kept.len() > 1 && subset_of(feed).is_none())).then_some(Doubt::UnknownOrder)
            };
        Ok(Yield { outputs: captured.outputs_at(&kept).into(), kept, doubt })
    }

    /// Looks for signs that the operator is not monotonic, and tells whether it seems to take each record on its own.
    /// One that goes by specifications is left alone, unless loose ones may hide an outer join.
    pub(crate) fn probe(&mut self) -> Result<bool> {
        let is_join = self.host.node(self.execution.dataset).inputs.len() > 1;
        let position = match self.loader.route.first() {
            Some(&position) => Some(position),
            None => self.captured(None)?.output_positions.first().copied(),
        };
        let output = position.map(|position| Written { execution: self.execution, position });
        let spec = output.filter(|_| self.goes_by_specs()).map(|output| self.host.records.spec(output)).transpose()?;
        let is_declared =
            spec.and_then(|declared| declared.believed()).is_some_and(|spec| !(is_join && spec.method.is_loose()));
        if is_declared || !self.can_run() { Ok(false) } else { self.loader.load(position)?.probe() }
    }

    /// Whether the operator was seen to write other records when its input came in another order.
    pub(crate) fn minds_order(&mut self) -> Result<bool> {
        Ok(self.can_run() && self.declared_method()?.is_none() && probe::minds_order(self.monitor()?)?)
    }
}
