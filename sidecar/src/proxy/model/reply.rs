//! Makes one record of what a model said, whether that came at once or as a stream.
//!
//! It has `role` and `content`, then `parsed` if the content is JSON, `refusal`, and `tool_calls` with a `name` and
//! `arguments` each. Ids, times, usage and reasoning are left out, since they never recur. A stream that
//! stops before its end is `unfinished`.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::{super::events, Dialect};
use crate::redact::Redactor;

#[derive(Default)]
pub(in super::super) struct Reply {
    /// One for each choice, and one for an error that a stream ended with.
    pub(super) records: Vec<Value>,
    pub(super) input_tokens: Option<u64>,
    pub(super) output_tokens: Option<u64>,
    /// A digest of its id. 0 if it has none.
    pub(in super::super) id: u64,
    /// The model came to its end, and no error followed.
    pub(in super::super) is_finished: bool,
}

#[derive(Default)]
struct Choice {
    content: String,
    refusal: String,
    /// The name and the arguments of each, by its index.
    calls: BTreeMap<u64, [String; 2]>,
}

#[derive(Default)]
struct Assembly {
    reply: Reply,
    choices: BTreeMap<u64, Choice>,
    error: Option<Value>,
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn indexed(list: &Value) -> impl Iterator<Item = (u64, &Value)> {
    (0..)
        .zip(list.as_array().into_iter().flatten())
        .map(|(place, item)| (item["index"].as_u64().unwrap_or(place), item))
}

impl Reply {
    /// `None` if the body is not what a model answers.
    pub(in super::super) fn of(dialect: Dialect, body: &[u8], is_events: bool) -> Option<Self> {
        let mut assembly = Assembly::default();
        for part in if is_events { events::data(body) } else { vec![body.into()] } {
            let Ok(part) = serde_json::from_slice::<Value>(&part) else {
                assembly.reply.is_finished |= *part == *b"[DONE]";
                continue;
            };
            assembly.error = assembly.error.or_else(|| part.get("error").filter(|it| !it.is_null()).cloned());
            match dialect {
                Dialect::OpenAi => assembly.add_completion(&part),
                Dialect::Anthropic => assembly.add_event(&part),
            }
        }
        let Assembly { reply, choices, error } = assembly;
        let is_finished = error.is_none() && (reply.is_finished || !is_events);
        let mut records = Vec::from_iter(Some(choices).filter(|it| !it.is_empty())?.into_values().map(Choice::record));
        records.iter_mut().filter(|_| !is_finished).for_each(|record| record["unfinished"] = true.into());
        records.extend(error.map(|error| json!({"error": error})));
        Some(Self { records, is_finished, ..reply })
    }

    /// Its records. What is masked in `content` or in `parsed` must not live on in the other.
    pub(in super::super) fn masked(self, redactor: Option<&Redactor>) -> Vec<Vec<u8>> {
        let mask = |mut record: Value| {
            let Some((redactor, fields)) = redactor.zip(record.as_object_mut()) else { return record };
            if redactor.covers("content") {
                fields.retain(|name, _| !["parsed", "tool_calls", "refusal"].contains(&name.as_str()));
            } else if let Some(parsed) = fields.get("parsed").map(|parsed| json!({"parsed": parsed}).to_string())
                && redactor.mask(parsed.as_bytes(), None) != parsed.as_bytes()
            {
                fields["content"] = redactor.token(text(&fields["content"]).as_bytes()).into();
            }
            record
        };
        self.records.into_iter().map(|record| mask(record).to_string().into_bytes()).collect()
    }
}

impl Assembly {
    fn note_id(&mut self, id: &Value) {
        self.reply.id = id.as_str().filter(|id| !id.is_empty()).map_or(self.reply.id, |id| xxh3_64(id.as_bytes()));
    }

