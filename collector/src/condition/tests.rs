use std::{
    cmp::Ordering,
    ops::{Add, Div, Mul, Rem, Sub},
    sync::Arc,
};

use fastrand::Rng;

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

#[test]
fn numbers_mix_and_stay_exact() {
    let record = r#"{"p": 10, "q": 10.5, "odd": 9007199254740993, "top": 18446744073709551615, "e": 1e23,
        "wide": 100000000000000000000000, "next": 100000000000000000000001, "cell": " 12", "half": "0.5"}"#;
    for expression in [
        "r.q * 2 > 5 && r.p * 1.1 > 10.9 && r.q + r.p == 20.5 && 1 - r.q == -9.5",
        "r.p / 4 == 2 && r.p / 4.0 == 2.5 && -7 / 2 == -3 && -7 % 2 == -1 && r.q % 2 == 0.5",
        "r.odd != 9007199254740992.0 && r.odd == 9007199254740993.0 && r.odd > double(r.odd) && r.odd - 1 < r.odd",
        "!(r.odd in [9007199254740992.0]) && r.odd in [1, 9007199254740993.0] && -r.odd == -9007199254740993.0",
        "r.top == 18446744073709551615 && r.top % 10 == 5 && r.top + 1 == 18446744073709551616 && -r.top < 0",
        "r.top < 18446744073709551616.0 && r.top - r.top - 1 == -1 && type(-9223372036854775808) == int",
        "r.wide != r.next && r.next - r.wide == 1 && r.wide == 1e23 && r.next > 1e23 && r.e == 1e23",
        "string(r.next) == '100000000000000000000001' && double(r.wide) == 1e23 && r.wide / 1e22 > 9.9",
        "r.cell > 5 && r.cell * r.half == 6 && r.cell + 1 == 13 && int(r.cell) == 12 && number(r.half) == 0.5",
        "r.cell + r.half == ' 120.5' && '10' < '9' && r.cell != 12 && string(r.cell) == ' 12'",
        "{'a': r.q * 2}.a == 21 && [1, 2].map(x, x * 0.5) == [0.5, 1.0] && [1, 2].exists_one(x, x > 1.5)",
        r#"size('99999999999999999999') == 20 && size(r'\') + size("""1e30"1""") == 7 // ' 1e30"#,
    ] {
        assert_eq!(check(expression, record), Ok(true), "{expression}");
    }
}

#[test]
fn lines_are_split_and_their_numbers_read() {
    for (expression, line, expected) in [
        ("r.split()[0] > 9", "     12 disk full", true),
        ("r.split()[0] > 9", "      3 disk full", false),
        ("r.split()[0] == 12 && r.split()[0] in [12] && r.split()[0] == '12'", "     12 disk full", true),
        ("r.split()[1] >= 1000000 && size(r.split()) == 2", "shop2\t1.5e+06\r", true),
        ("r.split(',')[2] < 0 && r.split(',')[1] == ''", "a,, -4.5", true),
        ("int(r.trim().split(' ')[0]) == 12 && double(r.substring(0, 7)) == 12", "     12 disk", true),
        ("r.split().exists(word, word == 12)", "     12 disk full", true),
        ("r.split()[5] > 0", "1 2", false),
        ("r > 100", "  250", true),
    ] {
        assert_eq!(check(expression, line), Ok(expected), "{expression}");
    }
}

