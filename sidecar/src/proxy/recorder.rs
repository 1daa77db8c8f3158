//! Turns the reports of calls into records, on a thread of its own, so that no call waits for that.
//!
//! A long call is recorded in parts. Each has its own records, and names the inputs of the parts before it.

use std::{collections::HashMap, mem, sync::Arc};

use prober_proto::v1;
use prost::Message;
use prost_reflect::{MessageDescriptor, MethodDescriptor};

use super::{
    bodies::Records,
    divider::{Divider, NOT_KEPT, Outlook, Stretch},
    envelope::Shape,
    head::Status,
    inbox::{Inbox, Opening, Outcome, Report},
    model::ModelCall,
    schemas::Schemas,
};
use crate::{
    Error, background,
    capture::{Capture, Note},
    redact::Redactor,
};

/// A part names at most this many stretches of earlier inputs, and this many inputs in them.
const MAX_EARLIER_RANGES: usize = 256;
const MAX_EARLIER_INPUTS: u64 = 1_000_000;

pub(super) struct Recorder {
    pub(super) capture: Capture,
    /// Starts another capture, for when the run has been deleted.
    pub(super) start: Box<dyn Fn() -> Result<Capture, Error> + Send>,
    pub(super) redactor: Option<Redactor>,
    pub(super) schemas: Arc<Schemas>,
}

/// What is known of a call between its reports.
struct Progress {
    opening: Opening,
    method: Option<MethodDescriptor>,
    request: Divider,
    response: Divider,
    /// That of the inputs so far.
    shape: Option<Shape>,
    inputs: u64,
    /// A request that was not kept cannot be made again.
    is_kept: bool,
    earlier: Earlier,
}

/// The parts of a call that are recorded already.
#[derive(Default)]
struct Earlier {
    parts: u32,
    inputs: Vec<v1::Positions>,
    unlisted: u64,
}

/// One side of a part.
#[derive(Default)]
struct Divided<'a> {
    records: Option<Records<'a>>,
    gap: Option<&'static str>,
}

impl Recorder {
    /// Works until the inbox is closed, and gives the capture to be finished.
    pub(super) fn run(mut self, inbox: &Inbox) -> Capture {
        let mut streams = HashMap::new();
        loop {
            let post = inbox.take();
            if self.capture.is_unwanted()
                && let Ok(next) = (self.start)()
            {
                mem::replace(&mut self.capture, next).finish(None, 0, || true);
                streams.drain().for_each(|_| inbox.miss("a call began in a run that has been deleted"));
            }
            for mut report in post.reports {
                let (stream, is_last) = (report.stream, report.outcome.is_some());
                let begun = report.opening.take().map(|opening| self.begin(opening, report.bodies[0].kind.is_grpc));
                let Some(mut progress) = begun.or_else(|| streams.remove(&stream)) else { continue };
                self.record(&mut progress, report);
                if !is_last {
                    streams.insert(stream, progress);
                }
            }
            if let Some((calls, cause)) = post.missed {
                let queue = self.capture.queue();
                let mut recording = queue.lock();
                [0, 1].into_iter().for_each(|port| recording.skip(port, calls, cause));
            }
            if post.is_last {
                return self.capture;
            }
        }
    }

    fn begin(&self, opening: Opening, is_grpc: bool) -> Progress {
        if is_grpc
            && self.schemas.is_worth_loading()
            && let Ok(runtime) = background::runtime()
        {
            runtime.block_on(self.schemas.load());
            // This closes the connection, and does not wait for a name lookup that hangs.
            runtime.shutdown_background();
        }
        let method = is_grpc.then(|| self.schemas.method(&opening.envelope.path)).flatten();
        let (request, response, shape, inputs, earlier) = Default::default();
        Progress { opening, method, request, response, shape, inputs, is_kept: true, earlier }
    }

