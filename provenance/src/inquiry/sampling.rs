//! Learning about one operator from executions that no single question asked for.

use std::rc::Rc;

use super::{Goal, Inquiry, bag, excess, execution::feed_of};
use crate::{
    Attribution,
    attribution::{RANDOM_TESTS, Test},
    run::{DatasetId, ExecutionId, Outcome, RecordId, Result, Value, Written},
    search::Subset,
};

const SAMPLE: usize = 12;
/// How many outputs lend their causes to the sample, so that even a strict filter has something to show.
const SAMPLED_OUTPUTS: usize = 3;
/// Indexing covers the latest so many executions.
const MOST_EXECUTIONS: usize = 256;

/// The narrowest of the paper's classes that fits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Shape {
    /// Each input alone gives at most one output, whatever else is there.
    OneToOne,
    /// Each input alone gives its outputs, whatever else is there.
    OneToMany,
    /// The inputs fall into groups that give at most one output each.
    ManyToOne,
    /// None of these, or the samples do not settle it.
    #[default]
    Arbitrary,
}

/// Something that sampling can refute.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Property {
    /// The same input gives the same output.
    Deterministic,
    /// More input never takes an output away.
    Monotonic,
    /// It has this shape.
    Shape(Shape),
}

/// A counter-example.
#[derive(Debug)]
pub struct Refutation {
    /// What it refutes.
    pub property: Property,
    /// The input on which it was seen, as the operator read it.
    pub inputs: Vec<RecordId>,
    /// The output that should not have been there, or was missing.
    pub output: Value,
}

/// What sampling showed. True means not refuted, and `None` not tested.
#[derive(Debug, Default)]
pub struct Profile {
    /// More input never takes an output away.
    pub monotonic: Option<bool>,
    /// The same input gives the same output.
    pub deterministic: Option<bool>,
    /// The shape.
    pub shape: Shape,
    /// How many executions were looked at.
    pub samples: u64,
    /// One for each property refuted.
    pub refutations: Vec<Refutation>,
    /// Every planned sample was taken.
    pub complete: bool,
}

/// What indexing an operator achieved.
#[derive(Debug, Default)]
pub struct Indexed {
    /// What to keep for [`Run::attribution`](crate::Run::attribution).
    pub attributions: Vec<(ExecutionId, Attribution)>,
    /// The distinct outputs.
    pub outputs: usize,
    /// Those with a specification or candidates.
    pub attributed: usize,
    /// Every execution was indexed.
    pub complete: bool,
}

/// The state of one operator's profile.
struct Sampler<'a, 'run> {
    inquiry: &'a mut Inquiry<'run>,
    execution: ExecutionId,
    profile: &'a mut Profile,
}

impl Sampler<'_, '_> {
    /// `None` if any of the executions failed.
    fn run(&mut self, subsets: &[Subset], attempt: u8) -> Result<Option<Vec<Rc<[Value]>>>> {
        let feeds: Vec<_> = subsets.iter().map(feed_of).collect();
        let outcomes = self.inquiry.run.execute(self.execution, &feeds, attempt)?.into_iter();
        let outputs: Vec<_> =
            outcomes.filter_map(|o| if let Outcome::Wrote(all) = o { Some(all) } else { None }).collect();
        self.profile.samples += outputs.len() as u64;
        self.profile.complete &= outputs.len() == subsets.len();
        Ok((outputs.len() == subsets.len()).then_some(outputs))
    }

    fn refute(&mut self, property: Property, inputs: &Subset, output: Option<Value>) -> Result<()> {
        let Some(output) = output.filter(|_| !self.refuted(property)) else { return Ok(()) };
        let names = self.inquiry.names(self.execution)?;
        let inputs = inputs.iter().map(|index| names[index as usize]).collect();
        self.profile.refutations.push(Refutation { property, inputs, output });
        Ok(())
    }

    fn refuted(&self, property: Property) -> bool {
        self.profile.refutations.iter().any(|refutation| refutation.property == property)
    }

