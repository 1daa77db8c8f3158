//! CEL expressions over a record `r`.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock},
};

use cel::{
    Context, Env, ExecutionError, IdedExpr, Value,
    common::ast::{CallExpr, Expr, LiteralValue, SelectExpr, operators},
    parser::Parser,
};
use prober_proto::{ErrorCode, fields_of, text_of, v1};
use serde_json::Value as Json;
use tonic::Status;

use crate::projection::fields_on;

const LONGEST_EXPRESSION: usize = 4096;
const DEEPEST_EXPRESSION: u16 = 32;
/// Each further level multiplies the work by the length of a list.
const DEEPEST_LOOPS: usize = 3;
/// Parsing and evaluation recurse, so they run on threads with this much stack.
pub(crate) const STACK_BYTES: usize = 64 << 20;

static STANDARD: LazyLock<Arc<Env>> = LazyLock::new(|| Arc::new(Env::stdlib()));

pub(crate) struct Condition {
    expression: IdedExpr,
    /// The fields that it reads, unless it uses the record in some other way.
    reads: Option<Vec<String>>,
}

impl Condition {
    pub(crate) fn parse(source: &str) -> Result<Self, Status> {
        let refusal = |cause: String| ErrorCode::InvalidExpression.status(cause);
        if source.len() > LONGEST_EXPRESSION {
            return Err(refusal(format!("the expression is over {LONGEST_EXPRESSION} bytes: shorten it")));
        }
        let parse = || Parser::new().max_recursion_depth(DEEPEST_EXPRESSION).parse(source).map_err(|e| e.to_string());
        let parsed = std::panic::catch_unwind(parse).unwrap_or_else(|_| Err("it is malformed".into()));
        let mut expression = parsed.map_err(|cause| {
            refusal(format!(
                "the expression is not CEL; write one such as r.total > 100 && r.city == \"Oslo\"\n{cause}"
            ))
        })?;
        let reads = fields_read(&mut expression);
        prepare(&mut expression, &mut vec!["r".to_owned()], 0).map_err(refusal)?;
        Ok(Self { expression, reads })
    }

    /// A record that lacks a field which the expression reads does not match.
    pub(crate) fn matches(&self, record: &[u8], header: Option<&v1::Header>) -> Result<bool, String> {
        let fields = match &self.reads {
            Some(names) => fields_on(names, record, header),
            None => fields_of(record, header),
        };
        let has_fields = fields.is_some();
        let value = fields.map_or_else(|| Json::from(String::from_utf8_lossy(text_of(record))), Json::Object);
        let mut context = Context::with_env(STANDARD.clone());
        context.add_variable_from_value("r", to_cel(value));
        match context.resolve(&self.expression) {
            Ok(Value::Bool(matches)) => Ok(matches),
            Ok(_) => Err("the expression is not true or false: compare it with something".into()),
            Err(ExecutionError::NoSuchKey(_) | ExecutionError::IndexOutOfBounds(_)) => Ok(false),
            Err(error) if header.is_some() => Err(format!("{}; cells are text, so try double(r.FIELD)", brief(&error))),
            Err(error) if !has_fields => Err(format!("{}; this record has no fields, so r is its text", brief(&error))),
            Err(error) => Err(brief(&error)),
        }
    }

    /// The words and numbers that the expression mentions, as a hint of what a matching record looks like.
    pub(crate) fn literals(&self) -> String {
        let mut words = String::new();
        let mut pending = vec![self.expression.clone()];
        while let Some(mut next) = pending.pop() {
            match &next.expr {
                Expr::Literal(LiteralValue::String(text)) => words += &format!("{} ", text.inner()),
                Expr::Literal(LiteralValue::Int(number)) => words += &format!("{} ", number.inner()),
                _ => pending.extend(children(&mut next).into_iter().map(std::mem::take)),
            }
        }
        words
    }
}

/// An error may quote a whole record.
fn brief(error: &ExecutionError) -> String {
    error.to_string().chars().take(200).collect()
}

fn to_cel(value: Json) -> Value {
    match value {
        Json::Null => Value::Null,
        Json::Bool(flag) => Value::Bool(flag),
        Json::Number(number) => (number.as_i64().map(Value::Int).or(number.as_u64().map(Value::UInt)))
            .unwrap_or_else(|| Value::Float(number.as_f64().unwrap_or(f64::NAN))),
        Json::String(text) => text.into(),
        Json::Array(items) => items.into_iter().map(to_cel).collect::<Vec<_>>().into(),
        Json::Object(fields) => {
            fields.into_iter().map(|(name, value)| (name, to_cel(value))).collect::<HashMap<_, _>>().into()
        }
    }
}

fn children(expression: &mut IdedExpr) -> Vec<&mut IdedExpr> {
    match &mut expression.expr {
        Expr::Call(call) => call.target.as_deref_mut().into_iter().chain(&mut call.args).collect(),
        Expr::Select(select) => vec![&mut select.operand],
        Expr::List(list) => list.elements.iter_mut().collect(),
        Expr::Comprehension(over) => vec![&mut over.iter_range, &mut over.loop_cond, &mut over.loop_step],
        _ => Vec::new(),
    }
}

