//! Makes a conversation that a service accepts out of any of a prompt's records.
//!
//! Services want the user to speak first and last, the roles to alternate, no text to be empty, and each call of a tool
//! to have its result. What is added for that says nothing, and only goes where something was left out.

use serde_json::{Map, Value, json};

use super::{
    Dialect,
    prompt::{call_in, result_in},
};

const NOTHING: &str = "...";

struct Message {
    turn: u64,
    role: String,
    records: Vec<Value>,
}

impl Message {
    fn of(turn: u64, record: Value) -> Self {
        Self { turn, role: record["role"].as_str().unwrap_or("user").into(), records: vec![record] }
    }

    fn saying_nothing(turn: u64) -> Self {
        Self::of(turn, json!({"role": "user", "content": NOTHING}))
    }

    fn is_instruction(&self) -> bool {
        ["system", "developer"].contains(&self.role.as_str())
    }

    fn write(self) -> Value {
        let (mut message, mut blocks, mut calls) = (Map::new(), Vec::new(), Vec::new());
        for (name, value) in
            self.records.into_iter().filter_map(|it| serde_json::from_value::<Map<_, _>>(it).ok()).flatten()
        {
            match name.as_str() {
                "content" => blocks.push(value),
                "tool_call" => calls.push(value),
                "turn" | "tool" => {}
                _ => drop(message.insert(name, value)),
            }
        }
        // Results must come before anything else that the user says.
        blocks.sort_by_key(|block| block["type"] != "tool_result");
        let as_block = |block: Value| if block.is_string() { json!({"type": "text", "text": block}) } else { block };
        let content = match &blocks[..] {
            [] => Value::Null,
            [text @ Value::String(_)] => text.clone(),
            _ => blocks.into_iter().map(as_block).collect(),
        };
        message.insert("content".into(), content);
        message.extend((!calls.is_empty()).then(|| ("tool_calls".into(), calls.into())));
        message.into()
    }
}

/// Puts records, in the order of their prompt, into the settings of a request that had so many `turns`.
pub(super) fn complete(dialect: Dialect, request: &mut Map<String, Value>, records: Vec<Value>, turns: u32) {
    let mut messages = Vec::<Message>::new();
    for (turn, record) in with_both_halves(dialect, records.into_iter().filter_map(with_words).collect()) {
        let next = Message::of(turn, record);
        match messages.last_mut() {
            Some(last) if last.turn == turn && last.role == next.role && next.role != "tool" => {
                last.records.extend(next.records)
            }
            _ => add(&mut messages, next),
        }
    }
    let last = messages.last();
    if last.is_none_or(|last| last.turn < turns.into() && (last.role == "assistant" || last.is_instruction())) {
        messages.push(Message::saying_nothing(turns.into()));
    }
    if dialect == Dialect::Anthropic && messages[0].turn == 0 {
        request.insert("system".into(), messages.remove(0).write()["content"].take());
    }
    request.insert("messages".into(), messages.into_iter().map(Message::write).collect());
}

fn add(messages: &mut Vec<Message>, mut next: Message) {
    let is_seam = messages.last().map_or(0, |last| last.turn) + 1 < next.turn;
    match messages.last_mut() {
        Some(last) if is_seam && last.role == "user" && next.role == "user" => {
            // Some servers take only a string for a message.
            if let (Some(Value::String(text)), Some(more)) =
                (last.records.last_mut().and_then(|it| it.get_mut("content")), next.records[0]["content"].as_str())
            {
                *text = format!("{text}\n\n{more}");
                next.records.clear();
            }
            last.turn = next.turn;
            return last.records.extend(next.records);
        }
        Some(last) if last.role != "assistant" && !last.is_instruction() => {}
        _ if is_seam && next.role == "assistant" => messages.push(Message::saying_nothing(next.turn - 1)),
        _ => {}
    }
    messages.push(next);
}

/// `None` for a text that has been edited away.
fn with_words(mut record: Value) -> Option<Value> {
    record.as_object()?;
    if record["content"].as_str().is_some_and(|text| text.trim().is_empty()) {
        result_in(&record)?;
        record["content"] = NOTHING.into();
    }
    // Servers parse the arguments, and an edit may have broken them.
    if let Some(arguments) = record.pointer_mut("/tool_call/function/arguments")
        && arguments.as_str().is_some_and(|text| serde_json::from_str::<Value>(text).is_err())
    {
        *arguments = json!({"text": arguments.take()}).to_string().into();
    }
    Some(record)
}

/// Gives each call its result and each result its call, and sorts all the records by turn.
fn with_both_halves(dialect: Dialect, records: Vec<Value>) -> Vec<(u64, Value)> {
    let turn_of = |record: &Value| record["turn"].as_u64().unwrap_or(1);
    let mut added = Vec::new();
    for (at, record) in records.iter().enumerate() {
        let (earlier, later, turn) = (&records[..at], &records[at..], turn_of(record));
        if let Some((id, _)) = call_in(record).filter(|(id, _)| !later.iter().any(|it| result_in(it) == Some(id))) {
            added.push((turn.saturating_add(1), result(dialect, id)));
        } else if let Some(id) =
            result_in(record).filter(|id| !earlier.iter().filter_map(call_in).any(|it| it.0 == *id))
        {
            added.push((turn.saturating_sub(1), call(dialect, id, record["tool"].as_str().unwrap_or("tool"))));
        }
    }
    let mut all = Vec::from_iter(records.into_iter().map(|record| (turn_of(&record), record)).chain(added));
    all.sort_by_key(|(turn, _)| *turn);
    all
}