    fn record(&self, progress: &mut Progress, Report { stream, bodies, status, outcome, .. }: Report) {
        let [request, response] = bodies;
        let (is_sent, is_grpc, is_page) = (request.has_ended, request.kind.is_grpc, response.kind.is_page);
        progress.request.add(request);
        progress.response.add(response);
        let [sent, answered] = progress.take(status.is_some(), outcome);
        let is_whole = progress.earlier.parts == 0 && outcome.is_some();
        let (Opening { envelope, model, .. }, stretches) = (&mut progress.opening, [sent.as_ref(), answered.as_ref()]);
        let is_success = status.is_some_and(Status::is_success);
        let understood = |model| ModelCall::of(model, stretches, is_success, self.redactor.as_ref(), envelope);
        let ModelCall { prompt, reply, tokens, is_finished } =
            model.as_ref().filter(|_| is_whole).and_then(understood).unwrap_or_default();
        let mut inputs = self.divide(sent.as_ref(), progress.method.as_ref().map(MethodDescriptor::input), prompt);
        let mut outputs = self.divide(answered.as_ref(), progress.method.as_ref().map(MethodDescriptor::output), reply);
        progress.opening.envelope.is_altered |= progress.mask_keys(&mut inputs);
        progress.mask_keys(&mut outputs);
        if let Some(Records { shape, records }) = &mut inputs.records {
            // A body that was announced and never sent leaves only the request itself to record.
            if !progress.request.has_begun() && !is_sent && !is_grpc {
                (*shape, progress.is_kept) = (Shape::Bodiless, false);
            }
            if *shape == Shape::Bodiless && inputs.gap.is_none() {
                records.push(progress.opening.envelope.request_line().into());
            }
            progress.see_inputs(*shape, records.len());
        }
        progress.is_kept &= inputs.gap.is_none();
        if outcome.is_none() && inputs.is_empty() && outputs.is_empty() {
            return;
        }

        let envelope = &mut progress.opening.envelope;
        if let Some(records) = &outputs.records {
            envelope.set_response(records.shape);
        }
        envelope.is_page = status.map(|_| is_page);
        envelope.status = match (status, outcome) {
            (Some(status), _) if !status.is_grpc() => status.0,
            (status, Some(_)) => status.unwrap_or(Status::UNKNOWN).0,
            (_, None) if is_grpc => 0,
            (_, None) => 200,
        };
        let traceparent = &mut progress.opening.traceparent;
        let mut call = v1::Call {
            envelope: if progress.is_kept { envelope.encode_to_vec().into() } else { Default::default() },
            traceparent: if outcome.is_some() { mem::take(traceparent) } else { traceparent.clone() },
            altered: envelope.is_altered,
            failed: is_finished.map_or(outcome.is_some_and(|outcome| outcome.has_failed), |is_finished| !is_finished),
            tokens,
            part: (!is_whole).then(|| v1::Part {
                stream,
                index: progress.earlier.parts,
                is_last: outcome.is_some(),
                earlier_inputs: progress.earlier.inputs.clone(),
                unlisted_inputs: progress.earlier.unlisted,
            }),
            ..v1::Call::default()
        };
        let queue = self.capture.queue();
        let mut recording = queue.lock();
        let mut append = |port, Divided { records, gap }| {
            let first = recording.next_position(port);
            records.iter().flat_map(|it| &it.records).for_each(|record| recording.push(port, Some(record), 0));
            gap.into_iter().for_each(|cause| recording.skip(port, 1, cause));
            (first, (recording.next_position(port) - first) as u32)
        };
        ((call.first_input, call.inputs), (call.first_output, call.outputs)) = (append(1, inputs), append(0, outputs));
        if outcome.is_none() {
            progress.earlier.add(call.first_input, call.inputs.into());
        }
        recording.note(Note::Call(call));
    }

