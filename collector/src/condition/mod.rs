//! CEL expressions over a record `r`.
//!
//! An expression that has a value in plain CEL has the same one here, except that large whole numbers are not rounded.
//! Numbers of different types, and text that spells one, mix where plain CEL would fail.

mod functions;
mod literals;
mod number;
mod rewrite;
#[cfg(test)]
mod tests;
mod values;

use cel::{Context, ExecutionError, IdedExpr, Value, parser::Parser};
use prober_proto::{ErrorCode, fields_of, text_of, v1};
use serde_json::Value as Json;
use tonic::Status;

use self::functions::{ENVIRONMENT, NEAR_MISS, OPERATE};
use crate::projection::fields_on;

const LONGEST_EXPRESSION: usize = 4096;
const DEEPEST_EXPRESSION: u16 = 32;
/// Parsing and evaluation recurse, so they run on threads with this much stack.
pub(crate) const STACK_BYTES: usize = 64 << 20;
/// An error may quote a whole record.
const LONGEST_CAUSE: usize = 200;

pub(crate) struct Condition {
    expression: IdedExpr,
    /// The fields that it reads, unless it uses the record in some other way.
    reads: Option<Vec<String>>,
    literals: String,
}

/// What a condition makes of a record.
pub(crate) enum Verdict {
    Judged(bool),
    /// The record lacks the field or the item that is named here, and so does not match.
    Lacks(String),
    /// With the cause and the remedy.
    Failed(String),
}

impl Condition {
    pub(crate) fn parse(source: &str) -> Result<Self, Status> {
        let refusal = |cause: String| ErrorCode::InvalidExpression.status(cause);
        if source.len() > LONGEST_EXPRESSION {
            return Err(refusal(format!("the expression is over {LONGEST_EXPRESSION} bytes: shorten it")));
        }
        let source = literals::quote_large_numbers(source);
        let parse = || Parser::new().max_recursion_depth(DEEPEST_EXPRESSION).parse(&source).map_err(|e| e.to_string());
        let parsed = std::panic::catch_unwind(parse).unwrap_or_else(|_| Err("it is malformed".into()));
        let mut expression = parsed.map_err(|cause| {
            refusal(format!(
                "the expression is not CEL; write one such as r.total > 100 && r.city == \"Oslo\"\n{cause}"
            ))
        })?;
        let reads = rewrite::fields_read(&mut expression);
        rewrite::prepare(&mut expression, &mut vec!["r".to_owned()], 0).map_err(refusal)?;
        let literals = rewrite::literals(&mut expression);
        rewrite::mix_numbers(&mut expression, false);
        Ok(Self { expression, reads, literals })
    }

    /// A record that lacks a field which the expression reads does not match.
    pub(crate) fn matches(&self, record: &[u8], header: Option<&v1::Header>) -> Result<bool, String> {
        match self.judge(record, header) {
            Verdict::Judged(matches) => Ok(matches),
            Verdict::Lacks(_) => Ok(false),
            Verdict::Failed(cause) => Err(cause),
        }
    }

    pub(crate) fn judge(&self, record: &[u8], header: Option<&v1::Header>) -> Verdict {
        let fields = match &self.reads {
            Some(names) => fields_on(names, record, header),
            None => fields_of(record, header),
        };
        let has_fields = fields.is_some();
        let value = fields.map_or_else(|| Json::from(String::from_utf8_lossy(text_of(record))), Json::Object);
        let mut context = Context::with_env(ENVIRONMENT.clone());
        context.add_variable_as_val("r", values::from_json(value));
        match (context.resolve(&self.expression), NEAR_MISS.take()) {
            (Ok(Value::Bool(false)), Some(text)) => Verdict::Failed(format!(
                "the text {text:?} does not equal a number: quote the number, or read the text with number(…)"
            )),
            (Ok(Value::Bool(matches)), _) => Verdict::Judged(matches),
            (Ok(_), _) => Verdict::Failed("the expression is not true or false: compare it with something".into()),
            (Err(ExecutionError::NoSuchKey(name)), _) => Verdict::Lacks(format!("the field {}", brief(name))),
            (Err(ExecutionError::IndexOutOfBounds(Value::Int(index))), _) => {
                Verdict::Lacks(format!("the item [{index}]"))
            }
            (Err(ExecutionError::IndexOutOfBounds(_)), _) => Verdict::Lacks("an item of a list".into()),
            (Err(error), _) => Verdict::Failed(explain(error, has_fields)),
        }
    }

    /// The words and numbers that the expression mentions, as a hint of what a matching record looks like.
    pub(crate) fn literals(&self) -> String {
        self.literals.clone()
    }
}

fn brief(text: impl ToString) -> String {
    text.to_string().chars().take(LONGEST_CAUSE).collect()
}

fn explain(error: ExecutionError, has_fields: bool) -> String {
    let cause = match error {
        ExecutionError::UndeclaredReference(name) => {
            return format!("there is no function {}: try size, contains, matches, split, trim or number", brief(name));
        }
        ExecutionError::FunctionError { function, message } if function == OPERATE => brief(message),
        other => brief(other),
    };
    match has_fields {
        true => cause,
        false => format!("{cause}; this record has no fields, so r is its text, and r.split()[0] is its first word"),
    }
}

/// For a condition that finds something absent in every record: what one of them lacks, and what it has instead.
pub(crate) fn absence(lacking: &str, record: &[u8], header: Option<&v1::Header>) -> String {
    match fields_of(record, header).filter(|fields| !fields.is_empty() && lacking.starts_with("the field")) {
        Some(fields) => {
            format!("it lacks {lacking}: it has {}", brief(Vec::from_iter(fields.keys().cloned()).join(", ")))
        }
        None => format!("it lacks {lacking}: check the names, and count the items of a list from 0"),
    }
}

/// What went wrong when a condition was tried on a dataset's records.
#[derive(Default)]
pub(crate) struct Mishaps {
    was_judged: bool,
    failure: Option<String>,
    absence: Option<String>,
}

impl Mishaps {
    /// Tells whether the record matches.
    pub(crate) fn note(&mut self, verdict: Verdict, record: &[u8], header: Option<&v1::Header>) -> bool {
        let matches = matches!(verdict, Verdict::Judged(true));
        match verdict {
            Verdict::Judged(_) => self.was_judged = true,
            Verdict::Lacks(what) => _ = self.absence.get_or_insert_with(|| absence(&what, record, header)),
            Verdict::Failed(cause) => _ = self.failure.get_or_insert(cause),
        }
        matches
    }

    /// An absent field is worth a word only if no record could be judged.
    pub(crate) fn in_words(self, dataset: &str) -> Option<String> {
        let cause = self.failure.or(self.absence.filter(|_| !self.was_judged))?;
        let extent = if self.was_judged { "some records" } else { "every record" };
        Some(format!("the condition failed on {extent} of {dataset}. For one of them, {cause}"))
    }
}