fn call(dialect: Dialect, id: &str, name: &str) -> Value {
    match dialect {
        Dialect::OpenAi => {
            let call = json!({"id": id, "type": "function", "function": {"name": name, "arguments": "{}"}});
            json!({"role": "assistant", "tool_call": call})
        }
        Dialect::Anthropic => {
            json!({"role": "assistant", "content": {"type": "tool_use", "id": id, "name": name, "input": {}}})
        }
    }
}

fn result(dialect: Dialect, id: &str) -> Value {
    match dialect {
        Dialect::OpenAi => json!({"role": "tool", "tool_call_id": id, "content": NOTHING}),
        Dialect::Anthropic => {
            json!({"role": "user", "content": {"type": "tool_result", "tool_use_id": id, "content": NOTHING}})
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::{super::prompt::Prompt, *};

    fn requests() -> [(Dialect, Value); 2] {
        let call =
            |id: &str| json!({"id": id, "type": "function", "function": {"name": "look", "arguments": "{\"q\":1}"}});
        let text = |text: &str| json!({"type": "text", "text": text});
        let said = |role: &str, content: Value| json!({"role": role, "content": content});
        let open_ai = json!({"model": "made-up", "messages": [
            said("system", "W0".into()), said("user", "W1".into()), said("assistant", "W2".into()),
            said("user", json!([text("W3"), text("W4")])),
            {"role": "assistant", "content": null, "tool_calls": [call("a"), call("b"), call("c")]},
            {"role": "tool", "content": "W5", "tool_call_id": "a"}, {"role": "tool", "content": "W6", "tool_call_id": "b"},
            {"role": "tool", "content": "W7", "tool_call_id": "c"}, said("assistant", "W8".into()), said("user", "W9".into()),
        ]});
        let used = |id: &str| json!({"type": "tool_use", "id": id, "name": "look", "input": {"q": 1}});
        let result = |id: &str, text: &str| json!({"type": "tool_result", "tool_use_id": id, "content": text});
        let anthropic = json!({"model": "made-up", "system": [text("W0"), text("W1")], "messages": [
            said("user", "W2".into()), said("assistant", json!([text("W3"), used("a"), used("b")])),
            said("user", json!([result("a", "W4"), result("b", "W5"), text("W6")])), said("assistant", "W7".into()),
            said("user", "W8".into()),
        ]});
        [(Dialect::OpenAi, open_ai), (Dialect::Anthropic, anthropic)]
    }

    /// The ids of the calls that a message makes, and of those that it answers.
    fn ids(message: &Value) -> [BTreeSet<&str>; 2] {
        let items = |name| message[name].as_array().into_iter().flatten();
        let calls = items("tool_calls").chain(items("content")).filter_map(|it| it["id"].as_str());
        let results = items("content").map(|it| &it["tool_use_id"]).chain([&message["tool_call_id"]]);
        [calls.collect(), results.filter_map(Value::as_str).collect()]
    }

    #[test]
    fn every_subset_makes_a_valid_conversation_and_the_whole_is_the_request() {
        for (dialect, whole) in requests() {
            let prompt = Prompt::of(dialect, whole.to_string().as_bytes()).unwrap();
            for mask in 0..1u32 << prompt.records.len() {
                let kept = prompt.records.iter().enumerate().filter(|(at, _)| mask >> at & 1 == 1);
                let records = Vec::from_iter(kept.map(|(_, record)| serde_json::from_slice::<Value>(record).unwrap()));
                let mut request = serde_json::from_slice(&prompt.settings).unwrap();
                complete(dialect, &mut request, records.clone(), prompt.turns);
                let request = Value::Object(request);
                let words = |text: String| Vec::from_iter((0..10).filter(|word| text.contains(&format!("W{word}"))));
                assert_eq!(words(request.to_string()), words(json!(records).to_string()), "{request}");
                assert!(records.len() < prompt.records.len() || request == whole, "{request}");

                let (mut awaited, mut last) = (BTreeSet::new(), "assistant");
                for message in request["messages"].as_array().unwrap().iter().filter(|it| it["role"] != "system") {
                    let ([calls, results], role) = (ids(message), message["role"].as_str().unwrap());
                    assert!(results.iter().all(|id| awaited.remove(id)), "{request}");
                    assert!(role == "tool" || (awaited.is_empty() && role != last), "{request}");
                    awaited.extend(calls);
                    last = role;
                }
                assert!(awaited.is_empty() && last != "assistant", "{request}");
            }
        }
    }
}