    /// Checks that the parts of `whole` give no more than it does, and together all that it does.
    fn compare(&mut self, whole: &Subset, of_whole: &[Value], parts: &[Subset]) -> Result<Option<Vec<Rc<[Value]>>>> {
        let Some(of_parts) = self.run(parts, 0)? else { return Ok(None) };
        let counted = bag(of_whole);
        for (part, outputs) in parts.iter().zip(&of_parts) {
            self.refute(Property::Monotonic, part, excess(outputs, &counted))?;
        }
        self.profile.monotonic = Some(!self.refuted(Property::Monotonic));
        let output = difference(of_whole, &of_parts.concat());
        self.refute(Property::Shape(Shape::OneToMany), whole, output)?;
        Ok(Some(of_parts))
    }

    fn sample(&mut self) -> Result<Subset> {
        let table = self.inquiry.table(self.execution)?;
        let mut random = fastrand::Rng::with_seed(table.len().into());
        let mut sample = Subset::new();
        for port in table.ports.iter().filter(|port| !port.indexes.is_empty()) {
            // Neighbours show up operators such as `uniq`, and scattered records the rest.
            let (share, start) = (SAMPLE.div_ceil(2 * table.ports.len()), random.u32(port.indexes.clone()));
            sample.extend((start..port.indexes.end).take(share));
            sample.extend((0..share).map(|_| random.u32(port.indexes.clone())));
        }
        let telling = self.run(std::slice::from_ref(&sample), 0)?.is_none_or(|outputs| !outputs[0].is_empty());
        for index in random.choose_multiple(0..table.outputs.len(), if telling { 0 } else { SAMPLED_OUTPUTS }) {
            let example = Written { execution: self.execution, position: table.output_positions[index] };
            let goal = Goal::Copies(table.outputs[index], 1);
            self.inquiry.advance(example, goal, None, true)?;
            let cause = self.inquiry.search(self.execution, goal).ways.first();
            sample.extend(cause.filter(|cause| cause.len() <= SAMPLE as u64).into_iter().flatten());
        }
        Ok(sample)
    }

    fn profile(&mut self) -> Result<()> {
        let (table, sample) = (self.inquiry.table(self.execution)?, self.sample()?);
        let all: Subset = (0..table.len()).collect();
        let twice = [sample.clone(), all.clone()];
        let (Some(first), Some(second)) = (self.run(&twice, 0)?, self.run(&twice[..1], 1)?) else { return Ok(()) };
        let (of_sample, of_all) = (&first[0], &first[1]);
        self.refute(Property::Deterministic, &sample, difference(of_sample, &second[0]))?;
        self.refute(Property::Deterministic, &all, difference(of_all, &table.outputs).filter(|_| table.whole))?;
        self.profile.deterministic = Some(!self.refuted(Property::Deterministic));
        if self.refuted(Property::Deterministic) {
            return Ok(());
        }

        let singles: Vec<Subset> = sample.iter().map(|index| Subset::from([index])).collect();
        let of_singles = self.compare(&sample, of_sample, &singles)?;
        // Halves of the whole input part the rare duplicates and partners that a small sample misses.
        let mut random = fastrand::Rng::with_seed(0);
        let scattered = [(); 2].map(|()| all.iter().filter(|_| random.bool()).collect::<Subset>());
        let alternate = all.iter().step_by(2).collect();
        for half in [sample.clone(), alternate].into_iter().chain(scattered) {
            self.compare(&all, of_all, &[&all - &half, half])?;
        }
        let Some(of_singles) = of_singles.filter(|_| self.profile.complete) else { return Ok(()) };

        if let Some((single, outputs)) = singles.iter().zip(&of_singles).find(|(_, outputs)| outputs.len() > 1) {
            self.refute(Property::Shape(Shape::OneToOne), single, Some(outputs[1]))?;
        } else if let Some(&surplus) = of_all.get(table.values.len()) {
            self.refute(Property::Shape(Shape::OneToOne), &all, Some(surplus))?;
        }
        let fans_out = self.refuted(Property::Shape(Shape::OneToOne));
        self.profile.shape = match self.refuted(Property::Shape(Shape::OneToMany)) {
            _ if of_sample.is_empty() => Shape::Arbitrary,
            false if fans_out => Shape::OneToMany,
            false => Shape::OneToOne,
            true if !fans_out && self.partitions(&sample, of_sample)? => Shape::ManyToOne,
            true => Shape::Arbitrary,
        };
        Ok(())
    }

