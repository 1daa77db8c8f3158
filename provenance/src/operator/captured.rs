//! What the capture of one execution shows by itself, with no replay.

use std::{
    cell::OnceCell,
    ops::{Deref, Range},
    rc::Rc,
};

use foldhash::HashMap;

use crate::{
    evidence::Doubt,
    host::Outline,
    model::{Digest, Fed, Input, Port, bag, difference},
    sets::{Subset, Unit},
};

pub(crate) fn feed_of(subset: &Subset) -> Vec<Fed> {
    subset.iter().map(Fed::Captured).collect()
}

/// The feed as a subset, if it holds only captured inputs, in their captured order.
pub(crate) fn subset_of(feed: &[Fed]) -> Option<Subset> {
    let mut subset = Subset::new();
    let in_order = feed.iter().all(|fed| matches!(*fed, Fed::Captured(index) if subset.try_push(index).is_ok()));
    in_order.then_some(subset)
}

/// The captured inputs of a feed, in whatever order it has them.
pub(crate) fn captured_in(feed: &[Fed]) -> Subset {
    feed.iter().filter_map(|fed| if let Fed::Captured(index) = fed { Some(*index) } else { None }).collect()
}

/// Where the copies of each record are in a list.
struct Places {
    /// The first copy, and how many there are.
    first: HashMap<Digest, (u32, u32)>,
    next: Vec<u32>,
}

impl Places {
    fn new(digests: &[Digest]) -> Self {
        let mut places = Self { first: HashMap::default(), next: vec![0; digests.len()] };
        for (index, &digest) in digests.iter().enumerate().rev() {
            let (first, count) = places.first.entry(digest).or_default();
            (places.next[index], *first, *count) = (*first, index as u32, *count + 1);
        }
        places
    }

    fn count(&self, digest: Digest) -> usize {
        self.first.get(&digest).map_or(0, |&(_, count)| count as usize)
    }

    fn of(&self, digest: Digest) -> impl Iterator<Item = u32> {
        let (first, count) = self.first.get(&digest).copied().unwrap_or_default();
        std::iter::successors(Some(first), |&index| self.next.get(index as usize).copied()).take(count as usize)
    }
}

pub(crate) struct Captured {
    outline: Rc<Outline>,
    input_places: OnceCell<Places>,
    output_places: OnceCell<Places>,
    counterparts: OnceCell<Vec<Option<Unit>>>,
}

impl Deref for Captured {
    type Target = Outline;

    fn deref(&self) -> &Outline {
        &self.outline
    }
}

impl Captured {
    pub(super) fn new(outline: Rc<Outline>) -> Self {
        Self { outline, input_places: OnceCell::new(), output_places: OnceCell::new(), counterparts: OnceCell::new() }
    }

    pub(crate) fn len(&self) -> u32 {
        self.inputs.len() as u32
    }

    pub(crate) fn all(&self) -> Subset {
        every(0..self.len())
    }

    /// Why a search of these inputs is no search of the execution, if it is not.
    pub(crate) fn shortfall(&self) -> Option<Doubt> {
        self.clipped.then(|| if self.excerpt_of.is_some() { Doubt::Excerpt } else { Doubt::Window })
    }

    /// Whether the execution succeeded, and nothing that it read or wrote is missing from the store.
    pub(crate) fn is_all_kept(&self) -> bool {
        self.excerpt_of.as_ref().map_or(self.whole, |extent| extent.whole)
    }

    /// Whether each output has an input in its own place.
    pub(super) fn is_in_step(&self) -> bool {
        self.inputs.len() == self.outputs.len() && self.excerpt_of.as_ref().is_none_or(|extent| extent.is_in_step())
    }

    pub(super) fn is_reversed(&self) -> bool {
        self.is_in_step() && *self.inputs != *self.outputs && self.inputs.iter().rev().eq(&*self.outputs)
    }

    pub(crate) fn port_of(&self, index: Unit) -> &Port {
        &self.ports[self.ports.partition_point(|port| port.indexes.end <= index)]
    }

    pub(crate) fn input(&self, index: Unit) -> Input {
        Input { dataset: self.port_of(index).dataset, position: self.positions[index as usize] }
    }

    pub(crate) fn index_of(&self, input: Input) -> Option<Unit> {
        let indexes = &self.ports.iter().find(|port| port.dataset == input.dataset)?.indexes;
        let offset = self.positions[indexes.start as usize..indexes.end as usize].binary_search(&input.position);
        Some(indexes.start + offset.ok()? as u32)
    }

    pub(crate) fn output_at(&self, position: u64) -> Option<u32> {
        self.output_positions.binary_search(&position).ok().map(|index| index as u32)
    }

    pub(crate) fn outputs_at(&self, indexes: &Subset) -> Vec<Digest> {
        indexes.iter().map(|index| self.outputs[index as usize]).collect()
    }

