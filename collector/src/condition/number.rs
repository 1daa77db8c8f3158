//! Numbers as conditions compute with them. Whole ones are exact, and mix with decimal ones.

use std::cmp::Ordering;

use cel::common::ast::operators::{ADD, DIVIDE, MULTIPLY, SUBSTRACT};

/// From here on, a double cannot tell every whole number from its neighbours.
const FIRST_INEXACT: f64 = (1u64 << 53) as f64;

#[derive(Clone, Copy, Debug)]
pub(super) enum Number {
    Whole(i128),
    Decimal(f64),
    /// A large whole number that an expression spells as a decimal one, such as 1e23. Against a whole number it is
    /// exact, and against a decimal one it is rounded as that was.
    Spelled(i128),
}

impl Number {
    /// Reads digits with any sign, point and exponent. Words such as "nan" are no numbers here.
    pub(super) fn read(text: &str) -> Option<Self> {
        let text = Some(text.trim()).filter(|text| text.bytes().all(|byte| b"0123456789+-.eE".contains(&byte)))?;
        text.parse().map(Self::Whole).or_else(|_| text.parse().map(Self::Decimal)).ok()
    }

    /// The value of an unsigned decimal literal, if it is whole and a double might round it.
    pub(super) fn spelled(literal: &str) -> Option<i128> {
        literal.parse::<f64>().ok().filter(|&rounded| rounded >= FIRST_INEXACT)?;
        let (mantissa, exponent) = literal.split_once(['e', 'E']).unwrap_or((literal, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let fraction = fraction.trim_end_matches('0');
        let zeros = exponent.parse::<u32>().ok()?.checked_sub(fraction.len() as u32)?;
        [whole, fraction].concat().parse::<i128>().ok()?.checked_mul(10i128.checked_pow(zeros)?)
    }

    pub(super) fn rounded(self) -> f64 {
        match self {
            Self::Whole(whole) | Self::Spelled(whole) => whole as f64,
            Self::Decimal(decimal) => decimal,
        }
    }

    /// `None` if one is not a number, as 0.0 / 0 is not.
    pub(super) fn compare(self, other: Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Whole(left) | Self::Spelled(left), Self::Whole(right) | Self::Spelled(right)) => {
                Some(left.cmp(&right))
            }
            // Rounding keeps the order, so only a tie needs a closer look, and then the decimal one is whole.
            (Self::Whole(whole), Self::Decimal(decimal)) => {
                let tie = if decimal >= i128::MAX as f64 { Ordering::Less } else { whole.cmp(&(decimal as i128)) };
                Some((whole as f64).partial_cmp(&decimal)?.then(tie))
            }
            (Self::Decimal(_), Self::Whole(_)) => other.compare(self).map(Ordering::reverse),
            _ => self.rounded().partial_cmp(&other.rounded()),
        }
    }

    /// Applies one of CEL's five arithmetic operators. Two whole numbers give a whole one, rounded towards zero.
    pub(super) fn calculate(self, operator: &str, other: Self) -> Result<Self, &'static str> {
        let (Self::Whole(left), Self::Whole(right)) = (self, other) else {
            let (left, right) = (self.rounded(), other.rounded());
            return Ok(Self::Decimal(match operator {
                ADD => left + right,
                SUBSTRACT => left - right,
                MULTIPLY => left * right,
                DIVIDE => left / right,
                _ => left % right,
            }));
        };
        let result = match operator {
            ADD => left.checked_add(right),
            SUBSTRACT => left.checked_sub(right),
            MULTIPLY => left.checked_mul(right),
            _ if right == 0 => return Err("it divides by zero: test the divisor first, as in r.n != 0 && …"),
            DIVIDE => left.checked_div(right),
            _ => left.checked_rem(right),
        };
        result.map(Self::Whole).ok_or("a whole number grew beyond 38 digits: round it with double()")
    }

    pub(super) fn negated(self) -> Result<Self, &'static str> {
        match self {
            Self::Whole(_) => Self::Whole(0).calculate(SUBSTRACT, self),
            Self::Decimal(decimal) => Ok(Self::Decimal(-decimal)),
            Self::Spelled(whole) => Ok(Self::Spelled(-whole)),
        }
    }
}
