//! Listing a dataset's records.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use memchr::memmem::Finder;
use prober_proto::{ErrorCode, fields_of, v1};
use prober_provenance::RecordId;
use prost::Message;
use serde_json::Value;
use tonic::Status;

use super::catalog::{bad_token, page_size};
use crate::{
    access::{Grant, Right},
    condition::{Condition, Verdict, absence},
    errors::invalid,
    shared::Shared,
    store::{Reader, RunState},
    view::View,
};

/// A page ends after this long, however little has matched.
const SCAN_TIME: Duration = Duration::from_millis(500);
/// Or at this size, which with one more record of the default length stays under gRPC's usual 4 MiB.
const PAGE_BYTES: usize = 3 << 20;

pub(super) fn list_records(
    shared: &Shared,
    grant: &Grant,
    request: v1::ListRecordsRequest,
) -> Result<v1::ListRecordsResponse, Status> {
    let trace_id = request.trace_id.to_ascii_lowercase();
    let mut run = shared.run(grant, Right::Read, request.run.as_ref())?;
    if !trace_id.is_empty() {
        if trace_id.len() != 32 || !trace_id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(invalid("a trace id is 32 hexadecimal digits: copy it from the dashboard"));
        }
        if request.run.as_ref().is_some_and(|name| name.run.is_empty()) {
            run = run_with_trace(shared, &run.meta.pipeline, &trace_id)?;
        }
    }
    let (graph, began) = (run.graph(), Instant::now());
    let dataset = graph.find(&request.dataset)?;
    let stream = graph.get(dataset).stream;
    let condition = (!request.r#where.is_empty()).then(|| Condition::parse(&request.r#where)).transpose()?;
    let text = Text::new(&request.text);
    let first = request.from_position.max(1);
    let last = if request.to_position == 0 { u64::MAX } else { request.to_position };
    let mut next =
        if request.page_token.is_empty() { first } else { request.page_token.parse().map_err(|_| bad_token())? };

    let expired = (run.meta.streams[stream as usize].expired_through.min(last) + 1).saturating_sub(first);
    let mut page = v1::ListRecordsResponse { run: run.meta.name.clone(), expired, ..Default::default() };
    let (reader, mut view, mut bytes) = (Reader::new(shared.store.clone(), run.clone()), View::new(request.view), 0);
    let is_full = |page: &v1::ListRecordsResponse, bytes| {
        page.records.len() == page_size(request.page_size) || bytes > PAGE_BYTES
    };
    while let Some(entry) = reader.entry_from(stream, next)?.filter(|entry| entry.first.max(next) <= last) {
        let open = &run.captures[entry.capture as usize].open;
        let other_trace = !trace_id.is_empty() && !open.has_calls && !open.traceparent.contains(&trace_id);
        let block =
            if graph.counts(entry.capture) && !other_trace { reader.block_uncached(entry.clone())? } else { None };
        let header = run.header_of(&entry);
        // One search of a block is many times quicker than one of each record. A full page ends at the next record.
        let block = block.filter(|block| is_full(&page, bytes) || text.may_be_in(block.records().as_bytes(), header));
        for (position, record) in
            block.iter().flat_map(|block| block.iter()).filter(|(at, _)| (next..=last).contains(at))
        {
            let out_of_time = condition.is_some() && position > next && began.elapsed() > SCAN_TIME;
            if is_full(&page, bytes) || out_of_time {
                return Ok(v1::ListRecordsResponse { next_page_token: position.to_string(), ..page });
            }
            if !text.is_in(record, header)
                || (!trace_id.is_empty() && view.trace_id(&reader, &entry, position)?.as_ref() != Some(&trace_id))
            {
                continue;
            }
            let verdict = condition.as_ref().map(|condition| condition.judge(record, header));
            page.where_judged += u64::from(matches!(verdict, Some(Verdict::Judged(_))));
            match verdict {
                None | Some(Verdict::Judged(true)) => {
                    let record = view.show(&reader, RecordId::new(dataset, position), &entry, record)?;
                    bytes += record.encoded_len();
                    page.records.push(record);
                }
                Some(Verdict::Failed(error)) if page.where_error.is_empty() => {
                    page.where_error = format!("{}:{position}: {error}", request.dataset);
                }
                Some(Verdict::Lacks(what)) if page.where_absent.is_empty() => {
                    page.where_absent = format!("{}:{position}: {}", request.dataset, absence(&what, record, header));
                }
                Some(_) => {}
            }
        }
        next = entry.last() + 1;
        if began.elapsed() > SCAN_TIME {
            return Ok(v1::ListRecordsResponse { next_page_token: next.to_string(), ..page });
        }
    }
    Ok(page)
}

fn run_with_trace(shared: &Shared, pipeline: &str, trace_id: &str) -> Result<Arc<RunState>, Status> {
    let is_it = |traceparent: &str| prober_telemetry::trace_id(traceparent) == Some(trace_id);
    for (_, id, _) in shared.store.runs(pipeline) {
        let Some(run) = shared.store.run(id)? else { continue };
        let reader = Reader::new(shared.store.clone(), run.clone());
        let mut found = run.captures.iter().any(|capture| is_it(&capture.open.traceparent));
        for capture in run.captures.iter().filter(|capture| capture.open.has_calls) {
            reader.calls_from(capture.number, 0, 0, |calls| {
                found = found || calls.iter().any(|call| is_it(&call.traceparent));
                !found
            })?;
        }
        if found {
            return Ok(run);
        }
    }
    Err(ErrorCode::NotFound
        .status(format!("no run of {pipeline:?} has the trace {trace_id}: check the pipeline's name")))
}

/// Text to look for, in a record's bytes or, where those are escaped or quoted, in its values.
struct Text<'a>(Finder<'a>);

impl<'a> Text<'a> {
    fn new(text: &'a str) -> Self {
        Self(Finder::new(text))
    }

    fn is_in(&self, record: &[u8], header: Option<&v1::Header>) -> bool {
        self.0.find(record).is_some()
            || (self.may_be_escaped(record, header)
                && fields_of(record, header).is_some_and(|all| all.values().any(|v| self.is_in_value(v))))
    }

    /// Whether it could be in any of the records that lie in these bytes.
    fn may_be_in(&self, records: &[u8], header: Option<&v1::Header>) -> bool {
        self.0.find(records).is_some() || self.may_be_escaped(records, header)
    }

    fn may_be_escaped(&self, bytes: &[u8], header: Option<&v1::Header>) -> bool {
        let is_plain = self.0.needle().iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b' ');
        !is_plain && memchr::memchr(if header.is_some() { b'"' } else { b'\\' }, bytes).is_some()
    }

    fn is_in_value(&self, value: &Value) -> bool {
        match value {
            Value::String(text) => self.0.find(text.as_bytes()).is_some(),
            Value::Array(items) => items.iter().any(|item| self.is_in_value(item)),
            Value::Object(fields) => fields.values().any(|field| self.is_in_value(field)),
            _ => false,
        }
    }
}