    /// The outputs other than those `kept`.
    pub(crate) fn lost(&self, kept: &Subset) -> Subset {
        every(0..self.outputs.len() as u32) - kept
    }

    pub(crate) fn is_all(&self, feed: &[Fed]) -> bool {
        feed.len() == self.inputs.len() && subset_of(feed).is_some()
    }

    fn input_places(&self) -> &Places {
        self.input_places.get_or_init(|| Places::new(&self.inputs))
    }

    fn output_places(&self) -> &Places {
        self.output_places.get_or_init(|| Places::new(&self.outputs))
    }

    /// The inputs on a port that are copies of one record.
    pub(crate) fn copies_read(&self, port: &Port, digest: Digest) -> impl Iterator<Item = Unit> {
        self.input_places().of(digest).filter(|index| port.indexes.contains(index))
    }

    /// An input and those equal to it on its port.
    pub(crate) fn twins(&self, index: Unit) -> impl Iterator<Item = Unit> {
        self.copies_read(self.port_of(index), self.inputs[index as usize])
    }

    /// The outputs that are copies of one record.
    pub(crate) fn copies_written(&self, digest: Digest) -> impl Iterator<Item = u32> {
        self.output_places().of(digest)
    }

    pub(crate) fn count_written(&self, digest: Digest) -> usize {
        self.output_places().count(digest)
    }

    /// Whether a replay wrote something that the run did not.
    pub(crate) fn is_exceeded_by(&self, outputs: &[Digest]) -> bool {
        bag(outputs).into_iter().any(|(digest, count)| count > self.count_written(digest))
    }

    /// The input that an output seems to come from by its place alone. It is a guess for a replay to confirm.
    pub(crate) fn counterpart(&self, output: u32) -> Option<Unit> {
        self.counterparts.get_or_init(|| self.align())[output as usize]
    }

    fn align(&self) -> Vec<Option<Unit>> {
        let (inputs, outputs) = (&self.inputs[..], &self.outputs[..]);
        if self.is_reversed() {
            return (0..self.len()).rev().map(Some).collect();
        }
        if self.is_in_step() && self.excerpt_of.is_none() {
            let mut mapped = HashMap::default();
            let mut is_mapped = |(input, output)| *mapped.entry(input).or_insert(output) == output;
            if inputs == outputs
                || (difference(inputs, outputs).is_some() && inputs.iter().zip(outputs).all(&mut is_mapped))
            {
                return (0..self.len()).map(Some).collect();
            }
        }
        // A filter or a sort passes on all the copies of a record, in their order.
        let in_place = |output| Some(output).filter(|_| self.excerpt_of.is_some() && self.is_in_step());
        let mut counterparts = Vec::from_iter((0..outputs.len() as Unit).map(in_place));
        for (&digest, &(_, count)) in &self.output_places().first {
            if self.input_places().count(digest) == count as usize {
                let pairs = self.copies_written(digest).zip(self.input_places().of(digest));
                pairs.for_each(|(output, input)| counterparts[output as usize] = Some(input));
            }
        }
        counterparts
    }

    /// Which captured outputs a replay wrote again. Where it wrote only some of a record's copies, those count first
    /// whose counterpart was fed, then the `preferred`, then those where the two lists have not yet parted.
    pub(super) fn kept(&self, feed: &[Fed], outputs: &[Digest], preferred: &Subset) -> Subset {
        let before = &self.outputs[..];
        let same_start = before.iter().zip(outputs).take_while(|(left, right)| left == right).count();
        let ends = before[same_start..].iter().rev().zip(outputs[same_start..].iter().rev());
        let parted = same_start..before.len() - ends.take_while(|(left, right)| left == right).count();
        let (fed, mut kept) = (OnceCell::new(), Vec::new());
        for (digest, count) in bag(outputs) {
            let mut copies: Vec<u32> = self.copies_written(digest).collect();
            if count < copies.len() {
                let fed: &Subset = fed.get_or_init(|| captured_in(feed));
                let is_unfed = |copy| self.counterpart(copy).is_some_and(|input| !fed.contains(input));
                copies.sort_by_cached_key(|&copy| {
                    (is_unfed(copy), !preferred.contains(copy), parted.contains(&(copy as usize)))
                });
            }
            kept.extend(copies.into_iter().take(count));
        }
        kept.sort_unstable();
        let kept: Subset = kept.into_iter().collect();
        if kept.len() < outputs.len() as u64 || self.outputs_at(&kept) == outputs {
            return kept;
        }
        // The order that was written says more than a counterpart does, which is only a guess.
        let mut later = (0..).zip(before);
        let in_order = outputs.iter().map(|output| later.find(|(_, other)| *other == output).map(|(index, _)| index));
        in_order.collect::<Option<_>>().unwrap_or(kept)
    }
}

pub(crate) fn every(units: Range<Unit>) -> Subset {
    let mut subset = Subset::new();
    subset.insert_range(units);
    subset
}
