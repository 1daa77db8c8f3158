//! Choosing an output's best specification: exact, then IO, then keys, and last one that was derived from a query.
//! One that is unusable gives way to the next.

use std::{collections::BTreeSet, rc::Rc};

use foldhash::HashMap;
use prober_proto::{field_at, fields_of, internal::as_indexed, v1};
use prober_provenance::{Declared, ExecutionId, Input, Method, Spec, Written};
use serde_json::Value;

use super::{
    super::asking::Result,
    catalog::{Catalog, Execution},
    parts,
};
use crate::store::{CaptureMeta, Index, SpecList, key_text};

/// A pass over a large execution's outputs starts afresh after this many.
const MOST_CACHED: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Specs {
    /// By capture and output: what its operator wrote about it.
    lines: HashMap<(u32, u64), SpecList>,
    /// The captures and outputs that `lines` covers.
    read: Vec<(u32, std::ops::RangeInclusive<u64>)>,
    chosen: HashMap<Written, Declared>,
    long_calls: Successes,
}

/// By capture and stream: whether a long call has ended well.
type Successes = HashMap<(u32, u64), bool>;

/// A specification, why there is none that can be used, or neither.
type Reading = std::result::Result<Option<Spec>, String>;

impl Specs {
    pub(super) fn best(&mut self, catalog: &mut Catalog, output: Written) -> Result<Declared> {
        if let Some(known) = self.chosen.get(&output) {
            return Ok(known.clone());
        }
        if self.chosen.len() + self.lines.len() > MOST_CACHED {
            *self = Self::default();
        }
        let execution = catalog.execution(output.execution);
        let capture = &*execution.capture;
        let Some(entry) = catalog.reader.entry(capture.ports[0].stream, output.position)? else {
            return Ok(Declared::default());
        };
        let local = entry.local(output.position);
        let lines = self.lines(catalog, capture, local)?;

        let mut declared = Declared { spec: None, fault: lines.bad.first().map(|bad| bad.message.clone()) };
        for source in 0..5 {
            let reading = match source {
                0 => written(catalog, capture, &lines.specs, Method::Exact),
                1 => written(catalog, capture, &lines.specs, Method::Io),
                2 => Ok(of_call(catalog, &execution, &mut self.long_calls)?),
                3 => by_keys(catalog, output)?,
                // The operator's author did not write it, so a fault in it is nothing to tell them.
                _ => written(catalog, capture, &lines.specs, Method::Replay).or(Ok(None)),
            };
            match reading {
                Ok(spec) => declared.spec = spec.map(Rc::new),
                Err(fault) => drop(declared.fault.get_or_insert(fault)),
            }
            if declared.spec.is_some() {
                break;
            }
        }
        declared.fault = match declared.fault {
            Some(fault) => Some(format!("the specification of output {} is unusable: {fault}", output.position)),
            None if lines.specs.is_empty() => stray_line(capture),
            None => None,
        };
        Ok(self.chosen.entry(output).or_insert(declared).clone())
    }

    fn lines(&mut self, catalog: &Catalog, capture: &CaptureMeta, output: u64) -> Result<SpecList> {
        let known = |(number, outputs): &(u32, std::ops::RangeInclusive<u64>)| {
            *number == capture.number && outputs.contains(&output)
        };
        if output <= capture.last_specified && !self.read.iter().rev().any(known) {
            let (outputs, list) = catalog.reader.specs_around(capture.number, output)?;
            let lines = &mut self.lines;
            list.specs
                .into_iter()
                .for_each(|spec| lines.entry((capture.number, spec.output)).or_default().specs.push(spec));
            list.bad.into_iter().for_each(|bad| lines.entry((capture.number, bad.output)).or_default().bad.push(bad));
            self.read.push((capture.number, outputs));
        }
        Ok(self.lines.get(&(capture.number, output)).cloned().unwrap_or_default())
    }
}

/// What the operator wrote itself. Several exact lines give more ways; several IO lines, more inputs.
fn written(catalog: &Catalog, capture: &CaptureMeta, lines: &[v1::Spec], method: Method) -> Reading {
    let kind = (method == Method::Exact, method == Method::Replay);
    let lines: Vec<&v1::Spec> = lines.iter().filter(|line| (line.exact, line.derived) == kind).collect();
    let Some(first) = lines.first() else { return Ok(None) };
    let ways = lines.iter().flat_map(|line| &line.ways).map(|way| inputs_of(catalog, capture, way));
    let mut ways = ways.collect::<std::result::Result<Vec<_>, _>>()?;
    if ways.is_empty() {
        return Err("it lists no way".into());
    }
    if method != Method::Exact {
        ways = vec![ways.into_iter().flatten().collect()];
    }
    ways.sort_by_key(BTreeSet::len);
    Ok(Some(Spec { method, ways: ways.into_iter().map(Vec::from_iter).collect(), how: first.how.clone() }))
}

fn inputs_of(catalog: &Catalog, capture: &CaptureMeta, way: &v1::Way) -> std::result::Result<BTreeSet<Input>, String> {
    if way.ports.len() != way.positions.len() {
        return Err("its ports and positions differ in number".into());
    }
    let inputs = way.ports.iter().zip(&way.positions).map(|(&port, &position)| {
        let input = (port as usize).checked_sub(1).and_then(|index| capture.operator().inputs.get(index));
        let name = &input.ok_or(format!("there is no input {port}"))?.dataset;
        let seen = capture.ports[port as usize].seen;
        let dataset = catalog.graph.id(name).filter(|_| (1..=seen).contains(&position));
        dataset
            .map(|dataset| Input { dataset, position })
            .ok_or(format!("it names record {position} of {name}, which has {seen}"))
    });
    inputs.collect()
}