fn fields_read(expression: &mut IdedExpr) -> Option<Vec<String>> {
    match &expression.expr {
        Expr::Select(select) if select.operand.expr == Expr::Ident("r".into()) => Some(vec![select.field.clone()]),
        Expr::Ident(name) if name == "r" => None,
        Expr::Map(_) | Expr::Struct(_) => None,
        _ => children(expression).into_iter().map(fields_read).collect::<Option<Vec<_>>>().map(|names| names.concat()),
    }
}

/// Refuses what cannot work, and makes an absent field equal to null.
fn prepare(expression: &mut IdedExpr, variables: &mut Vec<String>, mut loops: usize) -> Result<(), String> {
    const TYPES: [&str; 10] = ["bool", "bytes", "double", "int", "list", "map", "null_type", "string", "type", "uint"];
    match &expression.expr {
        Expr::Ident(name) if !variables.contains(name) && !TYPES.contains(&name.as_str()) => {
            return Err(format!("{name} is not known: the record is r, so write r.{name}, or quote it as \"{name}\""));
        }
        Expr::Comprehension(_) if loops == DEEPEST_LOOPS => {
            return Err(format!("the expression nests more than {DEEPEST_LOOPS} loops: simplify it"));
        }
        Expr::Comprehension(over) => {
            variables.extend([over.iter_var.clone(), over.accu_var.clone()].into_iter().chain(over.iter_var2.clone()));
            loops += 1;
        }
        _ => {}
    }
    children(expression).into_iter().try_for_each(|child| prepare(child, variables, loops))?;
    if let Expr::Call(CallExpr { func_name, args, .. }) = &mut expression.expr
        && [operators::EQUALS, operators::NOT_EQUALS].contains(&func_name.as_str())
        && args.iter().any(|side| side.expr == Expr::Literal(LiteralValue::Null))
    {
        args.iter_mut().for_each(|side| *side = or_null(std::mem::take(side)));
    }
    Ok(())
}

/// `r.a.b` as `type(r) == map && "a" in r && type(r.a) == map && "b" in r.a ? r.a.b : null`.
fn or_null(access: IdedExpr) -> IdedExpr {
    let node = |expr| IdedExpr { id: 0, expr };
    let call = |name: &str, args| node(Expr::Call(CallExpr { func_name: name.into(), target: None, args }));
    let (mut guarded, mut inner) = (access.clone(), access);
    loop {
        let (operand, key) = match inner.expr {
            Expr::Select(SelectExpr { operand, field, test: false }) => {
                (*operand, node(Expr::Literal(LiteralValue::String(field.into()))))
            }
            Expr::Call(CallExpr { func_name, mut args, .. })
                if func_name == operators::INDEX
                    && matches!(args[..], [_, IdedExpr { expr: Expr::Literal(LiteralValue::String(_)), .. }]) =>
            {
                (args.remove(0), args.remove(0))
            }
            _ => return guarded,
        };
        let is_map =
            call(operators::EQUALS, vec![call("type", vec![operand.clone()]), node(Expr::Ident("map".into()))]);
        let present = call(operators::LOGICAL_AND, vec![is_map, call(operators::IN, vec![key, operand.clone()])]);
        guarded = call(operators::CONDITIONAL, vec![present, guarded, node(Expr::Literal(LiteralValue::Null))]);
        inner = operand;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(expression: &str, record: &str) -> Result<bool, String> {
        Condition::parse(expression).map_err(|status| status.message().to_owned())?.matches(record.as_bytes(), None)
    }

    #[test]
    fn an_absent_field_equals_null_and_matches_nothing_else() {
        let record = r#"{"n": 3, "mean": 100.5, "none": null, "a": {"b c": 1}, "id": 18446744073709551615}"#;
        for (expression, expected) in [
            ("r.phone == null", true),
            ("null == r.x.y.z", true),
            ("r.none.y == null", true),
            ("r.a['b c'] != null && r.a['d'] == null", true),
            ("r.phone != null", false),
            ("r.phone != 'x'", false),
            ("!(r.phone > 1)", false),
            ("r.phone > 1 || r.n == 3", true),
            ("r.mean > 100 && r.n < 3.5 && r.n == 3.0", true),
            ("r.id == 18446744073709551615u", true),
            ("[1, 2].exists(x, x + 1 == r.n)", true),
            ("size(r) == 5 && has(r.n) && r['mean'] > 1", true),
        ] {
            assert_eq!(check(expression, record), Ok(expected), "{expression}");
        }
        assert_eq!(check("r.matches('^E.*k$') && r.phone == null", "ERROR disk"), Ok(true));
    }

    #[test]
    fn mistakes_are_named() {
        let deep = format!("{}true{}", "(".repeat(1000), ")".repeat(1000));
        let long = "r.a || ".repeat(1000);
        for (expression, cause) in [
            ("total > 1", "write r.total"),
            ("r.n >", "not CEL"),
            ("r.n", "not true or false"),
            ("r.n > 'x'", "no matching overload"),
            (&deep, "not CEL"),
            (&long, "shorten"),
        ] {
            let refusal = std::thread::scope(|scope| {
                let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
                thread.spawn_scoped(scope, || check(expression, r#"{"n": 1}"#)).unwrap().join().unwrap().unwrap_err()
            });
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
