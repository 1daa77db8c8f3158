//! Sampling an operator's properties, as the paper defines them. Sampling can only refute.

use std::rc::Rc;

use crate::{
    evidence::{Claim, Doubt},
    host::{Attempt, Host},
    limits::LOADED_FREELY,
    model::{DatasetId, Digest, ExecutionId, Goal, Outcome, RecordId, Result, Written, difference, excess},
    operator::{Explainer, Terms, Trail, Want, feed_of, replay},
    sets::Subset,
};

const SAMPLE: usize = 12;
/// How many outputs lend their causes to the sample, so that even a strict filter has something to show.
const SAMPLED_OUTPUTS: usize = 3;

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
    /// The input on which it was seen.
    pub inputs: Vec<RecordId>,
    /// The output that should not have been there, or was missing.
    pub output: Digest,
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

/// Samples an operator on the largest of its latest executions.
pub fn profile(host: Host, dataset: DatasetId) -> Result<(Profile, Claim)> {
    let (mut profile, mut largest) = (Profile { complete: true, ..Profile::default() }, None);
    for execution in host.records.executions(dataset, 4)? {
        let extent = host.records.bulk(execution)?.map(|bulk| bulk.extent()).filter(|it| !it.is_within(LOADED_FREELY));
        let inputs = match &extent {
            Some(extent) => extent.inputs() as usize,
            None => host.records.outline(execution, None)?.inputs.len(),
        };
        largest = largest.max(Some((inputs, execution, extent.is_some())));
    }
    if let Some((1.., execution, excerpts)) = largest {
        let explainer = Explainer::new(host, execution, Terms { excerpts, ..Terms::default() }, Rc::default());
        let outcome = Sampler { host, execution, explainer, profile: &mut profile }.profile();
        profile.complete &= host.ledger.within_budget(outcome)?.is_some();
    }
    let claim = if profile.complete { Claim::Samples } else { Claim::Partial };
    Ok((profile, claim))
}

/// The state of one operator's profile.
struct Sampler<'p, 'a> {
    host: Host<'a>,
    explainer: Explainer<'a>,
    execution: ExecutionId,
    profile: &'p mut Profile,
}

impl Sampler<'_, '_> {
    /// `None` if any of the executions failed.
    fn run(&mut self, subsets: &[Subset], attempt: Attempt) -> Result<Option<Vec<Rc<[Digest]>>>> {
        let feeds: Vec<_> = subsets.iter().map(feed_of).collect();
        let replays = replay(self.host, self.execution, &*self.explainer.captured(None)?, &feeds, attempt)?;
        let outcomes = replays.into_iter().map(|replay| replay.outcome);
        let outputs: Vec<_> =
            outcomes.filter_map(|o| if let Outcome::Wrote(all) = o { Some(all) } else { None }).collect();
        self.profile.samples += outputs.len() as u64;
        self.profile.complete &= outputs.len() == subsets.len();
        Ok((outputs.len() == subsets.len()).then_some(outputs))
    }

    fn refute(&mut self, property: Property, inputs: &Subset, output: Option<Digest>) -> Result<()> {
        let Some(output) = output.filter(|_| !self.refuted(property)) else { return Ok(()) };
        let captured = self.explainer.captured(None)?;
        let links =
            inputs.iter().filter_map(|index| self.host.records.link(self.execution, captured.input(index)).transpose());
        let inputs = links.map(|link| Ok(link?.written)).collect::<Result<_>>()?;
        self.profile.refutations.push(Refutation { property, inputs, output });
        Ok(())
    }

    fn refuted(&self, property: Property) -> bool {
        self.profile.refutations.iter().any(|refutation| refutation.property == property)
    }