    /// A whole completion, or a chunk of one.
    fn add_completion(&mut self, completion: &Value) {
        self.note_id(&completion["id"]);
        let (usage, reply) = (&completion["usage"], &mut self.reply);
        reply.input_tokens = usage["prompt_tokens"].as_u64().or(reply.input_tokens);
        reply.output_tokens = usage["completion_tokens"].as_u64().or(reply.output_tokens);
        for (index, given) in indexed(&completion["choices"]) {
            let (choice, said) =
                (self.choices.entry(index).or_default(), given.get("delta").unwrap_or(&given["message"]));
            reply.is_finished |= given["finish_reason"].is_string();
            choice.content += text(&said["content"]);
            choice.content.extend(indexed(&said["content"]).map(|(_, block)| text(&block["text"])));
            choice.refusal += text(&said["refusal"]);
            let calls = indexed(&said["tool_calls"]).map(|(index, call)| (index, &call["function"]));
            for (index, function) in
                calls.chain(said.get("function_call").filter(|it| it.is_object()).map(|it| (0, it)))
            {
                choice.add_call(index, &function["name"], &function["arguments"]);
            }
        }
    }

    /// A whole message, or an event of its stream.
    fn add_event(&mut self, event: &Value) {
        let message = event.get("message").unwrap_or(event);
        let (usage, index, delta) = (&message["usage"], event["index"].as_u64().unwrap_or(0), &event["delta"]);
        if let Some(uncached) = usage["input_tokens"].as_u64() {
            let cached = ["cache_creation_input_tokens", "cache_read_input_tokens"].map(|name| usage[name].as_u64());
            self.reply.input_tokens = Some(cached.into_iter().flatten().fold(uncached, u64::saturating_add));
        }
        self.reply.output_tokens = usage["output_tokens"].as_u64().or(self.reply.output_tokens);
        self.reply.is_finished |= event["type"] == "message_stop";
        if message["content"].is_array() {
            self.note_id(&message["id"]);
        } else if !text(&event["type"]).starts_with("content_block") {
            return;
        }
        let choice = self.choices.entry(0).or_default();
        for (index, block) in indexed(&message["content"]).chain([(index, &event["content_block"])]) {
            choice.content += text(&block["text"]);
            if block["type"] == "tool_use" {
                choice.add_call(index, &block["name"], &block["input"]);
            }
        }
        choice.content += text(&delta["text"]);
        if choice.calls.contains_key(&index) {
            choice.add_call(index, &Value::Null, &delta["partial_json"]);
        }
    }
}

impl Choice {
    /// The arguments are an object, or more of its text. A stream begins them with an empty object.
    fn add_call(&mut self, index: u64, name: &Value, arguments: &Value) {
        let [own_name, own_arguments] = self.calls.entry(index).or_default();
        if own_name.is_empty() {
            *own_name += text(name);
        }
        match arguments {
            Value::Object(fields) if !fields.is_empty() => *own_arguments = arguments.to_string(),
            more => *own_arguments += text(more),
        }
    }

    fn record(self) -> Value {
        let mut record = json!({"role": "assistant", "content": self.content});
        if let Some(parsed) = json_in(&self.content) {
            record["parsed"] = parsed;
        }
        if !self.refusal.is_empty() {
            record["refusal"] = self.refusal.into();
        }
        let call = |[name, arguments]: [String; 2]| {
            let parsed = json_in(if arguments.is_empty() { "{}" } else { &arguments });
            json!({"name": name, "arguments": parsed.unwrap_or(arguments.into())})
        };
        if !self.calls.is_empty() {
            record["tool_calls"] = self.calls.into_values().map(call).collect();
        }
        record
    }
}

/// The object or list that a text is, or that its first fenced block of code is.
fn json_in(text: &str) -> Option<Value> {
    let fenced = text.split("```").nth(1).map(|code| code.strip_prefix("json").unwrap_or(code));
    let parsed = serde_json::from_str::<Value>(text).ok().or_else(|| serde_json::from_str(fenced?).ok());
    parsed.filter(|value| value.is_object() || value.is_array())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_that_stops_early_or_fails_says_so() {
        let chunk = r#"data: {"choices": [{"delta": {"content": "Hal"}}]}"#;
        let (said, cut) = (
            json!({"role": "assistant", "content": "Hal"}),
            json!({"role": "assistant", "content": "Hal", "unfinished": true}),
        );
        for (end, expected) in [
            ("data: [DONE]", vec![said]),
            ("", vec![cut.clone()]),
            (r#"data: {"error": "busy"}"#, vec![cut, json!({"error": "busy"})]),
        ] {
            let reply = Reply::of(Dialect::OpenAi, format!("{chunk}\n\n{end}\n\n").as_bytes(), true).unwrap();
            assert_eq!(reply.records, expected);
        }
    }
}
