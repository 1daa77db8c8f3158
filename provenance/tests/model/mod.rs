//! A pipeline in memory, and the truth about it by brute force.

use std::{
    collections::{BTreeSet, HashMap},
    rc::Rc,
};

use bytes::Bytes;
use prober_provenance::*;

pub(crate) type Set = BTreeSet<RecordId>;
type Function = Rc<dyn Fn(&[u32]) -> Vec<u32>>;
type Ways = Rc<dyn Fn(&[u32], usize) -> Vec<Vec<usize>>>;

#[derive(Clone)]
pub(crate) struct Operator {
    pub(crate) inputs: Vec<DatasetId>,
    /// From the records of all inputs, one after another.
    pub(crate) function: Function,
    /// For the whole input and an output's index: the indexes of the inputs in each way.
    pub(crate) spec: Option<(Method, Ways)>,
    /// Its input is dealt out to this many executions.
    pub(crate) partitions: usize,
    pub(crate) traits: Traits,
}

impl Operator {
    pub(crate) fn new(inputs: &[DatasetId], function: impl Fn(&[u32]) -> Vec<u32> + 'static) -> Self {
        Self {
            inputs: inputs.to_vec(),
            function: Rc::new(function),
            spec: None,
            partitions: 1,
            traits: Traits::default(),
        }
    }

    /// Each rule is an output and the bag of inputs that it needs.
    pub(crate) fn rules(inputs: &[DatasetId], rules: Vec<(u32, Vec<u32>)>, distinct: bool, exact: bool) -> Self {
        let fire = Rc::new(move |records: &[u32]| {
            let mut fired: Vec<(u32, Vec<Vec<usize>>)> = Vec::new();
            for (output, needs) in &rules {
                let ways = assignments(needs, records, &[]);
                match fired.iter_mut().find(|(earlier, _)| distinct && earlier == output) {
                    Some((_, earlier)) => earlier.extend(ways),
                    None if !ways.is_empty() => fired.push((*output, ways)),
                    None => {}
                }
            }
            fired
        });
        let ways: Ways = Rc::new({
            let fire = fire.clone();
            move |records, index| fire(records).swap_remove(index).1
        });
        let operator = Self::new(inputs, move |records| fire(records).into_iter().map(|(output, _)| output).collect());
        Self { spec: exact.then_some((Method::Exact, ways)), ..operator }
    }

    /// One-to-many.
    pub(crate) fn map(inputs: &[DatasetId], table: HashMap<u32, Vec<u32>>, method: Option<Method>) -> Self {
        let fire = Rc::new(move |records: &[u32]| -> Vec<(u32, usize)> {
            let outputs = |(index, record)| table.get(record).into_iter().flatten().map(move |&output| (output, index));
            records.iter().enumerate().flat_map(outputs).collect()
        });
        let ways: Ways = Rc::new({
            let fire = fire.clone();
            move |records, index| vec![vec![fire(records)[index].1]]
        });
        let operator = Self::new(inputs, move |records| fire(records).into_iter().map(|(output, _)| output).collect());
        Self { spec: method.map(|method| (method, ways)), ..operator }
    }
}

fn assignments(needs: &[u32], records: &[u32], taken: &[usize]) -> Vec<Vec<usize>> {
    let Some((need, rest)) = needs.split_first() else { return vec![taken.to_vec()] };
    let free = (0..records.len()).filter(|index| records[*index] == *need && !taken.contains(index));
    free.flat_map(|index| assignments(rest, records, &[taken, &[index]].concat())).collect()
}

#[derive(Default)]
pub(crate) struct Model {
    operators: Vec<Option<Operator>>,
    /// Each dataset's records, with the execution that wrote each.
    data: Vec<Vec<(u32, u32)>>,
    memory: HashMap<(DatasetId, Vec<u32>, u8), Rc<[Value]>>,
    pub(crate) attributions: HashMap<ExecutionId, Rc<Attribution>>,
    pub(crate) executions: u64,
    pub(crate) budget: Option<u64>,
    pub(crate) jobs: usize,
    pub(crate) condition: Option<fn(u32) -> bool>,
}

impl Model {
    pub(crate) fn source(&mut self, records: impl IntoIterator<Item = u32>) -> DatasetId {
        self.operators.push(None);
        self.data.push(records.into_iter().map(|record| (record, 0)).collect());
        DatasetId(self.data.len() as u32 - 1)
    }

    pub(crate) fn add(&mut self, operator: Operator) -> DatasetId {
        let dataset = DatasetId(self.data.len() as u32);
        self.operators.push(Some(operator.clone()));
        let written = (0..operator.partitions as u32).flat_map(|number| {
            let outputs = (operator.function)(&self.values_read(ExecutionId { dataset, number }));
            outputs.into_iter().map(move |output| (output, number))
        });
        self.data.push(written.collect());
        dataset
    }

