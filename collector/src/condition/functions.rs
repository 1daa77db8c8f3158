//! What conditions can do beyond plain CEL.
//!
//! The interpreter has no hook for its operators, so `rewrite` turns each into a call of [`OPERATE`]. That gives what
//! CEL gives, except where CEL would fail or would round a whole number.

use std::{
    cell::Cell,
    cmp::Ordering,
    sync::{Arc, LazyLock},
};

use cel::{
    DeclarationError, Env, ExecutionError,
    common::{
        ast::operators as op,
        types::{CelBool, CelDouble, CelList, CelString, CelUInt, DYN_TYPE, STRING_TYPE},
        value::{CowVal, Val},
    },
};

use super::{
    number::Number,
    values::{Wide, from_number, number_of, text_in},
};

/// Takes the name of an operator or a conversion, and then its operands. No expression can spell these names.
pub(super) const OPERATE: &str = "@operate";
/// For [`OPERATE`]: makes a [`Number::Spelled`] of a literal's text.
pub(super) const SPELLED: &str = "@spelled";
/// For [`OPERATE`], before the name of a test for equality: text may equal a number.
pub(super) const LOOSELY: &str = "@loosely";
pub(super) const CONVERSIONS: [&str; 5] = ["double", "int", "string", "type", "uint"];

const QUOTED_CHARACTERS: usize = 40;

pub(super) static ENVIRONMENT: LazyLock<Arc<Env>> =
    LazyLock::new(|| Arc::new(environment().expect("no function is declared twice")));

thread_local! {
    /// Text that was found unequal to a number, although it spells that number.
    pub(super) static NEAR_MISS: Cell<Option<String>> = const { Cell::new(None) };
}

type Outcome<'b, 'v> = Result<CowVal<'b, 'v>, ExecutionError>;

fn environment() -> Result<Env, DeclarationError> {
    let mut env = Env::stdlib();
    env.add_extension(cel::extensions::strings)?;
    env.add_member_overload("split", "split_at_blanks", STRING_TYPE, vec![], split_at_blanks)?;
    env.add_overload("number", "number", vec![DYN_TYPE], number)?;
    env.add_overload(OPERATE, "unary", vec![STRING_TYPE, DYN_TYPE], unary)?;
    env.add_overload(OPERATE, "binary", vec![STRING_TYPE, DYN_TYPE, DYN_TYPE], binary)?;
    Ok(env)
}

fn fault(cause: impl ToString) -> ExecutionError {
    ExecutionError::function_error(OPERATE, cause)
}

fn split_at_blanks<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Outcome<'b, 'v> {
    let words = text_in(args[0].as_ref()).unwrap_or_default().split_ascii_whitespace();
    let words = words.map(|word| Box::new(CelString::from(word.to_owned())) as Box<dyn Val>);
    Ok(CowVal::owned(CelList::from(Vec::from_iter(words))))
}

/// A number, or the one that some text spells.
fn read(value: &dyn Val) -> Option<Number> {
    number_of(value).or_else(|| Number::read(text_in(value)?))
}

fn number<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Outcome<'b, 'v> {
    read(args[0].as_ref()).map(|it| CowVal::Owned(from_number(it))).ok_or_else(|| mismatch("number", &args))
}

/// For the interpreter's own functions, which know a [`Wide`] only as a double.
fn narrowed<'b, 'v>(value: &'b (dyn Val + 'v)) -> CowVal<'b, 'v> {
    value.downcast_ref::<Wide>().map_or(CowVal::Borrowed(value), |it| CowVal::owned(CelDouble::from(it.0.rounded())))
}

/// Says which types do not go together, and which text kept them from it.
fn mismatch(name: &str, operands: &[CowVal]) -> ExecutionError {
    let types = operands.iter().map(|operand| operand.get_type().name().to_owned()).collect();
    let cause = ExecutionError::no_such_overload(name.trim_matches(['_', '@']), types);
    let mut texts = operands.iter().filter_map(|operand| text_in(operand.as_ref()));
    match texts.find(|text| Number::read(text).is_none()) {
        Some(text) => {
            fault(format!("{cause}: {:?} is not a number", String::from_iter(text.chars().take(QUOTED_CHARACTERS))))
        }
        None => cause,
    }
}

