//! Cutting from a large execution the few inputs that a question needs, so that it is never loaded whole.
//!
//! - The inputs are first sought by a derived specification or their place, then by scanning for rare terms and following
//!   joins, then in an index, and at last by halving the whole input. Each stage ends in an execution that shows whether
//!   the outputs arise.
//! - An excerpt only grows. It is searched like any small input.
//! - Only a replay of the whole input can show that there is no way outside it: [`Excerpter::meets_without`].

use std::{collections::BTreeMap, rc::Rc};

use bytes::Bytes;
use foldhash::HashSet;

use super::{captured::every, derived};
use crate::{
    attribution::Layout,
    host::{Bulk, Extent, Host, Readiness, Shard},
    limits::{LOADED_FREELY, MOST_COPIES},
    model::{Digest, ExecutionId, Goal, Input, RecordId, Result, Written},
    sets::{Failures, Oracle, Subset, Unit, Verdict, Vocabulary, halve_until, ranges},
};

/// A sample takes so many inputs from each of so many places on a port.
const SAMPLED: u32 = 1024;
const PLACES: u32 = 8;
/// So many inputs from each of those places stay in the excerpt, to show what is unrelated.
const CONTRAST: u32 = 32;
/// The first records of a port may be its header.
const HEADER: u32 = 2;
/// A port this small is taken whole: it may matter without sharing a word.
const SIDE_INPUT: usize = 4096;
/// How many inputs the first scan keeps, and a later one.
const NARROW: usize = 16_384;
const BROAD: usize = 262_144;
/// A join is followed from so many inputs, by the terms that the sample holds no more than so often.
const MOST_JOINED: usize = 2048;
const KEY_SAMPLED: u64 = 4;
/// So many outputs are sought in an index, of which each reads a shard.
const MOST_LOOKED_UP: usize = 16;
/// A survey takes up to so many inputs of a port, and so many outputs, from so many places.
const SURVEYED: u32 = 65_536;
const SURVEYED_OUTPUTS: u32 = 256;
const SURVEYED_PLACES: u32 = 256;
/// One round of halving divides its inputs into so many pieces, and the rounds end at so many inputs.
const PIECES: u64 = 256;
const HALVED: u64 = 4096;
/// An output that needs this many parts of the input may be that of a group.
const SCATTERED_PARTS: usize = 4;
/// An output that needs this many parts of the input, with none to spare, needs about all of it.
const DENSE_PARTS: usize = 64;

/// So many copies of a record, and the one that the run wrote.
#[derive(Clone)]
pub(super) struct Sought {
    pub(super) copies: (Digest, u32),
    pub(super) written: Vec<Written>,
}

/// Inputs and outputs are known here by their index in the whole execution.
pub(super) struct Excerpter<'a> {
    host: Host<'a>,
    execution: ExecutionId,
    bulk: Box<dyn Bulk + 'a>,
    extent: Rc<Extent>,
    inputs: Subset,
    outputs: Subset,
    sample: Vec<Vec<Bytes>>,
    looked_up: HashSet<RecordId>,
    /// The inputs that were seen to give some copies of a record.
    leads: BTreeMap<(Digest, u32), Subset>,
}

impl<'a> Excerpter<'a> {
    pub(super) fn new(host: Host<'a>, execution: ExecutionId, bulk: Box<dyn Bulk + 'a>) -> Result<Self> {
        let (extent, mut inputs, mut sample) = (bulk.extent(), Subset::new(), Vec::new());
        for port in &extent.ports {
            let step = (port.indexes.len() as u32).div_ceil(PLACES).max(SAMPLED);
            for first in port.indexes.clone().step_by(step as usize) {
                let part = bulk.read(first..port.indexes.end.min(first.saturating_add(SAMPLED)))?;
                inputs.insert_range(first..first + CONTRAST.min(part.len() as u32));
                sample.push(part);
            }
        }
        // The first outputs show whether the next operator reads them through a pipe.
        let outputs = every(0..extent.outputs.min(sample.first().map_or(0, |part| CONTRAST.min(part.len() as u32))));
        Ok(Self {
            host,
            execution,
            bulk,
            extent,
            inputs,
            outputs,
            sample,
            looked_up: HashSet::default(),
            leads: BTreeMap::new(),
        })
    }