#[test]
fn a_failure_gives_its_cause_and_remedy() {
    for (expression, record, words) in [
        (
            "r > 1",
            "3 apples",
            "\"3 apples\" is not a number; this record has no fields, so r is its text, and r.split()",
        ),
        ("r.n > 1", r#"{"n": "nan"}"#, "\"nan\" is not a number"),
        ("r.n == 17", r#"{"n": "17"}"#, "quote the number"),
        ("int(r.n) > 1", r#"{"n": "1.5"}"#, "use number()"),
        ("1 / r.n > 1", r#"{"n": 0}"#, "divides by zero"),
        ("r.n * r.n * r.n > 1", r#"{"n": 18446744073709551615}"#, "beyond 38 digits"),
        ("len(r) > 1", "abc", "no function len"),
    ] {
        let cause = check(expression, record).unwrap_err();
        assert!(cause.contains(words), "{expression}: {cause}");
    }
}

/// The reference: it compares numbers by all their decimal digits.
#[derive(Clone)]
enum Exact {
    Whole(i128),
    Decimal(f64),
}

impl Exact {
    fn of(text: &str) -> Self {
        text.parse().map_or_else(|_| Self::Decimal(text.parse().unwrap()), Self::Whole)
    }

    fn double(&self) -> f64 {
        match self {
            Self::Whole(whole) => whole.to_string().parse().unwrap(),
            Self::Decimal(decimal) => *decimal,
        }
    }

    /// Whether it is negative, and its digits at a fixed width. `None` unless it is finite.
    fn digits(&self) -> Option<(bool, String)> {
        match self {
            Self::Whole(whole) => Some((*whole < 0, format!("{:0200}.{:0200}", whole.unsigned_abs(), 0))),
            Self::Decimal(decimal) => {
                decimal.is_finite().then(|| (*decimal < 0.0, format!("{:0401.200}", decimal.abs())))
            }
        }
    }

    fn order(&self, other: &Self) -> Option<Ordering> {
        Some(match (self.digits()?, other.digits()?) {
            ((false, left), (false, right)) => left.cmp(&right),
            ((true, left), (true, right)) => right.cmp(&left),
            ((left, _), (right, _)) => right.cmp(&left),
        })
    }

    fn apply(&self, operator: usize, other: &Self) -> Option<Self> {
        let whole = [i128::checked_add, i128::checked_sub, i128::checked_mul, i128::checked_div, i128::checked_rem];
        let decimal: [fn(f64, f64) -> f64; 5] = [Add::add, Sub::sub, Mul::mul, Div::div, Rem::rem];
        match (self, other) {
            (Self::Whole(left), Self::Whole(right)) => whole[operator](*left, *right).map(Self::Whole),
            _ => Some(Self::Decimal(decimal[operator](self.double(), other.double()))),
        }
    }
}

fn some_number(random: &mut Rng) -> String {
    let whole = [0, 0, 1 << 53, 1 << 63, 1 << 64, 1 << 100][random.usize(..6)] + random.i128(-3..4);
    let whole = if random.u8(..4) == 0 { -whole } else { whole };
    match random.u8(..4) {
        0 => format!("{:.2}", whole as f64 + f64::from(random.u8(..4)) / 4.0),
        _ => whole.to_string(),
    }
}

/// Some arithmetic on literals and on the fields n0 to n2, and its value unless it fails.
fn some_term(random: &mut Rng, fields: &[String], depth: u8) -> (String, Option<Exact>) {
    if depth == 0 {
        let (field, literal) = (random.usize(..fields.len()), some_number(random));
        return match random.u8(..3) {
            0 => (format!("({literal})"), Some(Exact::of(&literal))),
            1 => (format!("number(r.text{field})"), Some(Exact::of(&fields[field]))),
            _ => (format!("r.n{field}"), Some(Exact::of(&fields[field]))),
        };
    }
    let (operator, depths) = (random.usize(..5), [(); 2].map(|()| random.u8(..depth)));
    let [(left, one), (right, other)] = depths.map(|depth| some_term(random, fields, depth));
    let sign = &"+-*/%"[operator..=operator];
    (format!("({left} {sign} {right})"), one.zip(other).and_then(|(one, other)| one.apply(operator, &other)))
}

#[test]
fn arithmetic_and_comparisons_agree_with_exact_numbers() {
    let comparisons: [fn(Ordering) -> bool; 4] = [Ordering::is_eq, Ordering::is_ne, Ordering::is_lt, Ordering::is_ge];
    for seed in 0..1500 {
        let random = &mut Rng::with_seed(seed);
        let fields = [(); 3].map(|()| some_number(random));
        let members = fields.iter().enumerate().map(|(at, it)| format!(r#""n{at}": {it}, "text{at}": " {it}""#));
        let record = format!("{{{}}}", Vec::from_iter(members).join(", "));
        let [(left, one), (right, other)] = [(); 2].map(|()| random.u8(..3)).map(|it| some_term(random, &fields, it));
        let (comparison, holds) = ["==", "!=", "<", ">="].into_iter().zip(comparisons).nth(random.usize(..4)).unwrap();
        let expression = format!("{left} {comparison} {right}");
        match one.zip(other).map(|(one, other)| one.order(&other)) {
            None => assert!(check(&expression, &record).is_err(), "{expression} on {record}"),
            Some(Some(order)) => {
                assert_eq!(check(&expression, &record), Ok(holds(order)), "{expression} on {record}")
            }
            Some(None) => {}
        }
    }
}

fn some_expression(random: &mut Rng, depth: u8) -> String {
    const LEAVES: &str = "0 2 -7 3u 1u 2.0 0.5 1e20 '2' '10' 'a' true [2,3u] ['2'] {'a':1} r.n r.x r.s r.list r.absent \
        duration('2s') timestamp('2020-01-01T00:00:00Z')";
    const FORMS: &str = "(A+B) (A-B) (A*B) (A/B) (A%B) (A==B) (A!=B) (A<B) (A>=B) (A\tin\tB) (A||B) (A&&B) -(A) !(A) \
        int(A) uint(A) double(A) string(A) type(A) size(A) (A)[B] [A,B] [1,2].map(x,x+A) r.list.exists(x,x==A)";
    let choices = Vec::from_iter(if depth == 0 { LEAVES } else { FORMS }.split(' '));
    let parts = choices[random.usize(..choices.len())].chars().map(|part| match part {
        'A' | 'B' => {
            let depth = random.u8(..depth);
            some_expression(random, depth)
        }
        other => other.to_string(),
    });
    parts.collect()
}

#[test]
fn whatever_has_a_value_in_plain_cel_keeps_it() {
    let (record, plain) = (r#"{"n": 2, "x": 2.5, "s": "2", "list": [1, 2.0, "a"]}"#, Arc::new(cel::Env::stdlib()));
    let mut compared = 0;
    for seed in 0..3000 {
        let random = &mut Rng::with_seed(seed);
        let source = some_expression(random, 1 + (seed % 3) as u8);
        let value_of = |expression: &IdedExpr, environment: &Arc<cel::Env>| {
            let mut context = Context::with_env(environment.clone());
            context.add_variable_as_val("r", values::from_json(serde_json::from_str(record).unwrap()));
            context.resolve(expression).map(|value| format!("{value:?}"))
        };
        if let Ok(expected) = value_of(&Parser::new().parse(&source).unwrap(), &plain) {
            let ours = value_of(&Condition::parse(&source).unwrap().expression, &ENVIRONMENT);
            assert_eq!(ours, Ok(expected), "{source}");
            compared += 1;
        }
    }
    assert!(compared > 500, "{compared}");
}
