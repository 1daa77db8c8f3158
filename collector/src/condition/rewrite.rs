//! Reading and reshaping a parsed expression.

use cel::{
    IdedExpr,
    common::ast::{CallExpr, EntryExpr, Expr, LiteralValue, SelectExpr, operators},
};

use super::{
    functions::{CONVERSIONS, LOOSELY, OPERATE, SPELLED},
    number::Number,
};

/// Each further level multiplies the work by the length of a list.
const DEEPEST_LOOPS: usize = 3;
const EQUALITIES: [&str; 3] = [operators::EQUALS, operators::NOT_EQUALS, operators::IN];
const ORDERINGS: [&str; 4] = [operators::LESS, operators::LESS_EQUALS, operators::GREATER, operators::GREATER_EQUALS];
const ARITHMETIC: [&str; 6] = [
    operators::ADD,
    operators::SUBSTRACT,
    operators::MULTIPLY,
    operators::DIVIDE,
    operators::MODULO,
    operators::NEGATE,
];

fn node(expr: Expr) -> IdedExpr {
    IdedExpr { id: 0, expr }
}

fn call(name: &str, args: Vec<IdedExpr>) -> IdedExpr {
    node(Expr::Call(CallExpr { func_name: name.into(), target: None, args }))
}

fn text(text: impl Into<String>) -> IdedExpr {
    node(Expr::Literal(LiteralValue::String(text.into().into())))
}

fn children(expression: &mut IdedExpr) -> Vec<&mut IdedExpr> {
    match &mut expression.expr {
        Expr::Call(call) => call.target.as_deref_mut().into_iter().chain(&mut call.args).collect(),
        Expr::Select(select) => vec![&mut select.operand],
        Expr::List(list) => list.elements.iter_mut().collect(),
        Expr::Comprehension(over) => vec![&mut over.iter_range, &mut over.loop_cond, &mut over.loop_step],
        Expr::Map(map) => {
            let entries = map.entries.iter_mut().filter_map(|entry| match &mut entry.expr {
                EntryExpr::MapEntry(entry) => Some([&mut entry.key, &mut entry.value]),
                EntryExpr::StructField(_) => None,
            });
            entries.flatten().collect()
        }
        _ => Vec::new(),
    }
}

/// `None` if it uses the record in some other way than by naming its fields.
pub(super) fn fields_read(expression: &mut IdedExpr) -> Option<Vec<String>> {
    match &expression.expr {
        Expr::Select(select) if select.operand.expr == Expr::Ident("r".into()) => Some(vec![select.field.clone()]),
        Expr::Ident(name) if name == "r" => None,
        Expr::Map(_) | Expr::Struct(_) => None,
        _ => children(expression).into_iter().map(fields_read).collect::<Option<Vec<_>>>().map(|names| names.concat()),
    }
}

/// Refuses what cannot work, and makes an absent field equal to null.
pub(super) fn prepare(expression: &mut IdedExpr, variables: &mut Vec<String>, mut loops: usize) -> Result<(), String> {
    const TYPES: [&str; 10] = ["bool", "bytes", "double", "int", "list", "map", "null_type", "string", "type", "uint"];
    match &expression.expr {
        Expr::Ident(name) if !variables.contains(name) && !TYPES.contains(&name.as_str()) => {
            return Err(format!("{name} is not known: the record is r, so write r.{name}, or quote it as \"{name}\""));
        }
        Expr::Map(_) => return Ok(()),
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
    let (mut guarded, mut inner) = (access.clone(), access);
    loop {
        let (operand, key) = match inner.expr {
            Expr::Select(SelectExpr { operand, field, test: false }) => (*operand, text(field)),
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

/// The words and whole numbers that it mentions.
pub(super) fn literals(expression: &mut IdedExpr) -> String {
    match &expression.expr {
        Expr::Literal(LiteralValue::String(text)) => format!("{} ", text.inner()),
        Expr::Literal(LiteralValue::Int(number)) => format!("{} ", number.inner()),
        _ => children(expression).into_iter().rev().map(literals).collect(),
    }
}

/// Hands every operator and conversion that may meet a number to `functions`. Tells whether any text is split in it,
/// which counts as so within a loop that `is_over_pieces`.
pub(super) fn mix_numbers(expression: &mut IdedExpr, is_over_pieces: bool) -> bool {
    let is_among = |name: &str, lists: &[&[&str]]| lists.iter().any(|list| list.contains(&name));
    if let Expr::Call(CallExpr { func_name, args, .. }) = &mut expression.expr
        && is_among(func_name, &[&EQUALITIES, &ORDERINGS])
    {
        args.iter_mut().for_each(keep_digits);
        if let (operators::IN, [_, IdedExpr { expr: Expr::List(list), .. }]) = (func_name.as_str(), &mut args[..]) {
            list.elements.iter_mut().for_each(keep_digits);
        }
    }
    let (is_loop, mut splits) = (matches!(expression.expr, Expr::Comprehension(_)), is_over_pieces);
    for child in children(expression) {
        splits |= mix_numbers(child, if is_loop { splits } else { is_over_pieces });
    }
    let Expr::Call(CallExpr { func_name, target, args }) = &mut expression.expr else { return splits };
    // The interpreter knows `list + [item]` as the step of `map` and `filter`, and does it in place.
    let is_append = func_name == operators::ADD && args.iter().any(|arg| matches!(arg.expr, Expr::List(_)));
    let is_conversion = CONVERSIONS.contains(&func_name.as_str()) && target.is_none() && args.len() == 1;
    if is_conversion || (is_among(func_name, &[&EQUALITIES, &ORDERINGS, &ARITHMETIC]) && !is_append) {
        // A piece of a line has no type of its own, so "3" there is as good as 3.
        let manner = if splits && EQUALITIES.contains(&func_name.as_str()) { LOOSELY } else { "" };
        args.insert(0, text(format!("{manner}{func_name}")));
        *func_name = OPERATE.into();
    }
    splits || func_name == "split"
}

/// Gives its exact value back to a large decimal literal that is only compared.
fn keep_digits(operand: &mut IdedExpr) {
    let Expr::Call(CallExpr { func_name, target: None, args }) = &mut operand.expr else { return };
    match (func_name.as_str(), &mut args[..]) {
        (operators::NEGATE, [inner]) => keep_digits(inner),
        ("double", [IdedExpr { expr: Expr::Literal(LiteralValue::String(literal)), .. }])
            if Number::spelled(literal.inner()).is_some() =>
        {
            *operand = call(OPERATE, vec![text(SPELLED), args.remove(0)]);
        }
        _ => {}
    }
}