    pub(crate) fn values(&self, dataset: DatasetId) -> Vec<u32> {
        self.data[dataset.0 as usize].iter().map(|(value, _)| *value).collect()
    }

    pub(crate) fn target(&self, dataset: DatasetId, value: u32) -> Written {
        self.copies_of(dataset, value)[0]
    }

    fn copies_of(&self, dataset: DatasetId, value: u32) -> Vec<Written> {
        let copies = (1..).zip(&self.data[dataset.0 as usize]).filter(|(_, (other, _))| *other == value);
        copies
            .map(|(position, &(_, number))| Written { execution: ExecutionId { dataset, number }, position })
            .collect()
    }

    fn operator(&self, dataset: DatasetId) -> &Operator {
        self.operators[dataset.0 as usize].as_ref().unwrap()
    }

    /// What an execution read. As in a shuffle, equal values go to the same one.
    fn read_by(&self, execution: ExecutionId) -> Vec<(Input, u32)> {
        let operator = self.operator(execution.dataset);
        let all = operator.inputs.iter().flat_map(|&dataset| {
            (1..).zip(self.values(dataset)).map(move |(position, value)| (Input { dataset, position }, value))
        });
        all.filter(|(_, value)| value % operator.partitions as u32 == execution.number).collect()
    }

    fn values_read(&self, execution: ExecutionId) -> Vec<u32> {
        self.read_by(execution).into_iter().map(|(_, value)| value).collect()
    }

    pub(crate) fn sources(&self) -> Vec<RecordId> {
        let sources = (0..self.data.len()).filter(|&dataset| self.operators[dataset].is_none());
        sources
            .flat_map(|at| (1..=self.data[at].len() as u64).map(move |p| RecordId::new(DatasetId(at as u32), p)))
            .collect()
    }

    /// The whole pipeline, run on some of the sources.
    pub(crate) fn simulate(&self, dataset: DatasetId, kept: &Set) -> Vec<u32> {
        let mut data: Vec<Vec<u32>> = Vec::new();
        for id in (0..=dataset.0).map(DatasetId) {
            data.push(match &self.operators[id.0 as usize] {
                None => (1..)
                    .zip(self.values(id))
                    .filter(|(p, _)| kept.contains(&RecordId::new(id, *p)))
                    .map(|r| r.1)
                    .collect(),
                Some(operator) => {
                    let read: Vec<u32> =
                        operator.inputs.iter().flat_map(|input| data[input.0 as usize].clone()).collect();
                    let parts = operator.partitions as u32;
                    let part =
                        |number| read.iter().copied().filter(|value| value % parts == number).collect::<Vec<_>>();
                    (0..parts).flat_map(|number| (operator.function)(&part(number))).collect()
                }
            });
        }
        data.pop().unwrap()
    }

    /// Every MISet, by trying every subset.
    pub(crate) fn truth(&self, dataset: DatasetId, value: u32) -> BTreeSet<Set> {
        let (sources, mut found) = (self.sources(), BTreeSet::<Set>::new());
        for mask in 0..1u32 << sources.len() {
            let subset: Set = (0..sources.len()).filter(|bit| mask >> bit & 1 == 1).map(|bit| sources[bit]).collect();
            if !found.iter().any(|known| known.is_subset(&subset)) && self.simulate(dataset, &subset).contains(&value) {
                found.insert(subset);
            }
        }
        found
    }

    pub(crate) fn ask(&mut self, question: &Question) -> (Answer, Vec<Explanation>, Findings) {
        let (mut explanations, mut inquiry) = (Vec::new(), Inquiry::new(self));
        let mut listener = |explanation| {
            explanations.push(explanation);
            Ok(())
        };
        let answer = inquiry.why(question, &mut listener).unwrap();
        (answer, explanations, inquiry.into_findings())
    }
}

fn values_of(records: &[u32]) -> Rc<[Value]> {
    records.iter().map(|&record| Value(record.into())).collect()
}

/// Records that are equal modulo 10 share a word, so some hints are right and some mislead. From 1,000 on, none has a word.
fn text(value: u32) -> Bytes {
    if value < 1000 {
        format!("w{} v{value}", value % 10).into()
    } else {
        Bytes::from_iter((0..32).map(|bit| b".,"[value as usize >> bit & 1]))
    }
}

impl Run for Model {
    fn datasets(&self) -> u32 {
        self.data.len() as u32
    }

    fn inputs(&self, dataset: DatasetId) -> &[DatasetId] {
        self.operators[dataset.0 as usize].as_ref().map_or(&[], |operator| &operator.inputs)
    }

    fn traits(&self, dataset: DatasetId) -> Traits {
        self.operator(dataset).traits
    }

    fn execution_count(&self, dataset: DatasetId) -> u64 {
        self.operator(dataset).partitions as u64
    }