fn unary<'b, 'v>(mut args: Vec<CowVal<'b, 'v>>) -> Outcome<'b, 'v> {
    let name = args.remove(0);
    let (name, operand) = (text_in(name.as_ref()).unwrap_or_default(), args[0].as_ref());
    let (text, wide) = (text_in(operand), operand.downcast_ref::<Wide>().map(|wide| wide.0));
    let result = match (name, text.and_then(Number::read).or(wide)) {
        (op::NEGATE, _) => match (read(operand), operand.as_negator()) {
            (Some(number), _) => from_number(number.negated().map_err(fault)?),
            (None, Some(negator)) => negator.negate()?,
            (None, None) => return Err(mismatch(name, &args)),
        },
        (SPELLED, _) => {
            from_number(Number::Spelled(text.and_then(Number::spelled).ok_or_else(|| mismatch(name, &args))?))
        }
        ("int", Some(whole @ Number::Whole(_))) => from_number(whole),
        ("int", Some(Number::Decimal(_))) => return Err(fault("int() reads only whole numbers: use number()")),
        ("string", Some(Number::Whole(whole))) if wide.is_some() => Box::new(CelString::from(whole.to_string())),
        _ => {
            let plain = vec![match text.filter(|_| name != "string") {
                Some(text) => CowVal::owned(CelString::from(text.trim().to_owned())),
                None => CowVal::Owned(narrowed(operand).into_owned()),
            }];
            return ENVIRONMENT.find_overload(name, &plain).ok_or_else(|| mismatch(name, &plain))?(plain);
        }
    };
    Ok(CowVal::Owned(result))
}

fn binary<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Outcome<'b, 'v> {
    let (name, operands) = (text_in(args[0].as_ref()).unwrap_or_default(), &args[1..]);
    let (name, is_loose) = name.strip_prefix(LOOSELY).map_or((name, false), |name| (name, true));
    let (left, right) = (operands[0].as_ref(), operands[1].as_ref());
    let mismatch = || mismatch(name, operands);
    let holds = match name {
        op::EQUALS => are_equal(left, right, is_loose),
        op::NOT_EQUALS => !are_equal(left, right, is_loose),
        op::IN => match right.downcast_ref::<CelList>() {
            Some(list) => list.inner().iter().any(|item| are_equal(item.as_ref(), left, is_loose)),
            None => right.as_container().ok_or_else(mismatch)?.contains(narrowed(left).as_ref())?,
        },
        op::LESS => order(left, right).ok_or_else(mismatch)?.is_lt(),
        op::LESS_EQUALS => order(left, right).ok_or_else(mismatch)?.is_le(),
        op::GREATER => order(left, right).ok_or_else(mismatch)?.is_gt(),
        op::GREATER_EQUALS => order(left, right).ok_or_else(mismatch)?.is_ge(),
        _ => return calculate(name, left, right).ok_or_else(mismatch)?.map(CowVal::Owned),
    };
    Ok(CowVal::owned(CelBool::from(holds)))
}

/// Both as numbers, unless both are text, which CEL orders by its letters and adds by joining.
fn numbers(left: &dyn Val, right: &dyn Val) -> Option<(Number, Number)> {
    (text_in(left).is_none() || text_in(right).is_none()).then(|| read(left).zip(read(right)))?
}

fn are_equal(left: &dyn Val, right: &dyn Val, is_loose: bool) -> bool {
    let Some((one, other)) = numbers(left, right) else { return left.equals(right) };
    let are_equal = one.compare(other) == Some(Ordering::Equal);
    let text = text_in(left).or(text_in(right)).filter(|_| are_equal && !is_loose);
    text.inspect(|text| NEAR_MISS.set(Some(text.chars().take(QUOTED_CHARACTERS).collect()))).is_none() && are_equal
}

fn order(left: &dyn Val, right: &dyn Val) -> Option<Ordering> {
    numbers(left, right).map_or_else(|| left.as_comparer()?.compare(right).ok(), |(one, other)| one.compare(other))
}

/// `None` if the operator does not apply to such values.
fn calculate<'v>(
    name: &str,
    left: &(dyn Val + 'v),
    right: &(dyn Val + 'v),
) -> Option<Result<Box<dyn Val + 'v>, ExecutionError>> {
    let Some((one, other)) = (if name == op::ADD { numbers(left, right) } else { read(left).zip(read(right)) }) else {
        let result = match name {
            op::ADD => left.as_adder()?.add(right),
            op::SUBSTRACT => left.as_subtractor()?.sub(right),
            _ => return None,
        };
        let is_mismatch = matches!(result, Err(ExecutionError::UnsupportedBinaryOperator(..)));
        return (!is_mismatch).then(|| result.map(CowVal::into_owned));
    };
    let are_unsigned = [left, right].iter().all(|operand| operand.downcast_ref::<CelUInt>().is_some());
    Some(one.calculate(name, other).map_err(fault).map(|result| match result {
        Number::Whole(whole) if are_unsigned && u64::try_from(whole).is_ok() => Box::new(CelUInt::from(whole as u64)),
        other => from_number(other),
    }))
}