    fn all(&self) -> Subset {
        every(0..self.extent.inputs())
    }

    /// Tells the host what the execution's outline is to hold.
    pub(super) fn cut(&mut self) -> Result<()> {
        if self.extent.is_in_step() {
            // Each output then has the input in its place, and the one in that place from the end.
            self.inputs |= &self.outputs;
            for range in ranges(&self.inputs) {
                self.inputs.insert_range(self.extent.outputs - range.end..self.extent.outputs - range.start);
            }
            self.outputs.clone_from(&self.inputs);
        }
        self.bulk.excerpt(&ranges(&self.inputs), &ranges(&self.outputs))
    }

    pub(super) fn size(&self) -> u64 {
        self.inputs.len() + self.outputs.len()
    }

    pub(super) fn take_inputs(&mut self, inputs: &[Input]) {
        self.inputs |= self.indexes(inputs);
    }

    /// Takes in inputs and outputs from all over the execution, for a question that is about no one of them.
    pub(super) fn survey(&mut self) {
        let spread = |all: &std::ops::Range<u32>, most: u32| {
            let (step, mut taken) = ((all.len() as u32).div_ceil(SURVEYED_PLACES).max(1), Subset::new());
            for first in all.clone().step_by(step as usize) {
                taken.insert_range(first..all.end.min(first.saturating_add(most.div_ceil(SURVEYED_PLACES))));
            }
            taken
        };
        // Where each input has an output in its place, `cut` makes four records of it.
        let most = (self.extent.most / 4 / self.extent.ports.len().max(1) as u64).min(SURVEYED.into()) as u32;
        self.extent.ports.iter().for_each(|port| self.inputs |= spread(&port.indexes, most));
        self.outputs |= spread(&(0..self.extent.outputs), SURVEYED_OUTPUTS);
    }

    /// Takes in the inputs that are linked to some records.
    pub(super) fn take_reads(&mut self, records: impl IntoIterator<Item = RecordId>) -> Result<()> {
        for record in records {
            if self.looked_up.insert(record) {
                self.take_inputs(&self.bulk.reads_of(record)?);
            }
        }
        Ok(())
    }

    /// Takes in the inputs that share rare words with a text, and those that may matter without sharing any.
    pub(super) fn take_like(&mut self, text: &Bytes) -> Result<()> {
        let vocabulary = Vocabulary::of(std::slice::from_ref(text), &self.sample);
        let mut terms = vocabulary.up_to(KEY_SAMPLED);
        terms.extend(Vec::from_iter(vocabulary.rarest().into_iter().filter(|term| !terms.contains(term))));
        self.inputs |=
            self.holders(&terms, NARROW.min(self.extent.most as usize / 2), &Subset::new())? | self.always_taken();
        Ok(())
    }

    /// Takes in some outputs, and gives their indexes.
    pub(super) fn take_outputs(&mut self, outputs: &[Written]) -> Result<Subset> {
        let mut indexes = Subset::new();
        for &output in outputs.iter().filter(|output| output.execution == self.execution) {
            indexes.extend(self.bulk.output_index(output.position)?);
        }
        self.outputs |= &indexes;
        Ok(indexes)
    }

    /// Tells whether that was all of them.
    pub(super) fn take_copies(&mut self, digest: Digest) -> Result<bool> {
        let copies = self.host.records.some_copies(self.execution.dataset, digest, MOST_COPIES)?;
        self.take_outputs(&copies).map(|_| copies.len() < MOST_COPIES)
    }

    /// Whether the whole input gives some copies of a record without some inputs.
    pub(super) fn meets_without(&self, copies: (Digest, u32), removal: &[Input]) -> Result<Verdict> {
        Ok(if removal.is_empty() {
            Verdict::Yes
        } else {
            self.tally(&(self.all() - self.indexes(removal)), &[copies])?[0]
        })
    }

