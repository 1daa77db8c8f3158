//! Records as the API shows them.

use bytes::Bytes;
use prober_proto::{fields_of, text_of, v1};
use prober_provenance::RecordId;
use tonic::Status;

use crate::{
    errors::{invalid, not_found},
    store::{BlockEntry, Reader, RunState, StoreError},
};

const DEFAULT_VALUE_BYTES: u64 = 64 << 10;

impl RunState {
    /// The stream in which a record's position counts.
    pub(crate) fn stream_of(&self, record: RecordId) -> u32 {
        let dataset = self.graph().get(record.dataset);
        let read = record.read_by.and_then(|reader| self.read_stream(self.graph().get(reader).name(), dataset.name()));
        read.unwrap_or(dataset.stream)
    }

    pub(crate) fn name(&self, record: RecordId) -> v1::RecordRef {
        let name = |dataset| self.graph().get(dataset).name().to_owned();
        let read_by = record.read_by.map(name).unwrap_or_default();
        v1::RecordRef { dataset: name(record.dataset), position: record.position, read_by }
    }

    /// The record that a request names, which may have expired or been lost.
    pub(crate) fn resolve(&self, name: Option<&v1::RecordRef>) -> Result<RecordId, Status> {
        let name = name.ok_or_else(|| invalid("no record is named: give its dataset and position"))?;
        let (graph, position) = (self.graph(), name.position);
        let dataset = graph.find(&name.dataset)?;
        let read_by = (!name.read_by.is_empty()).then(|| graph.find(&name.read_by)).transpose()?;
        if read_by.is_some_and(|reader| !graph.get(reader).inputs.contains(&dataset)) {
            return Err(not_found("reader of that dataset named", &name.read_by, []));
        }
        let record = RecordId { dataset, read_by, position };
        let last = self.meta.streams[self.stream_of(record) as usize].last;
        if !(1..=last).contains(&position) {
            let range =
                if last == 0 { "it has no records".into() } else { format!("its positions run from 1 to {last}") };
            return Err(
                prober_proto::ErrorCode::NotFound.status(format!("there is no {}:{position}: {range}", name.dataset))
            );
        }
        Ok(record)
    }

    /// The header that gives a block's records their fields.
    pub(crate) fn header_of(&self, entry: &BlockEntry) -> Option<&v1::Header> {
        self.captures[entry.capture as usize].ports[entry.port as usize].header.as_ref()
    }
}

/// Writes records into responses.
pub(crate) struct View {
    settings: v1::RecordView,
    /// The capture and calls last read: neighbouring records mostly share them.
    calls: (u32, Vec<v1::Call>),
}

impl View {
    pub(crate) fn new(settings: Option<v1::RecordView>) -> Self {
        Self { settings: settings.unwrap_or_default(), calls: (0, Vec::new()) }
    }

    /// In bytes.
    pub(crate) fn longest_value(&self) -> usize {
        Some(self.settings.max_value_bytes).filter(|&limit| limit > 0).unwrap_or(DEFAULT_VALUE_BYTES) as usize
    }

    pub(crate) fn record(&mut self, reader: &mut Reader, record: RecordId) -> Result<v1::Record, StoreError> {
        match reader.record(reader.run.stream_of(record), record.position)? {
            Some((entry, bytes)) => self.show(reader, record, &entry, &bytes),
            None => Ok(v1::Record { r#ref: Some(reader.run.name(record)), missing: true, ..v1::Record::default() }),
        }
    }

    pub(crate) fn records(&mut self, reader: &mut Reader, records: &[RecordId]) -> Result<Vec<v1::Record>, StoreError> {
        records.iter().map(|&record| self.record(reader, record)).collect()
    }

    pub(crate) fn show(
        &mut self,
        reader: &Reader,
        record: RecordId,
        entry: &BlockEntry,
        bytes: &[u8],
    ) -> Result<v1::Record, StoreError> {
        let (mut value, has_fields) = value_of(bytes, reader.run.header_of(entry));
        let truncated = cut(&mut value, self.longest_value());
        let operator = reader.run.captures[entry.capture as usize].operator();
        let file = if entry.port == 0 { &operator.file } else { &operator.inputs[entry.port as usize - 1].file };
        Ok(v1::Record {
            r#ref: Some(reader.run.name(record)),
            value,
            has_fields: has_fields && !truncated,
            truncated,
            raw: if self.settings.include_raw { bytes.to_vec().into() } else { Default::default() },
            line: if file.is_empty() { 0 } else { entry.line(record.position) },
            file: file.clone(),
            trace_id: self.trace_id(reader, entry, record.position)?.unwrap_or_default(),
            ..v1::Record::default()
        })
    }

    /// What is needed of a record, given its reduced form.
    pub(crate) fn reduction(
        &self,
        bytes: Bytes,
        header: Option<&v1::Header>,
        mut parts: Vec<v1::RecordPart>,
    ) -> v1::Reduction {
        let (mut value, has_fields) = value_of(&bytes, header);
        let is_cut = cut(&mut value, self.longest_value());
        let truncated =
            parts.iter_mut().fold(is_cut, |is_cut, part| cut(&mut part.text, self.longest_value()) | is_cut);
        let raw = if self.settings.include_raw { bytes } else { Bytes::new() };
        v1::Reduction { parts, value, has_fields: has_fields && !is_cut, truncated, raw }
    }

    /// The trace of the execution that wrote a record or, if none did, that read it.
    pub(crate) fn trace_id(
        &mut self,
        reader: &Reader,
        entry: &BlockEntry,
        position: u64,
    ) -> Result<Option<String>, StoreError> {
        let open = &reader.run.captures[entry.capture as usize].open;
        let traceparent = match open.has_calls {
            false => Some(&open.traceparent),
            true => reader.call_at(&mut self.calls, entry, position)?.map(|call| &call.traceparent),
        };
        Ok(traceparent.and_then(|traceparent| prober_telemetry::trace_id(traceparent)).map(str::to_owned))
    }
}

/// Shortens a text to at most so many bytes, and tells whether it was longer.
pub(crate) fn cut(text: &mut String, limit: usize) -> bool {
    let is_longer = text.len() > limit;
    if is_longer {
        text.truncate((0..=limit).rfind(|&end| text.is_char_boundary(end)).unwrap_or(0));
    }
    is_longer
}

/// A record's value as text, and whether that is a JSON object.
pub(crate) fn value_of(record: &[u8], header: Option<&v1::Header>) -> (String, bool) {
    match (fields_of(record, header), header) {
        (Some(fields), Some(_)) => (serde_json::Value::Object(fields).to_string(), true),
        (fields, _) => (String::from_utf8_lossy(text_of(record)).into_owned(), fields.is_some()),
    }
}
