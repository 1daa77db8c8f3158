//! What is in memory of one execution: nothing until it is needed, and then all of it, a window, or an excerpt.

use std::{cell::Cell, rc::Rc};

use super::{
    captured::Captured,
    excerpt::{Excerpter, Sought},
    monitor::{Conduct, Monitor},
    replayed::Replayed,
    terms::Terms,
    want::Want,
};
use crate::{
    evidence::Doubt,
    host::Host,
    limits::LOADED_FREELY,
    model::{ExecutionId, Goal, Result, Written},
    sets::{Subset, Verdict},
};

pub(super) struct Loader<'a> {
    host: Host<'a>,
    execution: ExecutionId,
    terms: Terms,
    conduct: Rc<Cell<Conduct>>,
    /// The positions of the outputs that the captured run's route to the target went through.
    pub(super) route: Vec<u64>,
    replayed: Option<Replayed<'a>>,
    /// Set while only an excerpt is loaded.
    excerpter: Option<Excerpter<'a>>,
}

impl<'a> Loader<'a> {
    pub(super) fn new(host: Host<'a>, execution: ExecutionId, terms: Terms, conduct: Rc<Cell<Conduct>>) -> Self {
        Self { host, execution, terms, conduct, route: Vec::new(), replayed: None, excerpter: None }
    }

    pub(super) fn loaded(&self) -> Option<&Replayed<'a>> {
        self.replayed.as_ref()
    }

    /// Reads the execution's outline. A window is placed around the output at `focus`.
    pub(super) fn load(&mut self, focus: Option<u64>) -> Result<&mut Replayed<'a>> {
        let replayed = match self.replayed.take() {
            Some(replayed) => replayed,
            None => {
                self.excerpter = self.first_excerpt()?;
                self.read(focus)?
            }
        };
        Ok(self.replayed.insert(replayed))
    }

    fn read(&mut self, focus: Option<u64>) -> Result<Replayed<'a>> {
        let Self { host, execution, terms, .. } = *self;
        self.excerpter.iter_mut().try_for_each(Excerpter::cut)?;
        let captured = Rc::new(Captured::new(host.records.outline(execution, focus.or(self.route.first().copied()))?));
        let origins = captured.ports.iter().map(|port| port.dataset).filter(|&at| terms.ends_at(host, at)).collect();
        let monitor = Monitor::new(host, execution, captured.clone(), self.conduct.clone(), terms);
        let mut replayed = Replayed::new(monitor, origins);
        self.excerpter.take_if(|_| captured.excerpt_of.is_none());
        for (goal, inputs) in self.excerpter.iter().flat_map(Excerpter::leads) {
            replayed.lead(goal, inputs.filter_map(|input| captured.index_of(input)).collect());
        }
        Ok(replayed)
    }

    /// The route's outputs, with what their specifications name. `None` if the execution is better loaded whole.
    fn first_excerpt(&self) -> Result<Option<Excerpter<'a>>> {
        let Self { host, execution, terms, .. } = *self;
        let Some(bulk) = terms.excerpts.then(|| host.records.bulk(execution)).transpose()?.flatten() else {
            return Ok(None);
        };
        // Specifications stand in for the operator only on the outputs that are loaded.
        if (bulk.extent().has_specs || terms.distrust_specs) && bulk.extent().is_within(LOADED_FREELY) {
            return Ok(None);
        }
        let mut excerpter = Excerpter::new(host, execution, bulk)?;
        let route = Vec::from_iter(self.route.iter().map(|&position| Written { execution, position }));
        excerpter.take_outputs(&route)?;
        for output in route {
            let spec = host.records.spec(output)?.spec;
            spec.iter().flat_map(|spec| &spec.ways).for_each(|way| excerpter.take_inputs(way));
        }
        Ok(Some(excerpter))
    }

    /// Changes the excerpt, if there is one, and tells whether it has grown. Its inputs then have other indexes.
    pub(super) fn change_excerpt(&mut self, change: impl FnOnce(&mut Excerpter<'a>) -> Result<()>) -> Result<bool> {
        self.load(None)?;
        let Some(excerpter) = &mut self.excerpter else { return Ok(false) };
        let (size, changed) = (excerpter.size(), change(excerpter));
        let has_grown = excerpter.size() > size;
        if has_grown {
            let mut replayed = self.read(None)?;
            self.replayed.take().into_iter().for_each(|earlier| replayed.take_over(earlier));
            self.replayed = Some(replayed);
        }
        changed.map(|()| has_grown)
    }

    /// Has an excerpt hold what gives each of the wants, as far as the budget goes.
    pub(super) fn prepare_for(&mut self, wants: &[Want]) -> Result<()> {
        self.load(wants.first().map(|want| want.copies[0].position))?;
        let records = self.host.records;
        let widened = self.change_excerpt(|excerpter| {
            let sought = wants.iter().filter(|want| !want.rough).map(|Want { copies, .. }| {
                Ok(Sought {
                    copies: (records.record(copies[0].record())?.0, copies.len() as u32),
                    written: copies.clone(),
                })
            });
            excerpter.widen(sought.collect::<Result<_>>()?, &[])
        });
        self.host.ledger.within_budget(widened).map(drop)
    }

    /// Takes one step of a goal's enumeration. What an excerpt does not give is tried on the whole input, and the
    /// excerpt is widened if that does.
    pub(super) fn advance(&mut self, goal: Goal, example: Written) -> Result<(Option<Subset>, bool)> {
        let captured = self.load(Some(example.position))?.monitor.captured.clone();
        let Some(removal) = self.load(None)?.ways(goal, example).dualizer.next().cloned() else {
            return Ok((None, false));
        };
        let mut found = self.load(None)?.advance(goal, example, &removal)?;
        if let (Err(Verdict::No), Goal::Copies(digest, count), Some(excerpter)) = (&found, goal, &self.excerpter) {
            let removal = Vec::from_iter(removal.iter().map(|index| captured.input(index)));
            let verdict = excerpter.meets_without((digest, count), &removal)?;
            if verdict == Verdict::Yes {
                let sought = vec![Sought { copies: (digest, count), written: vec![example] }];
                if self.change_excerpt(|excerpter| excerpter.widen(sought, &removal))? {
                    return Ok((None, true));
                }
                self.host.ledger.doubt(self.execution.dataset, Doubt::Excerpt);
            }
            found = Err(verdict);
        }
        let dualizer = &mut self.load(None)?.ways(goal, example).dualizer;
        if let Err(verdict) = found {
            dualizer.settle(verdict == Verdict::No);
        }
        Ok((found.ok(), dualizer.next().is_some()))
    }
}
