//! Taking records apart, and making valid ones of some of their parts: the [`Editor`] that `within` uses.
//!
//! A `dissection` holds the `tree` of one record's values, which `json` or `row` finds. `text` divides the strings.
//! An edit changes only the bytes of what it leaves out, so names, order, spacing and line ends stay as they were.

mod blank;
mod dissection;
mod html;
mod json;
mod row;
mod text;
mod tree;

use std::{cell::RefCell, rc::Rc, sync::Arc};

use bytes::Bytes;
use foldhash::HashMap;
use prober_proto::{fields_of, v1};
use prober_provenance::{
    DatasetId, RecordId, Stop,
    internal::{Atom, Digest, Edit, Editor, Reduction},
};
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_128;

use self::{dissection::Dissection, tree::Rules};
use super::asking::Result;
use crate::{
    store::{Reader, RunState},
    view::View,
};

/// Bounds a question's memory. Records beyond it stay whole.
const MOST_DIVIDED_BYTES: usize = 32 << 20;
/// So many records before and after one are searched for a value to put in place of an empty one.
const NEIGHBOURS: u64 = 16;
/// What holds a conversation with a model together.
const MESSAGE_STRUCTURE: &[&str] = &["role", "type", "turn", "id", "name", "tool_call_id", "tool_use_id", "signature"];

pub(super) struct Editing(RefCell<State>);

struct State {
    reader: Reader,
    /// `None` for a record that cannot be edited.
    dissections: HashMap<RecordId, Option<Rc<Dissection>>>,
    divided_bytes: usize,
    /// An edit is far smaller than the record that it makes.
    edits: HashMap<Digest, (Rc<Dissection>, Edit)>,
}

impl Editing {
    pub(super) fn new(reader: Reader) -> Self {
        let (dissections, divided_bytes, edits) = Default::default();
        Self(RefCell::new(State { reader, dissections, divided_bytes, edits }))
    }

    /// The bytes of an edited record.
    pub(super) fn text(&self, digest: Digest) -> Option<Bytes> {
        self.0.borrow().edits.get(&digest).map(|(dissection, edit)| dissection.edited(edit).into())
    }

    pub(super) fn show(&self, record: RecordId, reduction: &Reduction, view: &View) -> Option<v1::Reduction> {
        let dissection = self.0.borrow().dissections.get(&record)?.clone()?;
        let parts = dissection.parts(&reduction.parts);
        Some(view.reduction(dissection.edited(&reduction.edit).into(), dissection.header.as_ref(), parts))
    }

    fn dissection(&self, record: RecordId) -> Result<Option<Rc<Dissection>>> {
        let state = &mut *self.0.borrow_mut();
        if let Some(known) = state.dissections.get(&record) {
            return Ok(known.clone());
        }
        let dissection = state.dissect(record)?.map(Rc::new);
        Ok(state.dissections.entry(record).or_insert(dissection).clone())
    }
}

impl State {
    fn dissect(&mut self, record: RecordId) -> Result<Option<Dissection>> {
        let (run, reader): (Arc<RunState>, _) = (self.reader.run.clone(), &mut self.reader);
        let stream = run.stream_of(record);
        let held = reader.record(stream, record.position)?;
        let Some((entry, bytes)) = held.filter(|(_, it)| self.divided_bytes + it.len() <= MOST_DIVIDED_BYTES) else {
            return Ok(None);
        };
        self.divided_bytes += bytes.len();
        let mut neighbours = None;
        let mut other_at = |pointer: &str| {
            let neighbours = neighbours.get_or_insert_with(|| {
                let around =
                    (1..=NEIGHBOURS).flat_map(|step| [record.position.saturating_sub(step), record.position + step]);
                let read = around.filter_map(|position| reader.record(stream, position).ok()?);
                Vec::from_iter(
                    read.filter_map(|(entry, text)| fields_of(&text, run.header_of(&entry))).map(Value::Object),
                )
            });
            neighbours.iter().filter_map(|it| it.pointer(pointer)).find(|value| !blank::is_blank(value)).cloned()
        };
        let (dataset, header) = (run.graph().get(record.dataset), run.header_of(&entry));
        let rules = Rules {
            dataset: dataset.name(),
            is_json: matches!(dataset.operator.format(), v1::Format::Jsonl | v1::Format::Json | v1::Format::Parquet),
            keys: keys_of(&run, record.dataset, &bytes),
            structure: if is_conversation(&run, record.dataset) { MESSAGE_STRUCTURE } else { &[] },
            other_at: &mut other_at,
        };
        Ok(Dissection::of(&bytes, header, rules))
    }
}

/// The fields that a foreign key names, and the path of a file from a folder.
fn keys_of<'r>(run: &'r RunState, dataset: DatasetId, record: &[u8]) -> Vec<&'r str> {
    let (graph, own) = (run.graph(), run.graph().get(dataset));
    let named = graph.datasets.iter().flat_map(|it| &it.operator.foreign_keys).filter(|key| key.dataset == own.name());
    let is_file = !own.operator.file.is_empty() && record.starts_with(br#"{"path":"#);
    let keys = named.map(|key| key.key.as_str()).chain(own.operator.foreign_keys.iter().map(|key| key.field.as_str()));
    keys.chain(is_file.then_some("path")).collect()
}

fn is_conversation(run: &RunState, dataset: DatasetId) -> bool {
    run.graph().datasets.iter().any(|reader| reader.inputs.contains(&dataset) && run.calls_a_model(reader))
}

impl Editor for Editing {
    fn atoms(&self, record: RecordId) -> Result<Option<Rc<[Atom]>>> {
        Ok(self.dissection(record)?.map(|dissection| dissection.atoms.clone()))
    }

    fn edit(&self, record: RecordId, edit: Edit) -> Result<Digest> {
        let dissection = self.dissection(record)?.ok_or_else(|| Stop::Broken("a record cannot be edited".into()))?;
        // By its bytes, since an edit of an `ignore`d field is another input too. The complement keeps it from being
        // taken for a captured line's digest.
        let digest = Digest(!xxh3_128(dissection.edited(&edit).as_bytes()));
        self.0.borrow_mut().edits.entry(digest).or_insert((dissection, edit));
        Ok(digest)
    }
}

#[cfg(test)]
mod tests;
