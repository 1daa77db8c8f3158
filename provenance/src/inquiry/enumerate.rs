//! Finding further MISets of the pipeline, as many as are asked for.
//!
//! Each operator is enumerated on its own and the results are composed, so m alternatives that each join two records
//! cost about m executions, where the pipeline as one operator would need 2^m to prove that there are no more.

use std::collections::BTreeSet;

use super::{
    Goal, Inquiry, Note,
    compose::{Composition, Demand},
    forward::Root,
    replayed::Advance,
    whole::Pipeline,
    why::Found,
};
use crate::{
    dualize::Dualizer,
    family::Family,
    run::{RecordId, Result, Stop},
    search::{Oracle, Verdict, exhaust},
};

/// After this many composed sets have held up when run, the rest of a finished composition is taken as it stands.
const CONFIRMED_BEFORE_TRUST: usize = 200;
/// With no more source records than this, an operator that is not monotonic is met by trying every subset.
pub(super) const EXHAUSTIBLE: usize = 10;

/// How an enumeration ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    /// There are no more sets, or no more are wanted.
    Complete,
    Incomplete,
    /// Composing the operators will not do: the pipeline must be searched as one.
    Irregular,
}

impl Inquiry<'_> {
    /// Adds sets to `found` until it has enough or there are no more, and tells whether either was reached.
    pub(super) fn enumerate(&mut self, root: Root, found: &mut Found) -> Result<bool> {
        let end = match root.goal {
            Goal::Copies(value, count) if !self.any_erratic() && !self.verifies_exhaustively(root)? => {
                self.enumerate_composed(root, (root.dataset, value, count), found)?
            }
            _ => End::Irregular,
        };
        match end {
            End::Irregular => self.enumerate_whole(root, found),
            end => Ok(end == End::Complete),
        }
    }

    /// Verifying infers nothing, and with so few sources it need not assume monotonicity either.
    pub(super) fn verifies_exhaustively(&mut self, root: Root) -> Result<bool> {
        Ok(self.verify && self.sources(root)?.records.len() <= EXHAUSTIBLE)
    }

    fn enumerate_composed(&mut self, root: Root, demand: Demand, found: &mut Found) -> Result<End> {
        let mut tried = BTreeSet::new();
        let (mut turn, mut spent_confirming) = (0, 0);
        loop {
            let mut pass = Composition::new(found.max_size);
            let family = self.compose(&mut pass, demand)?;
            let finished = pass.open.is_empty();
            let exact = finished && !pass.hidden && !family.cut;
            for candidate in family.sets() {
                if found.has_enough() || (finished && found.covers(&pass.reachable)) {
                    return Ok(if found.has_enough() || !pass.hidden { End::Complete } else { End::Incomplete });
                }
                if found.knows(candidate) || tried.contains(candidate) {
                    continue;
                }
                let proven = found.sets.len() >= CONFIRMED_BEFORE_TRUST;
                if proven && exact && !self.reordered {
                    self.accept(root, found, candidate.clone(), true, None)?;
                    continue;
                }
                if proven
                    && found.wants_all()
                    && ((!finished && spent_confirming > 0) || (finished && found.union_only))
                {
                    // Executions are better spent on finishing the composition, which needs no confirming.
                    break;
                }
                tried.insert(candidate.clone());
                let before = self.run.spent();
                match self.confirm(root, candidate)? {
                    Some((set, minimal)) if !self.any_erratic() => self.accept(root, found, set, minimal, None)?,
                    _ => return Ok(End::Irregular),
                }
                spent_confirming += self.run.spent() - before;
            }
            if found.has_enough() {
                return Ok(End::Complete);
            }
            if finished {
                return self.conclude(root, demand, &pass, &family, found);
            }
            // An operator's large MISets may compose to small ones, so only the whole pipeline's can be pruned by size.
            if found.max_size.is_some_and(|size| pass.largest_way > 2 * size + 1) {
                return Ok(End::Irregular);
            }
            self.advance_some(&pass, &mut turn, if found.wants_all() { 1 + found.sets.len() / 8 } else { 1 })?;
            if self.any_erratic() {
                return Ok(End::Irregular);
            }
        }
    }

    /// Gives the open searches turns until they have found `ways` ways between them, or are all over.
    fn advance_some(&mut self, pass: &Composition, turn: &mut usize, ways: usize) -> Result<()> {
        let mut open: Vec<_> =
            pass.open.iter().map(|(&(execution, goal), &example)| (execution, goal, example)).collect();
        // A search with no way yet holds up a set that is otherwise ready.
        let unstarted: Vec<_> =
            open.iter().copied().filter(|&(at, goal, _)| self.search(at, goal).ways.is_empty()).collect();
        let mut wanted = ways;
        if !unstarted.is_empty() {
            (wanted, open) = (ways.min(unstarted.len()), unstarted);
        }
        while wanted > 0 && !open.is_empty() && !self.any_erratic() {
            *turn += 1;
            let at = *turn % open.len();
            let (execution, goal, example) = open[at];
            let first = self.search(execution, goal).ways.is_empty();
            match self.advance(example, goal, None, false)? {
                Advance::Found => wanted -= 1,
                Advance::Absent if first => self.note(execution.dataset, Note::NotReproducible),
                Advance::Absent | Advance::Unknown => {}
            }
            if first || self.search(execution, goal).dualizer.next().is_none() {
                open.swap_remove(at);
            }
        }
        Ok(())
    }

    /// Judges a composition to which no operator has more to add.
    fn conclude(
        &mut self,
        root: Root,
        demand: Demand,
        pass: &Composition,
        family: &Family<RecordId>,
        found: &mut Found,
    ) -> Result<End> {
        if family.cut {
            if found.union_only && !pass.hidden && self.witness_each(root, demand, &pass.reachable, found)? {
                return Ok(End::Complete);
            }
            self.note(root.dataset, Note::ManySets);
            return Ok(End::Incomplete);
        }
        if self.searches.values().any(|search| search.dualizer.overflowed()) {
            self.note(root.dataset, Note::ManySets);
        }
        if pass.hidden || found.unproven {
            return Ok(End::Incomplete);
        }
        let agrees =
            found.admitted().count() == family.sets().len() && family.sets().iter().all(|set| found.knows(set));
        Ok(if agrees && !self.reordered { End::Complete } else { End::Irregular })
    }

    /// Looks for a MISet through each record of the upper bound for the union. Tells whether all had one.
    fn witness_each(
        &mut self,
        root: Root,
        demand: Demand,
        bound: &BTreeSet<RecordId>,
        found: &mut Found,
    ) -> Result<bool> {
        for &record in bound {
            if found.union.contains(&record) {
                continue;
            }
            let mut pass = Composition::new(found.max_size);
            pass.through = Some(record);
            for candidate in self.compose(&mut pass, demand)?.sets().iter().filter(|set| set.contains(&record)) {
                if !found.union.contains(&record)
                    && let Some((set, minimal)) = self.confirm(root, candidate)?
                {
                    self.accept(root, found, set, minimal, None)?;
                }
            }
        }
        Ok(found.covers(bound))
    }

    fn enumerate_whole(&mut self, root: Root, found: &mut Found) -> Result<bool> {
        let sources = self.sources(root)?;
        let mut pipeline = Pipeline { inquiry: self, root, records: &sources.records, everything: true };
        let mut dualizer = Dualizer::new(found.max_size);
        found.sets.iter().for_each(|set| dualizer.add(&pipeline.indexes(set)));
        let exhaustible = sources.records.len() <= EXHAUSTIBLE;
        let exhausts = |inquiry: &Inquiry| exhaustible && (inquiry.verify || inquiry.any_erratic());
        while let Some(removal) = dualizer.next().filter(|_| !exhausts(pipeline.inquiry)) {
            if found.has_enough() {
                return Ok(true);
            }
            let mut set = pipeline.all() - removal;
            match pipeline.test(&set)? {
                Verdict::Yes => {
                    let minimal = pipeline.shrink(&mut set)?;
                    dualizer.add(&set);
                    let set = pipeline.named(&set);
                    pipeline.inquiry.accept(root, found, set, minimal, None)?;
                }
                verdict => dualizer.settle(verdict == Verdict::No),
            }
        }
        if dualizer.overflowed() {
            pipeline.inquiry.note(root.dataset, Note::ManySets);
        }
        let mut complete = dualizer.is_complete() && !pipeline.inquiry.any_erratic();
        if exhausts(pipeline.inquiry) {
            let all = pipeline.all();
            complete = exhaust(&mut pipeline, &all, |pipeline, set| {
                let set = pipeline.named(&set);
                pipeline.inquiry.accept(root, found, set, true, None)?;
                Ok(!found.has_enough())
            })?;
            complete &= !self.noted(&[Note::Nondeterministic]);
        }
        Ok(found.has_enough() || (complete && !sources.partial && !found.unproven))
    }

    /// Takes the budget's end as an outcome rather than an error.
    pub(super) fn unless_cut_short<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(Stop::Budget) => {
                self.findings.cut_short = true;
                Ok(None)
            }
            other => other.map(Some),
        }
    }
}