    fn indexes(&self, inputs: &[Input]) -> Subset {
        inputs.iter().filter_map(|&input| self.extent.index_of(input)).collect()
    }

    pub(super) fn leads(&self) -> impl Iterator<Item = (Goal, impl Iterator<Item = Input>)> {
        self.leads.iter().map(|(&(digest, count), inputs)| {
            (Goal::Copies(digest, count), inputs.iter().map(|index| self.extent.input(index)))
        })
    }

    fn tally(&self, inputs: &Subset, sought: &[(Digest, u32)]) -> Result<Vec<Verdict>> {
        let met = self.host.executor.tally(self.execution, &ranges(inputs), sought)?;
        let verdict =
            |at: usize| met.as_ref().map_or(Verdict::Unknown, |met| if met[at] { Verdict::Yes } else { Verdict::No });
        Ok((0..sought.len()).map(verdict).collect())
    }

    /// Takes in inputs that give each of the `sought` without the `removal`, as far as it finds any.
    pub(super) fn widen(&mut self, mut sought: Vec<Sought>, removal: &[Input]) -> Result<()> {
        let (removal, mut places) = (&self.indexes(removal), Subset::new());
        for Sought { copies: (digest, _), written } in &sought {
            places |= self.take_outputs(written)?;
            // Only the whole execution tells one of so many copies from the others.
            if !self.take_copies(*digest)? && self.extent.is_within(LOADED_FREELY) {
                self.take_all_if_it_fits();
                return Ok(());
            }
        }
        if removal.is_empty() {
            self.try_derived(&mut sought)?;
        }
        if self.extent.is_in_step() && !sought.is_empty() && !places.is_empty() && places.is_disjoint(removal) {
            self.try_inputs(&places, &mut sought)?;
        }
        self.scan(&mut sought, removal)?;
        self.look_up(&mut sought, removal)?;
        if sought.is_empty() || self.host.executor.readiness(self.execution) == Readiness::Unavailable {
            return Ok(());
        }
        if !self.extent.is_within(LOADED_FREELY) {
            let halved = self.halve(&sought, removal)?;
            if halved.len() <= self.extent.most.min(LOADED_FREELY) {
                return self.try_inputs(&halved, &mut sought);
            }
        }
        self.take_all_if_it_fits();
        Ok(())
    }

    /// What a row depends on without being made from it, such as an average that it exceeds, most other rows can give.
    fn try_derived(&mut self, sought: &mut Vec<Sought>) -> Result<()> {
        let written = Vec::from_iter(sought.iter().flat_map(|it| &it.written).copied());
        let Some(inputs) = derived::inputs(self.host, &written)?.filter(|_| !sought.is_empty()) else { return Ok(()) };
        self.take_inputs(&inputs);
        self.try_inputs(&self.indexes(&inputs), sought)?;
        if sought.is_empty() { Ok(()) } else { self.try_inputs(&self.inputs.clone(), sought) }
    }

    pub(super) fn take_all_if_it_fits(&mut self) {
        if self.extent.is_within(u64::MAX) {
            (self.inputs, self.outputs) = (self.all(), every(0..self.extent.outputs));
        }
    }

    /// Keeps some inputs if they give any of the `sought`, which then are sought no more.
    fn try_inputs(&mut self, inputs: &Subset, sought: &mut Vec<Sought>) -> Result<()> {
        let mut verdicts = self.tally(inputs, &Vec::from_iter(sought.iter().map(|it| it.copies)))?.into_iter();
        let met = Vec::from_iter(sought.extract_if(.., |_| verdicts.next() == Some(Verdict::Yes)));
        if !met.is_empty() {
            self.inputs |= inputs;
        }
        // Where there are many, each has a small part of the inputs, which its own words will find.
        if let [only] = &met[..] {
            self.leads.insert(only.copies, inputs.clone());
        }
        Ok(())
    }

