//! Which parts of a set's records are needed. The paper stops at the record.
//!
//! The records are divided ever more finely, into fields, paragraphs, sentences and words. At each grain the search leaves
//! out what it can, and only what is left is divided further. Every test runs the whole pipeline on the edited records,
//! and what is in hand has always been seen to yield the target.

mod anatomy;
mod edited;
mod exact;

use std::collections::BTreeSet;

use bytes::Bytes;

use self::{
    anatomy::{Anatomy, Part, atoms_in, own_stretches},
    edited::Edited,
    exact::Family,
};
use super::question::{Odds, Set};
use crate::{
    evidence::Doubt,
    limits::TRIES,
    model::{ExecutionId, Result},
    parts::{Grain, Reduction},
    pipeline::{Pipeline, Target},
    sets::{Oracle, Sampling, Subset, Unit, Verdict, until_it_recurs},
};

pub(super) struct Reducer<'r, 'a> {
    pub(super) pipeline: &'r mut Pipeline<'a>,
    pub(super) target: Target,
    /// The executions on the set's path.
    pub(super) scope: &'r BTreeSet<ExecutionId>,
    /// The chance of a wrong answer that sampling may leave, for the records and their parts together.
    pub(super) risk: f64,
}

impl Reducer<'_, '_> {
    /// Gives a set its `reductions`, as far as the budget goes.
    pub(super) fn reduce(self, set: &mut Set, finest: Grain) -> Result<()> {
        let (Self { pipeline, target, scope, risk }, Set { records, filler, reductions, odds, .. }) = (self, set);
        let host = pipeline.host;
        let (Some(editor), Some(example)) = (host.records.editor(), target.example) else { return Ok(()) };
        let sampled = scope.iter().rfind(|&&execution| pipeline.explainer(execution).answers_by_chance());
        let anatomy = Anatomy::of(editor, records.iter().copied().filter(|record| !filler.contains(record)))?;
        let edited = Edited {
            pipeline,
            target,
            scope,
            editor,
            records,
            anatomy: &anatomy,
            parts: anatomy.records().map(|(_, atoms)| atoms).collect(),
            fixed: anatomy.pinned.clone(),
            marks_gaps: true,
            misses: Vec::new(),
            has_decided: false,
        };
        let (text, grains) = (host.records.record(example.record())?.1, anatomy.grains(finest));
        let mut descent = Descent { edited, text, grains, is_divided: false, proven: Subset::new() };
        let descended = match sampled {
            Some(_) => descent.by_sampling(odds.get_or_insert_default(), risk),
            None => descent.exactly(),
        };
        if let Some(sampled) = sampled.filter(|_| descended.is_ok() && odds.is_some_and(|odds| odds.risk > risk)) {
            host.ledger.doubt(sampled.dataset, Doubt::Unsure);
        }
        let is_refused = host.ledger.within_budget(descended)? == Some(false);

        let Descent { edited, proven, .. } = descent;
        let kept = edited.atoms(&edited.all());
        let unproven = &kept - &anatomy.pinned - &proven;
        if is_refused || !(edited.has_decided || (unproven.is_empty() && !anatomy.is_partial)) {
            host.ledger.doubt(None, Doubt::Unreduced);
            return Ok(());
        } else if !unproven.is_empty() || anatomy.is_partial {
            host.ledger.doubt(None, Doubt::UnprovenParts);
        }
        for (record, own) in anatomy.records() {
            let marked = |atoms, is_proven| own_stretches(atoms, &own).into_iter().map(move |part| (part, is_proven));
            let mut parts = Vec::from_iter(marked(&proven, true).chain(marked(&unproven, false)));
            parts.sort_by_key(|(part, _)| part.start);
            reductions.insert(record, Reduction { edit: edited.edit_of(&kept, &own), parts });
        }
        Ok(())
    }
}

/// The way from whole records down to their finest parts.
struct Descent<'e, 'a> {
    edited: Edited<'e, 'a>,
    /// The target's.
    text: Bytes,
    /// Those that are still to come.
    grains: BTreeSet<Grain>,
    is_divided: bool,
    /// The atoms that were shown to be needed.
    proven: Subset,
}

