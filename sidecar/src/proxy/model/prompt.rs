//! Divides a request to a model into records: one for each message or, if it has several, for each block of its content.
//!
//! A record is its message, with `turn` counting the messages from 1. Anthropic's `system` is turn 0, and the results of
//! parallel calls share a turn. Its `content` is a string, or one block that is not text. Each of OpenAI's `tool_calls`
//! is a record of its own, and a tool's result names that `tool`.

use std::collections::HashMap;

use serde_json::{Map, Value, json};

use super::{super::keys, Dialect};

pub(super) struct Prompt {
    pub(super) records: Vec<Vec<u8>>,
    /// The request less its messages.
    pub(super) settings: Vec<u8>,
    pub(super) turns: u32,
    /// A credential was taken out of the settings.
    pub(super) is_altered: bool,
}

impl Prompt {
    /// `None` if the body is no conversation.
    pub(super) fn of(dialect: Dialect, body: &[u8]) -> Option<Self> {
        let mut settings: Map<String, Value> = serde_json::from_slice(body).ok()?;
        let Value::Array(messages) = settings.shift_remove("messages")? else { return None };
        // Many services that have nothing to do with models have a `/messages`.
        let is_for_model = dialect == Dialect::OpenAi || settings.contains_key("model");
        if !is_for_model || messages.is_empty() || !messages.iter().all(|message| message["role"].is_string()) {
            return None;
        }
        let system = (dialect == Dialect::Anthropic).then(|| settings.shift_remove("system")).flatten();
        let system =
            system.filter(|it| !it.is_null()).map(|content| (0, json!({"role": "system", "content": content})));
        let (mut turns, mut follows_a_tool, mut tools, mut records) = (0, false, HashMap::new(), Vec::new());
        let numbered = messages.into_iter().map(|message| {
            let is_tool = message["role"] == "tool";
            turns += u32::from(!(std::mem::replace(&mut follows_a_tool, is_tool) && is_tool));
            (turns, message)
        });
        for (turn, message) in system.into_iter().chain(numbered) {
            for mut record in divide(message) {
                if let Some((id, name)) = call_in(&record) {
                    tools.insert(id.to_owned(), name.clone());
                } else if let Some(name) = result_in(&record).and_then(|id| tools.get(id)) {
                    record["tool"] = name.clone();
                }
                record["turn"] = turn.into();
                records.push(record.to_string().into_bytes());
            }
        }
        let mut settings = Value::Object(settings);
        let is_altered = keys::remove_from(&mut settings);
        Some(Self { records, settings: settings.to_string().into_bytes(), turns, is_altered })
    }
}

fn divide(message: Value) -> Vec<Value> {
    let Value::Object(mut rest) = message else { return Vec::new() };
    // Clients write a reply back with every field that it could have had.
    rest.retain(|_, value| !value.is_null() && value.as_array().is_none_or(|items| !items.is_empty()));
    let listed = |value| if let Value::Array(items) = value { items } else { vec![value] };
    let [blocks, calls] = ["content", "tool_calls"].map(|name| rest.shift_remove(name).map(listed).unwrap_or_default());
    let with = |name: &str, value| {
        let role = Map::from_iter([("role".to_owned(), Value::Null), (name.to_owned(), value)]);
        Value::Object(role.into_iter().chain(rest.clone()).collect())
    };
    let has_calls = !calls.is_empty();
    let blocks = blocks.into_iter().map(|block| if block["type"] == "text" { block["text"].clone() } else { block });
    let blocks = blocks.filter(|block| !has_calls || block != "").map(|block| with("content", block));
    let records = Vec::from_iter(blocks.chain(calls.into_iter().map(|call| with("tool_call", call))));
    if records.is_empty() { vec![with("content", "".into())] } else { records }
}

/// The id and the tool's name, if the record calls one.
pub(super) fn call_in(record: &Value) -> Option<(&str, &Value)> {
    match (&record["tool_call"], &record["content"]) {
        (_, block) if block["type"] == "tool_use" => Some((block["id"].as_str()?, &block["name"])),
        (call, _) => Some((call["id"].as_str()?, &call["function"]["name"])),
    }
}

/// The id of the call that the record answers, if it is a tool's result.
pub(super) fn result_in(record: &Value) -> Option<&str> {
    let block = Some(&record["content"]).filter(|block| block["type"] == "tool_result");
    block.map_or(&record["tool_call_id"], |block| &block["tool_use_id"]).as_str()
}
