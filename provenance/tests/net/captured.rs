//! A case as a collector would present it: it knows each execution's records, and nothing of their lineage.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    ops::Range,
    rc::Rc,
};

use bytes::Bytes;
use prober_provenance::{
    Attribution, DatasetId, Declared, ExecutionId, Fed, Input, Method, Outcome, Port, RecordId, Spec, Stop, Written,
    internal::*,
};

use crate::{
    case::{Case, Quirk, SOURCES, Stage},
    large::Large,
    tools::{Mask, Row, Words, text},
};

type Result<T> = std::result::Result<T, Stop>;

pub(crate) fn digest(words: Words) -> Digest {
    Digest(u64::from_le_bytes(words).into())
}

/// An operator, what it is fed on each port, and whether this is the second attempt.
type Replay = (DatasetId, Vec<Vec<Words>>, bool);

pub(crate) struct Captured<'a> {
    case: &'a Case,
    pub(crate) data: Vec<Vec<Row>>,
    nodes: Vec<Node>,
    memory: RefCell<HashMap<Replay, Outcome>>,
    pub(crate) wanted: Option<Words>,
    pub(crate) jobs: usize,
    /// For each question.
    pub(crate) budget: u64,
    spent: Cell<u64>,
    held_back: Cell<u64>,
    /// Executions with no quirk are passed off as too large to load, with room for so many records.
    pub(crate) most_loaded: Option<u64>,
    /// The inputs and the outputs that were asked for.
    pub(crate) excerpts: RefCell<HashMap<ExecutionId, [Vec<usize>; 2]>>,
}

impl<'a> Captured<'a> {
    pub(crate) fn new(case: &'a Case) -> Self {
        let source = || Node { inputs: Vec::new(), executions: 0, properties: Properties::default() };
        let stages = case.stages.iter().map(|stage| Node {
            inputs: stage.inputs.iter().map(|&input| DatasetId(input as u32)).collect(),
            executions: stage.executions().into(),
            ..source()
        });
        let nodes = (0..SOURCES).map(|_| source()).chain(stages).collect();
        let (memory, spent, held_back) = Default::default();
        Self {
            case,
            data: case.run(case.everything()),
            nodes,
            memory,
            wanted: None,
            jobs: 1,
            budget: 2000,
            spent,
            held_back,
            most_loaded: None,
            excerpts: RefCell::default(),
        }
    }

    /// Asks one question, with a budget and a ledger of its own.
    pub(crate) fn ask<T>(&self, question: impl FnOnce(Host) -> Result<T>) -> (T, Ledger) {
        let ledger = Ledger::default();
        self.spent.set(0);
        self.excerpts.take();
        self.memory.borrow_mut().retain(|_, outcome| matches!(outcome, Outcome::Wrote(_)));
        (question(Host { records: self, executor: self, budget: self, ledger: &ledger }).unwrap(), ledger)
    }

    pub(crate) fn row(&self, record: RecordId) -> Row {
        self.data[record.dataset.0 as usize][record.position as usize - 1]
    }

    pub(crate) fn mask<'r>(&self, records: impl IntoIterator<Item = &'r RecordId>) -> Mask {
        records.into_iter().fold(0, |mask, &record| mask | self.row(record).from)
    }

    pub(crate) fn stage(&self, dataset: DatasetId) -> &Stage {
        &self.case.stages[dataset.0 as usize - SOURCES]
    }

    /// All of an operator's outputs, execution by execution.
    pub(crate) fn written(&self, dataset: DatasetId) -> Vec<Written> {
        let counts = (0..).zip(self.stage(dataset).outputs(&self.data));
        let executions = counts.flat_map(|(number, rows)| vec![ExecutionId { dataset, number }; rows.unwrap().len()]);
        (1..).zip(executions).map(|(position, execution)| Written { execution, position }).collect()
    }

    fn read(&self, execution: ExecutionId, input: DatasetId) -> Vec<Row> {
        self.stage(execution.dataset).share(&self.data[input.0 as usize], execution.number)
    }

    /// The inputs that an outline holds.
    fn window(&self, execution: ExecutionId) -> Vec<(Input, Row)> {
        self.excerpted(execution, 0, self.inputs(execution))
    }

    fn excerpted<T: Copy>(&self, execution: ExecutionId, side: usize, all: Vec<T>) -> Vec<T> {
        let excerpt =
            self.excerpts.borrow().get(&execution).map(|sides| sides[side].iter().map(|&at| all[at]).collect());
        excerpt.unwrap_or(all)
    }

    pub(crate) fn outputs(&self, execution: ExecutionId) -> Vec<u64> {
        let written = self.written(execution.dataset).into_iter().filter(|output| output.execution == execution);
        written.map(|output| output.position).collect()
    }

    pub(crate) fn inputs(&self, execution: ExecutionId) -> Vec<(Input, Row)> {
        let length =
            if let Quirk::Windowed(length) = self.stage(execution.dataset).quirk { length } else { usize::MAX };
        let ports = self.nodes[execution.dataset.0 as usize].inputs.iter().flat_map(|&dataset| {
            let rows = self.read(execution, dataset);
            let skipped = rows.len().saturating_sub(length);
            (1..).zip(rows).skip(skipped).map(move |(position, row)| (Input { dataset, position }, row))
        });
        ports.collect()
    }

    /// What all of an operator's executions read of a dataset, one after another.
    fn stream(&self, operator: DatasetId, input: DatasetId) -> Vec<(ExecutionId, Row)> {
        let executions = (0..self.stage(operator).executions()).map(|number| ExecutionId { dataset: operator, number });
        executions.flat_map(|at| self.read(at, input).into_iter().map(move |row| (at, row))).collect()
    }
}