    /// The records of a call to a model are `known` already.
    fn divide<'a>(
        &self,
        stretch: Option<&'a Stretch>,
        schema: Option<MessageDescriptor>,
        known: Option<Records<'a>>,
    ) -> Divided<'a> {
        let Some(Stretch { kind, text, gap }) = stretch else { return Divided::default() };
        let Some(mut records) = known.or_else(|| kind.split(text, schema.as_ref())) else {
            return Divided { records: None, gap: Some(NOT_KEPT) };
        };
        records.mask(self.redactor.as_ref());
        Divided { records: Some(records), gap: *gap }
    }
}

impl Progress {
    /// By side, what can be recorded now.
    fn take(&mut self, is_answered: bool, outcome: Option<Outcome>) -> [Option<Stretch>; 2] {
        let Some(Outcome { is_abandoned, .. }) = outcome else {
            let sent = self.request.take(Outlook::Flowing);
            // No output may be recorded before an input that it can rest on.
            let may_answer = !self.request.is_undivided();
            return [sent, may_answer.then(|| self.response.take(Outlook::Flowing)).flatten()];
        };
        let outlook = if is_abandoned || !is_answered { Outlook::Dropped } else { Outlook::CutOff };
        [self.request.take(Outlook::Dropped), self.response.take(outlook)]
    }

    /// Tells whether the records held one.
    fn mask_keys(&self, divided: &mut Divided) -> bool {
        let model = self.opening.model.as_ref().zip(divided.records.as_mut());
        model.is_some_and(|((_, keys), records)| records.mask_keys(keys))
    }

    fn see_inputs(&mut self, shape: Shape, count: usize) {
        self.inputs += count as u64;
        self.is_kept &= *self.shape.get_or_insert(shape) == shape;
        let envelope = &mut self.opening.envelope;
        envelope.set_request(shape);
        envelope.is_batch = matches!(shape, Shape::JsonArray | Shape::JsonLines | Shape::OpenAi | Shape::Anthropic)
            || self.method.as_ref().map_or(self.inputs > 1, MethodDescriptor::is_client_streaming);
    }
}

impl Earlier {
    fn add(&mut self, first: u64, count: u64) {
        self.parts = self.parts.saturating_add(1);
        match self.inputs.last_mut() {
            _ if count == 0 => return,
            Some(last) if last.first + last.count == first => last.count += count,
            _ => self.inputs.push(v1::Positions { first, count }),
        }
        // The first range is kept the longest, since the opening of a stream often says what all of it is for.
        if self.inputs.len() > MAX_EARLIER_RANGES {
            self.unlisted += self.inputs.remove(1).count;
        }
        let mut excess = self.inputs.iter().map(|range| range.count).sum::<u64>().saturating_sub(MAX_EARLIER_INPUTS);
        self.unlisted += excess;
        self.inputs.retain_mut(|range| {
            let dropped = excess.min(range.count);
            (range.first, range.count, excess) = (range.first + dropped, range.count - dropped, excess - dropped);
            range.count > 0
        });
    }
}

impl Divided<'_> {
    fn is_empty(&self) -> bool {
        self.gap.is_none() && self.records.as_ref().is_none_or(|it| it.records.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn earlier_inputs_are_listed_or_else_counted() {
        let mut earlier = Earlier::default();
        let ends = |earlier: &Earlier| {
            [0, earlier.inputs.len() - 1].map(|at| (earlier.inputs[at].first, earlier.inputs[at].count))
        };
        [(1, 2), (3, 0), (3, 1)].into_iter().for_each(|(first, count)| earlier.add(first, count));
        assert_eq!((ends(&earlier), earlier.parts, earlier.unlisted), ([(1, 3); 2], 3, 0));
        (1..=300).for_each(|part| earlier.add(part * 10, 1));
        assert_eq!((ends(&earlier), earlier.inputs.len(), earlier.unlisted), ([(1, 3), (3000, 1)], 256, 45));
        earlier.add(4000, MAX_EARLIER_INPUTS + 5);
        assert_eq!((ends(&earlier), earlier.unlisted), ([(4005, MAX_EARLIER_INPUTS); 2], 308));
    }
}
