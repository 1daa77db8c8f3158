//! A long call is stored in parts. Each is an execution, which has its own records and the inputs of those before it.

use std::ops::Range;

use prober_proto::v1;
use prober_provenance::internal::Budget;

use super::super::asking::{Allowance, Result};
use crate::store::{Reader, call_range};

/// More than a question follows of one operator's executions.
const MOST_PARTS: usize = 2048;

/// Where a call's inputs are, rising. They are made to be so, whatever its sender said.
pub(super) fn inputs_of(call: &v1::Call) -> impl Iterator<Item = Range<u64>> {
    let mut next = 1;
    let earlier = call.part.iter().flat_map(|part| &part.earlier_inputs).map(move |range| {
        let start = range.first.max(next);
        next = range.first.saturating_add(range.count).min(call.first_input).max(start);
        start..next
    });
    earlier.chain([call_range(call, 1)]).filter(|range| !range.is_empty())
}

/// The parts that follow one in its call, as far as they are stored: those that have outputs, and the last.
pub(super) fn after(reader: &Reader, allowance: &Allowance, capture: u32, call: &v1::Call) -> Result<Vec<v1::Call>> {
    let Some(own) = call.part.as_ref().filter(|part| !part.is_last) else { return Ok(Vec::new()) };
    let mut later: Vec<v1::Call> = Vec::new();
    let is_later = |other: &v1::Call| {
        let part = other.part.as_ref().filter(|part| part.stream == own.stream && part.index > own.index);
        part.is_some_and(|part| other.outputs > 0 || part.is_last)
    };
    reader.calls_from(capture, 0, call.first_output.saturating_sub(1), |calls| {
        later.extend(calls.into_iter().filter(is_later));
        !later.last().is_some_and(is_last) && later.len() < MOST_PARTS && allowance.check().is_ok()
    })?;
    allowance.check()?;
    Ok(later)
}

/// Whether nothing of its call follows.
pub(super) fn is_last(call: &v1::Call) -> bool {
    call.part.as_ref().is_none_or(|part| part.is_last)
}