impl Records for Captured<'_> {
    fn graph(&self) -> &[Node] {
        &self.nodes
    }

    fn executions(&self, dataset: DatasetId, limit: usize) -> Result<Vec<ExecutionId>> {
        Ok((0..self.stage(dataset).executions()).take(limit).map(|number| ExecutionId { dataset, number }).collect())
    }

    fn copies(&self, dataset: DatasetId, sought: Digest) -> Result<Rc<[Written]>> {
        let is_copy = |copy: &Written| digest(self.row(RecordId::new(dataset, copy.position)).words) == sought;
        Ok(self.written(dataset).into_iter().filter(is_copy).collect())
    }

    fn readers(&self, operator: DatasetId, dataset: DatasetId, sought: Digest) -> Result<Vec<ExecutionId>> {
        let reads = self.stream(operator, dataset).into_iter().filter(|(_, row)| digest(row.words) == sought);
        let mut readers = Vec::from_iter(reads.map(|(execution, _)| execution));
        readers.dedup();
        Ok(readers)
    }

    fn record(&self, record: RecordId) -> Result<(Digest, Bytes)> {
        let read = record.read_by.map(|reader| self.stream(reader, record.dataset)[record.position as usize - 1].1);
        let Row { words, .. } = read.unwrap_or_else(|| self.row(record));
        Ok((digest(words), text(words).into()))
    }

    /// The nth copy read is taken to be the nth copy written, which is wrong where equal records were dealt out.
    fn link(&self, execution: ExecutionId, Input { dataset, position }: Input) -> Result<Option<Link>> {
        let stream = self.stream(execution.dataset, dataset);
        let at = stream.partition_point(|(reader, _)| *reader < execution) + position as usize - 1;
        let nth = stream[..at].iter().filter(|(_, row)| row.words == stream[at].1.words).count();
        let copies = (1..).zip(&self.data[dataset.0 as usize]).filter(|(_, row)| row.words == stream[at].1.words);
        let copies = Vec::from_iter(copies.map(|(position, _)| RecordId::new(dataset, position)));
        let read = RecordId { dataset, read_by: Some(execution.dataset), position: at as u64 + 1 };
        Ok(Some(Link { read, written: copies[nth], is_guess: copies.len() > 1 }))
    }

    fn spec(&self, Written { execution, position }: Written) -> Result<Declared> {
        let stage = self.stage(execution.dataset);
        if stage.quirk != Quirk::Specified || !stage.tool.can_specify() {
            return Ok(Declared::default());
        }
        // The inputs are numbered afresh, so that an output's lineage names them.
        let inputs = self.window(execution);
        let on_port = |&port: &usize| {
            let rows = (0..).zip(&inputs).filter(|(_, (input, _))| input.dataset.0 as usize == port);
            Vec::from_iter(rows.map(|(bit, (_, row))| Row { from: 1 << bit, ..*row }))
        };
        let Row { from, .. } =
            stage.run(&Vec::from_iter(stage.inputs.iter().map(on_port))).unwrap()[position as usize - 1];
        let ways =
            (0..).zip(&inputs).filter(|(bit, _)| from >> bit & 1 == 1).map(|(_, (input, _))| vec![*input]).collect();
        Ok(Declared { spec: Some(Rc::new(Spec { method: Method::Exact, ways, how: String::new() })), fault: None })
    }

    fn outline(&self, execution: ExecutionId, _: Option<u64>) -> Result<Rc<Outline>> {
        let (mut outline, inputs) = (Outline::default(), self.window(execution));
        for &dataset in &self.nodes[execution.dataset.0 as usize].inputs {
            let start = outline.inputs.len() as u32;
            for &(input, row) in inputs.iter().filter(|(input, _)| input.dataset == dataset) {
                outline.inputs.push(digest(row.words));
                outline.positions.push(input.position);
                outline.read_positions.extend(self.link(execution, input)?.map(|link| link.read.position));
            }
            outline.ports.push(Port { dataset, indexes: start..outline.inputs.len() as u32 });
            outline.clipped |= outline.inputs.len() - (start as usize) < self.read(execution, dataset).len();
        }
        outline.output_positions = self.excerpted(execution, 1, self.outputs(execution));
        let rows =
            outline.output_positions.iter().map(|&position| self.row(RecordId::new(execution.dataset, position)));
        outline.outputs = rows.map(|row| digest(row.words)).collect();
        outline.whole = !matches!(self.stage(execution.dataset).quirk, Quirk::Windowed(_));
        if self.excerpts.borrow().contains_key(&execution)
            && (outline.clipped || outline.outputs.len() < self.outputs(execution).len())
        {
            (outline.whole, outline.clipped) = (false, true);
            outline.excerpt_of = Some(Large { run: self, execution }.extent());
        }
        Ok(Rc::new(outline))
    }

    fn bulk(&self, execution: ExecutionId) -> Result<Option<Box<dyn Bulk + '_>>> {
        let is_large = self.most_loaded.is_some()
            && matches!(self.stage(execution.dataset).quirk, Quirk::None | Quirk::Shuffled(_));
        Ok(is_large.then(|| Box::new(Large { run: self, execution }) as _))
    }

    fn block(&self, execution: ExecutionId, indexes: Range<u32>) -> Result<Vec<Bytes>> {
        let inputs = self.window(execution);
        Ok(indexes.take(5).map(|index| text(inputs[index as usize].1.words).into()).collect())
    }

    fn attribution(&self, _: ExecutionId) -> Result<Option<Rc<Attribution>>> {
        Ok(None)
    }
}

