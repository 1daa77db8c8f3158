//! The pipeline as an oracle over the parts of a set's records.

use std::collections::BTreeSet;

use super::anatomy::{Anatomy, Part, atoms_in, own_stretches};
use crate::{
    model::{ExecutionId, RecordId, Result},
    parts::{Edit, Editor},
    pipeline::{Pipeline, Setup, Target, Trial},
    sets::{Oracle, Subset, Unit, Verdict},
};

pub(super) struct Edited<'e, 'a> {
    pub(super) pipeline: &'e mut Pipeline<'a>,
    pub(super) target: Target,
    pub(super) scope: &'e BTreeSet<ExecutionId>,
    pub(super) editor: &'a dyn Editor,
    pub(super) records: &'e [RecordId],
    pub(super) anatomy: &'e Anatomy,
    /// The units of a subset.
    pub(super) parts: Vec<Part>,
    /// The atoms that are in every subset.
    pub(super) fixed: Subset,
    pub(super) marks_gaps: bool,
    /// The atoms of each test that did not yield.
    pub(super) misses: Vec<Subset>,
    /// Some edited record has been run to the end.
    pub(super) has_decided: bool,
}

impl Edited<'_, '_> {
    pub(super) fn all(&self) -> Subset {
        (0..self.parts.len() as Unit).collect()
    }

    pub(super) fn atoms(&self, subset: &Subset) -> Subset {
        atoms_in(subset.iter().map(|unit| &self.parts[unit as usize])) | &self.fixed
    }

    /// Drops for good the parts that are not in a set.
    pub(super) fn keep(&mut self, set: &Subset) {
        self.parts = set.iter().map(|unit| self.parts[unit as usize].clone()).collect();
    }

    pub(super) fn edit_of(&self, atoms: &Subset, record: &Part) -> Edit {
        Edit { kept: own_stretches(atoms, record), marks_gaps: self.marks_gaps }
    }

    /// Runs the pipeline on just some atoms. With the number of a `repeat`, each replay is made once more.
    pub(super) fn run(&mut self, atoms: &Subset, repeat: Option<u8>) -> Result<Verdict> {
        let mut edits = Vec::new();
        for (record, own) in self.anatomy.records() {
            if atoms.range_cardinality(own.clone()) < own.len() as u64 {
                edits.push((record, self.editor.edit(record, self.edit_of(atoms, &own))?));
            }
        }
        let setup = Setup { scope: self.scope, edits: &edits, repeat };
        let verdict = Trial { pipeline: self.pipeline, target: self.target, setup }.run(self.records)?.verdict;
        self.has_decided |= verdict != Verdict::Unknown && !edits.is_empty();
        self.misses.extend((verdict == Verdict::No).then(|| atoms.clone()));
        Ok(verdict)
    }
}

impl Oracle for Edited<'_, '_> {
    fn test_each(&mut self, subsets: &[Subset], _: bool) -> Result<Vec<Verdict>> {
        self.pipeline.host.each_verdict(subsets, |subset| self.run(&self.atoms(subset), None))
    }

    fn batch(&self) -> usize {
        self.pipeline.host.budget.batch()
    }
}