/// A call used what it was sent. For a batch that says little, so replay is preferred where it can be had.
fn of_call(
    catalog: &Catalog,
    Execution { dataset, capture, call }: &Execution,
    long_calls: &mut Successes,
) -> Result<Option<Spec>> {
    let Some(call) = call else { return Ok(None) };
    let asking = catalog.allowance.asking;
    let is_batch = parts::inputs_of(call).flatten().nth(1).is_some();
    if is_batch
        && !capture.operator().never_replay
        && asking.may_replay
        && asking.shared.replicas.count(&catalog.run.meta.pipeline, capture.operator()) > 0
        && has_succeeded(catalog, capture.number, call, long_calls)?
    {
        return Ok(None);
    }
    let mut inputs = catalog.graph.get(*dataset).inputs.iter().copied();
    Ok(inputs.find(|&at| capture.port_of(catalog.graph.get(at).name()).is_some()).map(|dataset| {
        let way = parts::inputs_of(call).flatten().map(|position| Input { dataset, position }).collect();
        Spec { method: Method::Io, ways: vec![way], how: String::new() }
    }))
}

/// One that has not ended is better not made again, since its replay may never end either.
fn has_succeeded(catalog: &Catalog, capture: u32, call: &v1::Call, known: &mut Successes) -> Result<bool> {
    let Some(part) = &call.part else { return Ok(!call.failed) };
    if let Some(&known) = known.get(&(capture, part.stream)) {
        return Ok(known);
    }
    let later = parts::after(&catalog.reader, catalog.allowance, capture, call)?;
    let last = later.last().unwrap_or(call);
    Ok(*known.entry((capture, part.stream)).or_insert(parts::is_last(last) && !last.failed))
}

fn by_keys(catalog: &mut Catalog, output: Written) -> Result<Reading> {
    let capture = catalog.execution(output.execution).capture.clone();
    let keys = &capture.operator().foreign_keys;
    let record =
        if keys.is_empty() { None } else { catalog.reader.record(capture.ports[0].stream, output.position)? };
    let Some((entry, record)) = record else { return Ok(Ok(None)) };
    let fields = fields_of(&record, catalog.run.header_of(&entry)).unwrap_or_default();
    let mut way = BTreeSet::new();
    for key in keys {
        let values = field_at(&fields, &key.field);
        if values.is_empty() {
            return Ok(Err(format!("it has no field {}", key.field)));
        }
        let items =
            values.into_iter().flat_map(|value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice));
        // A table has no null, so there an empty cell stands for one.
        let absent = |item: &Value| item.is_null() || (capture.ports[0].header.is_some() && *item == "");
        for item in items.filter(|item| !absent(item)) {
            let named = key_text(item)
                .map(|text| keyed(catalog, output.execution, key, &text))
                .transpose()?
                .unwrap_or_default();
            if named.is_empty() {
                let item: String = item.to_string().chars().take(80).collect();
                return Ok(Err(format!(
                    "its {} is {item}, and no record of {} has that {}",
                    key.field, key.dataset, key.key
                )));
            }
            way.extend(named);
        }
    }
    // Keys that are all null do not show that the output needs no input.
    Ok(Ok((!way.is_empty()).then(|| Spec {
        method: Method::ForeignKey,
        ways: vec![Vec::from_iter(way)],
        how: String::new(),
    })))
}

/// The inputs of an execution that have a key.
fn keyed(catalog: &mut Catalog, id: ExecutionId, key: &v1::ForeignKey, text: &str) -> Result<Vec<Input>> {
    let Execution { capture, call, .. } = &*catalog.execution(id);
    let Some((port, dataset)) = capture.port_of(&key.dataset).zip(catalog.graph.id(&key.dataset)) else {
        return Ok(Vec::new());
    };
    let (index, indexed) = (Index::by_key(capture.ports[port].stream, &key.key), as_indexed(text));
    let is_table = |port: usize| capture.ports[port].header.is_some();
    let mut found = catalog.look_up(&index, Index::key_digest(if is_table(port) { &indexed } else { text }))?;
    // A writer of CSV may have turned the key's own "\n" into a CRLF.
    if found.is_empty() && is_table(0) && indexed != text {
        found = catalog.look_up(&index, Index::key_digest(&indexed))?;
    }
    let own = found.iter().filter(|(entry, _)| entry.capture == capture.number).map(|(entry, at)| entry.local(*at));
    let own =
        own.filter(|local| call.as_ref().is_none_or(|call| parts::inputs_of(call).any(|range| range.contains(local))));
    Ok(own.map(|position| Input { dataset, position }).collect())
}

/// A line that may have been meant for an output which has none.
fn stray_line(capture: &CaptureMeta) -> Option<String> {
    let (named, written) = (capture.last_specified, capture.ports[0].seen);
    if !capture.unreadable_spec.is_empty() {
        return Some(format!("a specification line is unreadable: {}", capture.unreadable_spec));
    }
    (capture.end.is_some() && named > written).then(|| format!("a specification names output {named} of {written}"))
}