impl Executor for Captured<'_> {
    fn execute(&self, execution: ExecutionId, feeds: &[Vec<Fed>], attempt: Attempt) -> Result<Vec<Outcome>> {
        let (stage, inputs, memory) =
            (self.stage(execution.dataset), self.window(execution), &mut self.memory.borrow_mut());
        let outcomes = feeds.iter().map(|feed| {
            let fed = feed.iter().map(|fed| match *fed {
                Fed::Captured(index) => (inputs[index as usize].0.dataset, inputs[index as usize].1.words),
                Fed::Novel(dataset, digest) => (dataset, (digest.0 as u64).to_le_bytes()),
            });
            let on_port = |&port: &usize| {
                Vec::from_iter(fed.clone().filter(|(at, _)| at.0 as usize == port).map(|(_, words)| words))
            };
            let key = (execution.dataset, Vec::from_iter(stage.inputs.iter().map(on_port)), attempt == Attempt::Second);
            if stage.quirk == Quirk::NeverReplayed {
                return Ok(Outcome::Unavailable);
            } else if let Some(known) = memory.get(&key) {
                return Ok(known.clone());
            } else if self.spent() + self.held_back.get() >= self.budget {
                return Err(Stop::Budget);
            }
            self.spent.set(self.spent() + 1);
            let rows =
                Vec::from_iter(key.1.iter().map(|port| port.iter().map(|&words| Row { words, from: 0 }).collect()));
            let outputs = stage
                .run(&rows)
                .filter(|_| !matches!(stage.quirk, Quirk::TimesOut(every) if self.spent().is_multiple_of(every)));
            let outcome = outputs
                .map_or(Outcome::Failed, |rows| Outcome::Wrote(rows.iter().map(|row| digest(row.words)).collect()));
            Ok(memory.entry(key).or_insert(outcome).clone())
        });
        outcomes.collect()
    }

    fn tally(
        &self,
        execution: ExecutionId,
        inputs: &[Range<u32>],
        sought: &[(Digest, u32)],
    ) -> Result<Option<Vec<bool>>> {
        let all = self.inputs(execution);
        let fed = inputs.iter().cloned().flatten().map(|index| all[index as usize]);
        let feed = fed.map(|(input, row)| Fed::Novel(input.dataset, digest(row.words))).collect();
        let [Outcome::Wrote(outputs)] = &self.execute(execution, &[feed], Attempt::First)?[..] else { return Ok(None) };
        let is_met =
            |&(sought, count): &(Digest, u32)| outputs.iter().filter(|&&it| it == sought).count() >= count as usize;
        Ok(Some(sought.iter().map(is_met).collect()))
    }

    fn has_crashed(&self, execution: ExecutionId, _: &[Fed]) -> Result<bool> {
        Ok(matches!(self.stage(execution.dataset).quirk, Quirk::CrashesBelow(_) | Quirk::NeedsEachInput))
    }

    fn readiness(&self, execution: ExecutionId) -> Readiness {
        if self.stage(execution.dataset).quirk == Quirk::NeverReplayed {
            Readiness::Unavailable
        } else {
            Readiness::Alike
        }
    }

    fn is_wanted(&self, output: Digest) -> bool {
        self.wanted.map(digest) == Some(output)
    }
}

impl Budget for Captured<'_> {
    fn check(&self) -> Result<()> {
        Ok(())
    }

    fn spent(&self) -> u64 {
        self.spent.get()
    }

    fn jobs(&self) -> usize {
        self.jobs
    }

    fn hold_back(&self, executions: u64) {
        self.held_back.set(executions.min(self.budget / 2));
    }
}