    fn executions(&mut self, dataset: DatasetId, limit: usize) -> Result<Vec<ExecutionId>, Stop> {
        Ok((0..self.execution_count(dataset) as u32)
            .take(limit)
            .map(|number| ExecutionId { dataset, number })
            .collect())
    }

    fn copies(&mut self, dataset: DatasetId, value: Value) -> Result<Rc<[Written]>, Stop> {
        Ok(self.copies_of(dataset, value.0 as u32).into())
    }

    fn readers(&mut self, dataset: DatasetId, input: DatasetId, value: Value) -> Result<Vec<ExecutionId>, Stop> {
        let number = value.0 as u32 % self.operator(dataset).partitions as u32;
        Ok(self.copies_of(input, value.0 as u32).iter().take(1).map(|_| ExecutionId { dataset, number }).collect())
    }

    fn record(&mut self, record: RecordId) -> Result<(Value, Bytes), Stop> {
        let (value, _) = self.data[record.dataset.0 as usize][record.position as usize - 1];
        Ok((Value(value.into()), text(value)))
    }

    fn read(&mut self, execution: ExecutionId, input: Input) -> Result<Option<RecordId>, Stop> {
        Ok(Some(RecordId { dataset: input.dataset, read_by: Some(execution.dataset), position: input.position }))
    }

    fn origin(&mut self, read: RecordId, _: Value) -> Result<RecordId, Stop> {
        Ok(RecordId::new(read.dataset, read.position))
    }

    fn spec(&mut self, output: Written) -> Result<Declared, Stop> {
        let spec = self.operator(output.execution.dataset).spec.as_ref().map(|(method, ways)| {
            let earlier = &self.data[output.execution.dataset.0 as usize][..output.position as usize - 1];
            let index = earlier.iter().filter(|(_, number)| *number == output.execution.number).count();
            let read = self.read_by(output.execution);
            let inputs =
                |way: Vec<usize>| BTreeSet::from_iter(way.into_iter().map(|at| read[at].0)).into_iter().collect();
            let ways = ways(&self.values_read(output.execution), index).into_iter().map(inputs).collect();
            Rc::new(Spec { method: *method, ways, how: String::new() })
        });
        Ok(Declared { spec, fault: None })
    }

    fn table(&mut self, execution: ExecutionId, _: Option<u64>) -> Result<Rc<Table>, Stop> {
        let (read, values) = (self.read_by(execution), self.values_read(execution));
        let mut ports = Vec::<Port>::new();
        for &dataset in self.inputs(execution.dataset) {
            let start = ports.last().map_or(0, |port| port.indexes.end);
            let length = read.iter().filter(|(input, _)| input.dataset == dataset).count() as u32;
            ports.push(Port { dataset, indexes: start..start + length });
        }
        let written = (1..).zip(&self.data[execution.dataset.0 as usize]).filter(|(_, (_, n))| *n == execution.number);
        let (output_positions, outputs): (Vec<u64>, Vec<u32>) = written.map(|(at, (value, _))| (at, *value)).unzip();
        let positions: Vec<u64> = read.iter().map(|(input, _)| input.position).collect();
        Ok(Rc::new(Table {
            ports,
            values: values_of(&values).to_vec(),
            texts: values.into_iter().map(text).collect(),
            read_positions: positions.clone(),
            positions,
            outputs: values_of(&outputs),
            output_positions,
            whole: true,
            clipped: false,
        }))
    }

    fn execute(&mut self, execution: ExecutionId, feeds: &[Vec<Fed>], attempt: u8) -> Result<Vec<Outcome>, Stop> {
        let (read, function) = (self.values_read(execution), self.operator(execution.dataset).function.clone());
        let mut outcomes = Vec::new();
        for feed in feeds {
            let value = |fed: &Fed| match *fed {
                Fed::Captured(index) => read[index as usize],
                Fed::Novel(_, value) => value.0 as u32,
            };
            let key = (execution.dataset, feed.iter().map(value).collect::<Vec<_>>(), attempt);
            if !self.memory.contains_key(&key) {
                if self.budget == Some(self.executions) {
                    return Err(Stop::Budget);
                }
                self.executions += 1;
                self.memory.insert(key.clone(), values_of(&function(&key.1)));
            }
            outcomes.push(Outcome::Wrote(self.memory[&key].clone()));
        }
        Ok(outcomes)
    }

    fn wanted(&mut self, value: Value) -> bool {
        self.condition.is_some_and(|condition| condition(value.0 as u32))
    }

    fn attribution(&mut self, execution: ExecutionId) -> Result<Option<Rc<Attribution>>, Stop> {
        Ok(self.attributions.get(&execution).cloned())
    }

    fn jobs(&self) -> usize {
        self.jobs.max(1)
    }

    fn spent(&self) -> u64 {
        self.executions
    }

    fn check(&self) -> Result<(), Stop> {
        Ok(())
    }
}