    /// Checks that the parts of `whole` give no more than it does, and together all that it does.
    fn compare(&mut self, whole: &Subset, of_whole: &[Digest], parts: &[Subset]) -> Result<Option<Vec<Rc<[Digest]>>>> {
        let Some(of_parts) = self.run(parts, Attempt::First)? else { return Ok(None) };
        for (part, outputs) in parts.iter().zip(&of_parts) {
            self.refute(Property::Monotonic, part, excess(outputs, of_whole))?;
        }
        self.profile.monotonic = Some(!self.refuted(Property::Monotonic));
        let output = difference(of_whole, &of_parts.concat());
        self.refute(Property::Shape(Shape::OneToMany), whole, output)?;
        Ok(Some(of_parts))
    }

    fn sample(&mut self) -> Result<Subset> {
        self.explainer.survey()?;
        let captured = self.explainer.captured(None)?;
        let mut random = fastrand::Rng::with_seed(captured.len().into());
        let mut sample = Subset::new();
        for port in captured.ports.iter().filter(|port| !port.indexes.is_empty()) {
            // Neighbours show up operators such as `uniq`, and scattered records the rest.
            let (share, start) = (SAMPLE.div_ceil(2 * captured.ports.len()), random.u32(port.indexes.clone()));
            sample.extend((start..port.indexes.end).take(share));
            sample.extend((0..share).map(|_| random.u32(port.indexes.clone())));
        }
        let telling =
            self.run(std::slice::from_ref(&sample), Attempt::First)?.is_none_or(|outputs| !outputs[0].is_empty());
        // An excerpt would seldom hold two inputs of one group by chance.
        let lenders = if telling && captured.excerpt_of.is_none() { 0 } else { SAMPLED_OUTPUTS };
        let mut inputs = Vec::from_iter(sample.iter().map(|index| captured.input(index)));
        for index in random.choose_multiple(0..captured.outputs.len(), lenders) {
            let example = Written { execution: self.execution, position: captured.output_positions[index] };
            let want = Want {
                goal: Goal::Copies(captured.outputs[index], 1),
                copies: vec![example],
                rough: false,
                impatient: true,
            };
            let steps = self.explainer.replayed_steps(&[want], None)?;
            let causes = steps.iter().filter(|step| step.trail == Trail::Exact && step.inputs.len() <= SAMPLE);
            inputs.extend(causes.flat_map(|step| &step.inputs).map(|&(input, _)| input));
        }
        let grown = self.explainer.captured(None)?;
        Ok(inputs.into_iter().filter_map(|input| grown.index_of(input)).collect())
    }

    fn profile(&mut self) -> Result<()> {
        let (sample, captured) = (self.sample()?, self.explainer.captured(None)?);
        if let Some(extent) = &captured.excerpt_of {
            let doubt = Doubt::Sampled { taken: captured.len(), of: extent.inputs() };
            self.host.ledger.doubt(self.execution.dataset, doubt);
        }
        let all = captured.all();
        let twice = [sample.clone(), all.clone()];
        let (Some(first), Some(second)) = (self.run(&twice, Attempt::First)?, self.run(&twice[..1], Attempt::Second)?)
        else {
            return Ok(());
        };
        let (of_sample, of_all) = (&first[0], &first[1]);
        self.refute(Property::Deterministic, &sample, difference(of_sample, &second[0]))?;
        self.refute(Property::Deterministic, &all, difference(of_all, &captured.outputs).filter(|_| captured.whole))?;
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
        } else if let Some(&surplus) = of_all.get(captured.inputs.len()) {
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
    fn partitions(&mut self, sample: &Subset, of_sample: &[Digest]) -> Result<bool> {
        let (mut rest, mut outputs) = (sample.clone(), Vec::new());
        while !rest.is_empty() {
            let (mut group, mut of_group) = (Subset::new(), None);
            for index in &rest {
                let larger = &group | Subset::from([index]);
                if let Some(wrote) =
                    self.run(std::slice::from_ref(&larger), Attempt::First)?.filter(|wrote| wrote[0].len() <= 1)
                {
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