    /// The inputs that may matter without sharing a word: headers, and small side inputs.
    fn always_taken(&self) -> Subset {
        let (ports, mut taken) = (&self.extent.ports, Subset::new());
        for port in ports {
            let is_side = ports.len() > 1 && port.indexes.len() <= SIDE_INPUT;
            let end = if is_side { port.indexes.end } else { port.indexes.end.min(port.indexes.start + HEADER) };
            taken.insert_range(port.indexes.start..end);
        }
        taken
    }

    fn scan(&mut self, sought: &mut Vec<Sought>, removal: &Subset) -> Result<()> {
        let (ports, mut found, mut tried) = (self.extent.ports.clone(), self.always_taken(), None);
        for most in [NARROW, BROAD].map(|most| most.min(self.extent.most as usize / 2)) {
            let text = |it: &Sought| Ok(self.host.records.record(it.written[0].record())?.1);
            let texts: Vec<Bytes> = sought.iter().map(text).collect::<Result<_>>()?;
            if texts.is_empty() {
                break;
            }
            let vocabulary = Vocabulary::of(&texts, &self.sample);
            let mut terms = if tried.is_none() { vocabulary.rarest() } else { vocabulary.up_to(u64::MAX) };
            for step in 1..=ports.len() {
                let holders = self.holders(&terms, most, removal)?;
                found |= &holders;
                if tried.replace(found.len()) != Some(found.len()) {
                    self.try_inputs(&(&found - removal), sought)?;
                }
                if sought.is_empty() || step == ports.len() {
                    break;
                }
                terms = self.vocabulary_of(&holders)?.up_to(KEY_SAMPLED);
            }
        }
        Ok(())
    }

    /// Tries the pieces of the input to which `index` has attributed the outputs.
    fn look_up(&mut self, sought: &mut Vec<Sought>, removal: &Subset) -> Result<()> {
        let Some(streams) = self.host.executor.streams() else { return Ok(()) };
        let (layout, mut inputs) =
            (Layout::of(self.extent.inputs(), self.extent.outputs, self.extent.most), Subset::new());
        for Sought { copies: (digest, _), .. } in sought.iter().take(MOST_LOOKED_UP) {
            let attribution = streams.attribution(self.execution, Shard::holding(*digest, layout.shards))?;
            let pieces = attribution.and_then(|it| it.candidates(*digest, layout.pieces())).unwrap_or_default();
            layout.inputs_in(&pieces).into_iter().for_each(|range| _ = inputs.insert_range(range));
        }
        inputs -= removal;
        if (1..=self.extent.most / 2).contains(&inputs.len()) { self.try_inputs(&inputs, sought) } else { Ok(()) }
    }

    /// About `most` inputs that hold any of the terms. A common term gets no more than its share.
    fn holders(&self, terms: &[Bytes], most: usize, removal: &Subset) -> Result<Subset> {
        if terms.is_empty() {
            return Ok(Subset::new());
        }
        let each = most.div_ceil(terms.len()).max(CONTRAST as usize) + removal.len() as usize;
        Ok(self.bulk.find(terms, each)?.into_iter().collect())
    }

    fn vocabulary_of(&self, inputs: &Subset) -> Result<Vocabulary> {
        let mut texts = Vec::new();
        for index in inputs.iter().take(MOST_JOINED) {
            self.host.budget.check()?;
            texts.extend(self.bulk.read(index..index + 1)?);
        }
        Ok(Vocabulary::of(&texts, &self.sample))
    }