    /// Whether the sample divides into groups of one output each. Each record joins the first group that it can.
    fn partitions(&mut self, sample: &Subset, of_sample: &[Value]) -> Result<bool> {
        let (mut rest, mut outputs) = (sample.clone(), Vec::new());
        while !rest.is_empty() {
            let (mut group, mut of_group) = (Subset::new(), None);
            for index in &rest {
                let larger = &group | Subset::from([index]);
                if let Some(wrote) = self.run(std::slice::from_ref(&larger), 0)?.filter(|wrote| wrote[0].len() <= 1) {
                    (group, of_group) = (larger, wrote[0].first().copied());
                }
            }
            if group.is_empty() {
                return Ok(false);
            }
            rest -= group;
            outputs.extend(of_group);
        }
        // A greedy division that fails does not show that every one would, so there is no counter-example to give.
        Ok(difference(of_sample, &outputs).is_none())
    }
}

/// A value of which one list has more copies than the other.
fn difference(left: &[Value], right: &[Value]) -> Option<Value> {
    excess(left, &bag(right)).or_else(|| excess(right, &bag(left)))
}

impl Inquiry<'_> {
    /// Samples an operator's properties, on the largest of its latest executions.
    pub fn profile(&mut self, dataset: DatasetId) -> Result<Profile> {
        let mut profile = Profile { complete: true, ..Profile::default() };
        let mut largest = None;
        for execution in self.run.executions(dataset, 4)? {
            largest = largest.max(Some((self.table(execution)?.len(), execution)));
        }
        let Some((1.., execution)) = largest else { return Ok(profile) };
        let outcome = Sampler { inquiry: self, execution, profile: &mut profile }.profile();
        profile.complete &= self.unless_cut_short(outcome)?.is_some();
        Ok(profile)
    }

    /// Narrows down the causes of all of an operator's outputs.
    pub fn index(&mut self, dataset: DatasetId) -> Result<Indexed> {
        let complete = self.run.execution_count(dataset) <= MOST_EXECUTIONS as u64;
        let mut indexed = Indexed { complete, ..Indexed::default() };
        if !complete {
            self.note(dataset, super::Note::ManyExecutions);
        }
        for execution in self.run.executions(dataset, MOST_EXECUTIONS)? {
            let outcome = self.index_execution(execution, &mut indexed);
            indexed.complete &= self.unless_cut_short(outcome)?.unwrap_or(false);
            self.loaded.remove(&execution);
        }
        Ok(indexed)
    }

    fn index_execution(&mut self, execution: ExecutionId, indexed: &mut Indexed) -> Result<bool> {
        self.run.check()?;
        let table = self.table(execution)?;
        let mut attribution = Attribution::new(table.len(), &table.outputs);
        indexed.outputs += attribution.outputs();
        let simulation = self.simulation(execution)?;
        if simulation.total || table.len() == 0 {
            simulation.weakest.into_iter().for_each(|method| self.crossed(execution.dataset, method));
            indexed.attributed += attribution.outputs();
            return Ok(true);
        }
        let coded = (0..attribution.coded_tests()).map(Test::Coded).collect();
        let mut ran = table.whole && self.run_tests(execution, &mut attribution, coded)?;
        if ran && attribution.joint_outputs() > 0 && !self.is_erratic(execution.dataset) {
            ran = self.run_tests(execution, &mut attribution, (0..RANDOM_TESTS).map(Test::Random).collect())?;
        }
        if ran {
            indexed.attributed += attribution.attributed();
            indexed.attributions.push((execution, attribution));
        } else if !table.whole {
            self.note(execution.dataset, super::Note::Window);
        }
        Ok(ran)
    }

    fn run_tests(&mut self, execution: ExecutionId, attribution: &mut Attribution, tests: Vec<Test>) -> Result<bool> {
        for batch in tests.chunks(self.run.jobs()) {
            let feeds: Vec<_> = batch.iter().map(|&test| feed_of(&attribution.subset(test))).collect();
            for (&test, outcome) in batch.iter().zip(self.execute(execution, &feeds)?) {
                let Outcome::Wrote(outputs) = outcome else { return Ok(false) };
                attribution.record(test, &outputs);
            }
        }
        Ok(true)
    }
}
