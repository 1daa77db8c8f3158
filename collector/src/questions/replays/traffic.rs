//! The records that go into and come out of replays. Those that the run does not hold are kept here.

use std::rc::Rc;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use prober_proto::{
    internal::as_indexed,
    v1::{self, Format},
};
use prober_provenance::{
    DatasetId, ExecutionId, Fed, RecordId, Stop,
    internal::{Digest, Records},
};
use xxhash_rust::xxh3::xxh3_128;

use super::super::{
    asking::Result,
    stored::{Execution, Stored, digest_of},
};
use crate::{replicas::Task, store::Replayed};

const MOST_NOVEL_BYTES: usize = 512 << 20;

/// A record's bytes. A row under other columns than in the run comes with its header, and a new one with its schema.
type Text = (Bytes, Option<Rc<v1::Header>>, Bytes);

#[derive(Default)]
pub(super) struct Traffic {
    captured: HashMap<ExecutionId, HashSet<Digest>>,
    /// In case they have to be fed on or shown.
    novel: HashMap<(DatasetId, Digest), Text>,
    novel_bytes: usize,
}

/// Earlier versions stored a column's name with "\n" for a CRLF.
fn is_alike(left: &v1::Header, right: &v1::Header) -> bool {
    left.columns.iter().map(|name| as_indexed(name)).eq(right.columns.iter().map(|name| as_indexed(name)))
}

fn other_header<'o>(execution: &Execution, output: &'o Replayed) -> Option<&'o v1::Header> {
    let own = execution.capture.ports[0].header.as_ref();
    output.header.as_ref().filter(|header| own.is_some_and(|own| !is_alike(own, header)))
}

/// A pivot's columns depend on its input, and the same cells under other columns are another record.
pub(super) fn salt_of(execution: &Execution, output: &Replayed) -> u128 {
    other_header(execution, output).map_or(0, |header| xxh3_128(&header.raw))
}

impl Traffic {
    /// The digests of what a replay wrote, or why they cannot be read.
    pub(super) fn digests(
        &mut self,
        stored: &Stored,
        id: ExecutionId,
        output: &Replayed,
    ) -> Result<std::result::Result<Rc<[Digest]>, String>> {
        let (outline, execution) = (stored.outline(id, None)?, stored.execution(id));
        let captured = self.captured.entry(id).or_insert_with(|| outline.outputs.iter().copied().collect());
        let header = other_header(&execution, output).cloned().map(Rc::new);
        let (salt, mut digests) = (salt_of(&execution, output), Vec::new());
        for block in &output.blocks {
            let block = match block.unpack() {
                Ok(block) => block,
                Err(error) => return Ok(Err(error.to_string())),
            };
            for record in block.iter() {
                let digest = Digest(digest_of(stored.run.graph().get(id.dataset), record).0 ^ salt);
                digests.push(digest);
                if !captured.contains(&digest) && !self.novel.contains_key(&(id.dataset, digest)) {
                    stored.see_output(id.dataset, digest, record, output.header.as_ref());
                    self.novel.insert(
                        (id.dataset, digest),
                        (Bytes::copy_from_slice(record), header.clone(), output.schema.clone()),
                    );
                    self.novel_bytes += record.len() + 100;
                }
            }
        }
        if self.is_full() { Err(Stop::Budget) } else { Ok(Ok(digests.into())) }
    }

    pub(super) fn is_full(&self) -> bool {
        self.novel_bytes > MOST_NOVEL_BYTES
    }

    /// The bytes of a record that was edited, or that an operator wrote in the run or in a replay.
    pub(super) fn text(&self, stored: &Stored, dataset: DatasetId, digest: Digest) -> Result<Text> {
        if let Some(novel) = self.novel.get(&(dataset, digest)) {
            return Ok(novel.clone());
        }
        if let Some(text) = stored.restored.get(&(dataset, digest)).cloned().or_else(|| stored.editing.text(digest)) {
            return Ok((text, None, Bytes::new()));
        }
        let position = stored.copies(dataset, digest)?.first().map_or(0, |copy| copy.position);
        Ok((stored.record(RecordId::new(dataset, position))?.1, None, Bytes::new()))
    }

    /// What to send a replica for a feed.
    pub(super) fn task(&self, stored: &Stored, id: ExecutionId, feed: &[Fed]) -> Result<Task> {
        // A streamed replay begins as an empty one, and must not make the execution be loaded.
        let outline = if feed.is_empty() { Rc::default() } else { stored.outline(id, None)? };
        let execution = stored.execution(id);
        let (capture, operator) = (&execution.capture, execution.capture.operator());
        let inputs = operator.inputs.iter().zip(&capture.ports[1..]).map(|(input, meta)| v1::ReplayInput {
            dataset: input.dataset.clone(),
            header: meta.header.as_ref().map(|header| header.raw.clone()).unwrap_or_default(),
            by_name: input.by_name,
            file: input.file.clone(),
            unterminated: false,
            // Left out for lines, so that what released stores remember of replays is still found.
            format: if matches!(input.format(), Format::Json | Format::Parquet) { input.format } else { 0 },
            // The rows of a workbook are fed as JSON Lines, so only the source has their schema.
            schema: match stored.run.graph().id(&input.dataset).filter(|_| meta.schema.is_empty()) {
                Some(dataset) => stored.run.graph().get(dataset).schema.clone(),
                None => meta.schema.clone(),
            },
        });
        let (mut inputs, mut records) = (Vec::from_iter(inputs), vec![Vec::new(); operator.inputs.len()]);
        let captured = feed.iter().filter_map(|fed| if let Fed::Captured(index) = fed { Some(*index) } else { None });
        let mut texts = if feed.is_empty() { Vec::new() } else { stored.texts(id, captured)? }.into_iter();
        let unterminated = capture.end.as_ref().map_or(&[][..], |end| &end.unterminated_ports);
        for fed in feed {
            let port = outline.ports.iter().position(|port| match *fed {
                Fed::Captured(index) => port.indexes.contains(&index),
                Fed::Novel(dataset, _) => port.dataset == dataset,
            });
            let Some(port) = port else { continue };
            inputs[port].unterminated = unterminated.contains(&(port as u32 + 1))
                && matches!(*fed, Fed::Captured(index) if outline.positions[index as usize] == capture.ports[port + 1].seen);
            let (text, header, schema) = match *fed {
                Fed::Captured(_) => (texts.next().unwrap_or_default(), None, Bytes::new()),
                Fed::Novel(dataset, digest) => self.text(stored, dataset, digest)?,
            };
            header.into_iter().for_each(|header| inputs[port].header = header.raw.clone());
            if !schema.is_empty() {
                inputs[port].schema = schema;
            }
            records[port].push(text);
        }
        let begin = v1::Begin {
            inputs,
            output_format: operator.format,
            fingerprint: operator.fingerprint.clone(),
            envelope: execution.call.as_ref().map_or(&capture.open.envelope, |call| &call.envelope).clone(),
            redacted: operator.redacted.clone(),
            column_types: capture.end.as_ref().map(|end| end.column_types.clone()).unwrap_or_default(),
            ..v1::Begin::default()
        };
        Ok(Task {
            pipeline: stored.run.meta.pipeline.clone(),
            operator: operator.name.clone(),
            begin,
            environment: None,
            records,
            streamed: None,
            tokens: execution.call.as_ref().and_then(|call| call.tokens),
        })
    }
}