    /// Halves over pieces of the input, and then over smaller pieces of what is left, for as long as that gains much.
    fn halve(&self, sought: &[Sought], removal: &Subset) -> Result<Subset> {
        let (mut inputs, sought) = (self.all() - removal, Vec::from_iter(sought.iter().map(|it| it.copies)));
        let (few, mut group) = (HALVED.min(self.extent.most / 4).max(1), None);
        while inputs.len() > few {
            let starts = (0..inputs.len()).step_by(inputs.len().div_ceil(PIECES) as usize);
            let mut bounds = Vec::from_iter(starts.filter_map(|rank| inputs.select(rank as u32)));
            let pieces = Vec::from_iter(0..bounds.len() as Unit);
            bounds.push(self.extent.inputs());
            let mut oracle =
                Pieces { excerpter: self, sought: &sought, inputs: &inputs, bounds, failures: Failures::default() };
            let mut kept = Subset::from_iter(&pieces);
            halve_until(&mut oracle, &mut kept, &pieces, |oracle, kept, needed| {
                let has_all = kept.len() == pieces.len() as u64;
                // Nothing can be dropped from an input that no longer gives the record.
                if has_all && needed.len() >= SCATTERED_PARTS && oracle.test(kept)? != Verdict::Yes {
                    return Ok(true);
                }
                if group.is_none() && needed.len() >= SCATTERED_PARTS {
                    let part = oracle.inputs_in(&Subset::from_iter(needed[0]));
                    group = Some(self.group_around(oracle.inputs_in(kept), part, &sought)?);
                }
                let is_dense = has_all && needed.len() >= DENSE_PARTS;
                Ok(matches!(group, Some(Some(_))) || is_dense || oracle.inputs_in(kept).len() <= few)
            })?;
            if let Some(Some(group)) = group {
                return Ok(group);
            }
            let left = oracle.inputs_in(&kept);
            if left.len() > std::mem::replace(&mut inputs, left.clone()).len() / 2 {
                break;
            }
        }
        Ok(inputs)
    }

    /// An output need not show its key, but the inputs of its group share one. So this finds one input within a `part`
    /// that is needed, and tries those that have a word of it.
    fn group_around(&self, mut inputs: Subset, mut part: Subset, sought: &[(Digest, u32)]) -> Result<Option<Subset>> {
        let suffice = |inputs: &Subset| -> Result<bool> {
            Ok(self.tally(inputs, sought)?.iter().all(|&verdict| verdict == Verdict::Yes))
        };
        let allowed = inputs.clone();
        while let Some(middle) = part.select((part.len() / 2) as u32).filter(|_| part.len() > 1) {
            let back = &part - every(0..middle);
            if suffice(&(&inputs - &back))? {
                inputs -= &back;
                part -= back;
            } else {
                part = back;
            }
        }
        let (vocabulary, mut tried) = (self.vocabulary_of(&part)?, Subset::new());
        for (sampled, most) in [(KEY_SAMPLED, NARROW), (u64::MAX, BROAD)] {
            let holders =
                self.holders(&vocabulary.up_to(sampled), most.min(self.extent.most as usize / 2), &Subset::new())?;
            let group = (holders | self.always_taken()) & &allowed;
            if group != tried && suffice(&group)? {
                return Ok(Some(group));
            }
            tried = group;
        }
        Ok(None)
    }
}

/// Its units are consecutive pieces of some inputs.
struct Pieces<'p, 'a> {
    excerpter: &'p Excerpter<'a>,
    sought: &'p [(Digest, u32)],
    inputs: &'p Subset,
    bounds: Vec<Unit>,
    failures: Failures,
}

impl Pieces<'_, '_> {
    fn inputs_in(&self, pieces: &Subset) -> Subset {
        let mut spanned = Subset::new();
        for piece in pieces.iter().map(|piece| piece as usize) {
            spanned.insert_range(self.bounds[piece]..self.bounds[piece + 1]);
        }
        spanned & self.inputs
    }
}

impl Oracle for Pieces<'_, '_> {
    fn test_each(&mut self, subsets: &[Subset], _: bool) -> Result<Vec<Verdict>> {
        let verdict = |pieces: &Subset| {
            if self.failures.cover(pieces) {
                return Ok(Verdict::No);
            }
            let verdicts = self.excerpter.tally(&self.inputs_in(pieces), self.sought)?;
            let verdict = verdicts.into_iter().find(|&verdict| verdict != Verdict::Yes).unwrap_or(Verdict::Yes);
            (verdict == Verdict::No).then(|| self.failures.record(pieces));
            Ok(verdict)
        };
        subsets.iter().map(verdict).collect()
    }
}
