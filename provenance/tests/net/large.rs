//! An execution that is passed off as too large to load. Its blocks hold one record each, so excerpts start small.

use std::{ops::Range, rc::Rc};

use bytes::Bytes;
use prober_provenance::{ExecutionId, Input, Port, RecordId, Stop, internal::*};

use crate::{captured::Captured, tools::text};

pub(crate) struct Large<'r, 'a> {
    pub(crate) run: &'r Captured<'a>,
    pub(crate) execution: ExecutionId,
}

impl Bulk for Large<'_, '_> {
    fn extent(&self) -> Rc<Extent> {
        let (inputs, mut end) = (self.run.inputs(self.execution), 0);
        let ports = self.run.graph()[self.execution.dataset.0 as usize].inputs.iter().map(|&dataset| {
            let start = end;
            end += inputs.iter().filter(|(input, _)| input.dataset == dataset).count() as u32;
            Port { dataset, indexes: start..end }
        });
        let (outputs, most) = (self.run.outputs(self.execution).len() as u32, self.run.most_loaded.unwrap());
        Rc::new(Extent { ports: ports.collect(), outputs, most, whole: true, has_specs: false })
    }

    fn read(&self, indexes: Range<u32>) -> Result<Vec<Bytes>, Stop> {
        Ok(vec![text(self.run.inputs(self.execution)[indexes.start as usize].1.words).into()])
    }

    /// It misses every third input, as a scan does one that shares no word with its output.
    fn find(&self, terms: &[Bytes], _: usize) -> Result<Vec<u32>, Stop> {
        let holds = |text: String| text.split(' ').any(|word| terms.iter().any(|term| term == word));
        let inputs = (0..).zip(self.run.inputs(self.execution)).filter(|(index, _)| index % 3 != 2);
        Ok(inputs.filter(|(_, (_, row))| holds(text(row.words))).map(|(index, _)| index).collect())
    }

    fn output_index(&self, position: u64) -> Result<Option<u32>, Stop> {
        Ok(self.run.outputs(self.execution).binary_search(&position).ok().map(|index| index as u32))
    }

    fn reads_of(&self, record: RecordId) -> Result<Vec<Input>, Stop> {
        let is_it = |input: &Input| self.run.link(self.execution, *input).unwrap().unwrap().written == record;
        Ok(self.run.inputs(self.execution).into_iter().map(|(input, _)| input).filter(is_it).collect())
    }

    fn excerpt(&self, inputs: &[Range<u32>], outputs: &[Range<u32>]) -> Result<(), Stop> {
        let sides = [inputs, outputs].map(|side| side.iter().cloned().flatten().map(|index| index as usize).collect());
        self.run.excerpts.borrow_mut().insert(self.execution, sides);
        Ok(())
    }
}
