//! The crate's stable front: the same questions, asked of one [`Run`], with the ledger's judgement folded in.

mod answers;
mod run;

use self::run::Adapter;
pub use self::{
    answers::{Answer, Blockers, Explanation, Findings, Note, Trace},
    run::{Run, Table, Traits},
};
use crate::{
    DatasetId, Indexed, Kind, Profile, Question, RecordId,
    evidence::{Claim, Doubt, Judgement, Ledger, Warning},
    host::Host,
    kinds::{self, Loss, Reply, Set},
    learn,
    model::Result,
};

/// Hears of each set as it is found.
type Listener<'a> = dyn FnMut(Explanation) -> Result<()> + 'a;

/// The state of one question. Make a new one for each.
pub struct Inquiry<'a> {
    run: &'a mut dyn Run,
    ledger: Ledger,
}

impl<'a> Inquiry<'a> {
    /// Begins a question about a run.
    pub fn new(run: &'a mut dyn Run) -> Self {
        Self { run, ledger: Ledger::default() }
    }

    fn ask<T>(&mut self, question: impl FnOnce(Host) -> Result<T>) -> Result<T> {
        let adapter = Adapter::new(self.run);
        question(Host { records: &adapter, executor: &adapter, budget: &adapter, ledger: &self.ledger })
    }

    /// Answers a question. For [`Kind::Any`] and [`Kind::All`], `listener` hears of each set as soon as it is found.
    pub fn why<'l>(&mut self, question: &Question, listener: &'l mut Listener<'l>) -> Result<Answer> {
        let mut listener = |set: Set| if set.is_preview { Ok(()) } else { listener(set.into()) };
        let reply = self.ask(|host| kinds::why(host, question, &mut listener))?;
        Ok(Answer::new(reply, &self.ledger))
    }

    /// Why does `dataset` hold no record that [`Run::wanted`] accepts? `text` describes one.
    pub fn why_not(&mut self, dataset: DatasetId, text: &[u8]) -> Result<Blockers> {
        let absence = self.ask(|host| kinds::why_not(host, dataset, text, &mut |_, _| Ok(())))?;
        let nearest = absence.nearest.into_iter().map(|(record, loss)| (record, self.judged(loss))).collect();
        Ok(Blockers { sets: absence.blockers, nearest, complete: self.ledger.judge(absence.claim).complete })
    }

    /// Runs everything downstream of a record without it.
    pub fn trace(&mut self, record: RecordId) -> Result<Trace> {
        self.ask(|host| kinds::trace(host, record)).map(|loss| self.judged(loss))
    }

    fn judged(&self, Loss { claim, lost, stops_at }: Loss) -> Trace {
        Trace { lost, stops_at, complete: self.ledger.judge(claim).complete }
    }

    /// Samples an operator's properties, on the largest of its latest executions.
    pub fn profile(&mut self, dataset: DatasetId) -> Result<Profile> {
        self.ask(|host| Ok(learn::profile(host, dataset)?.0))
    }

    /// Narrows down the causes of all of an operator's outputs.
    pub fn index(&mut self, dataset: DatasetId) -> Result<Indexed> {
        self.ask(|host| Ok(learn::index(host, dataset)?.0))
    }

    /// Ends the question.
    pub fn into_findings(self) -> Findings {
        let Judgement { methods, warnings, .. } = self.ledger.judge(Claim::Partial);
        let cut_short = warnings.iter().any(|warning| warning.doubt == Doubt::OutOfBudget);
        Findings { methods, notes: warnings.into_iter().filter_map(note).collect(), cut_short }
    }
}

fn note(Warning { dataset, doubt, .. }: Warning) -> Option<(DatasetId, Note)> {
    let note = match doubt {
        Doubt::NonMonotonic => Note::NonMonotonic,
        Doubt::Nondeterministic => Note::Nondeterministic,
        Doubt::NotReproducible => Note::NotReproducible,
        Doubt::Window => Note::Window,
        Doubt::BadSpec(fault) => Note::BadSpec(fault),
        Doubt::WrongShape => Note::WrongShape,
        Doubt::IgnoresInput { .. } => Note::IgnoresInput,
        Doubt::Unlinked => Note::Unlinked,
        Doubt::Lost => Note::Lost,
        Doubt::TellsEqualsApart => Note::TellsEqualsApart,
        Doubt::SharedCopies => Note::SharedCopies,
        Doubt::ManyExecutions => Note::ManyExecutions,
        Doubt::GuessedInVain { .. } => Note::AssumedMonotonic,
        Doubt::LargeSet => Note::LargeSet,
        Doubt::ManySets => Note::ManySets,
        _ => return None,
    };
    Some((dataset?, note))
}

impl Answer {
    /// The answer about a record at which the trail ends: it is its own only minimal set.
    pub fn of_origin(record: RecordId, kind: Kind, max_size: Option<usize>, listener: &mut Listener) -> Result<Self> {
        let ledger = Ledger::default();
        Ok(Self::new(kinds::of_origin(&ledger, record, kind, max_size, &mut |set| listener(set.into()))?, &ledger))
    }

    fn new(Reply { claim, records, unique, sets, partial_path }: Reply, ledger: &Ledger) -> Self {
        let Judgement { complete, minimal, .. } = ledger.judge(claim);
        Self { records, unique, complete, minimal, sets, partial_path }
    }
}

impl From<Set> for Explanation {
    fn from(Set { records, minimal, path, .. }: Set) -> Self {
        Self { records, minimal, path }
    }
}