impl Descent<'_, '_> {
    /// Divides the parts at the next grain, and gives the families that have yet to be tested. `None` after the last.
    fn divide(&mut self) -> Result<Option<Vec<Family>>> {
        let Some(grain) = self.grains.pop_first() else { return Ok(None) };
        let (anatomy, mut parts, mut families) = (self.edited.anatomy, Vec::<Part>::new(), Vec::new());
        for parent in &self.edited.parts {
            let children = anatomy.split(parent, grain);
            // A record may be needed although nothing in it is. An only child of any other part is known to be.
            if children.len() > usize::from(self.is_divided) {
                let units = parts.len() as Unit..(parts.len() + children.len()) as Unit;
                families.push(Family { units, hints: anatomy.hints(&children, &self.text)? });
            }
            parts.extend(children);
        }
        (self.edited.parts, self.is_divided) = (parts, true);
        Ok(Some(families))
    }

    /// These two tell whether the records yield the target when every operator is run on them, unedited.
    fn exactly(&mut self) -> Result<bool> {
        if self.edited.test(&self.edited.all())? != Verdict::Yes {
            return Ok(false);
        }
        let mut has_columns = true;
        while let Some(families) = self.divide()? {
            let (mut set, edited) = (self.edited.all(), &mut self.edited);
            let columns = if std::mem::take(&mut has_columns) { exact::drop_columns(edited, &mut set) } else { Ok(()) };
            let thinned = columns.and_then(|()| exact::thin(edited, &mut set, &families));
            if let Ok(dense) = &thinned {
                edited.fixed = edited.atoms(dense);
                set -= dense;
            }
            edited.keep(&set);
            thinned?;
        }
        self.proven = exact::prove(&mut self.edited)?;
        self.proven |= exact::needed_pins(&mut self.edited)?;
        exact::repeat_misses(&mut self.edited, &self.text)?;
        exact::confirm(&mut self.edited).map(|()| true)
    }

    fn by_sampling(&mut self, odds: &mut Odds, risk: f64) -> Result<bool> {
        if odds.reproduced.times == 0 {
            let all = self.edited.all();
            odds.reproduced = until_it_recurs(&mut self.edited, &all, TRIES, |_| false)?;
        }
        let (risk, mut is_sure) = (risk / 2.0 / self.grains.len() as f64, true);
        while let Some(families) = self.divide()?.filter(|_| odds.reproduced.times > 0) {
            // Each family's likeliest part comes before the second of any.
            let mut ranked = Vec::from_iter(families.iter().flat_map(|family| family.in_order().enumerate()));
            ranked.sort_unstable();
            let order = Vec::from_iter(ranked.into_iter().map(|(_, unit)| unit));
            if order.is_empty() {
                continue;
            }
            let settled = self.edited.all() - Subset::from_iter(&order);
            let is_hinted = families.iter().any(|family| family.hints.cover > 0);
            let mut sampling = Sampling::new(order, is_hinted, odds.reproduced);
            sampling.search(&mut Beside(&mut self.edited, &settled), risk)?;
            let found = sampling.result();
            if odds.whole_input.of == 0 {
                odds.whole_input = sampling.whole();
            }
            if found.reproduced.times == 0 {
                return Ok(true);
            }
            is_sure &= found.risk <= risk;
            (odds.risk, odds.reproduced) = (odds.risk + found.risk, found.reproduced);
            self.edited.keep(&(found.set | settled));
        }
        if is_sure {
            self.proven = atoms_in(&self.edited.parts) - &self.edited.anatomy.pinned;
        }
        Ok(odds.reproduced.times > 0)
    }
}

/// An oracle that adds some units to every subset.
struct Beside<'b, O>(&'b mut O, &'b Subset);

impl<O: Oracle> Oracle for Beside<'_, O> {
    fn test_each(&mut self, subsets: &[Subset], exact: bool) -> Result<Vec<Verdict>> {
        self.0.test_each(&Vec::from_iter(subsets.iter().map(|subset| subset | self.1)), exact)
    }
}
