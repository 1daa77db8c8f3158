//! Exact conversion between JSON numbers and scaled integers.

use num_bigint::BigInt;

use crate::limits::DECIMAL_DIGITS;

/// `unscaled` with its last `scale` digits after the point.
pub(super) fn with_point(unscaled: &str, scale: usize) -> String {
    let (sign, digits) = unscaled.strip_prefix('-').map_or(("", unscaled), |digits| ("-", digits));
    if scale == 0 {
        return unscaled.to_owned();
    }
    let digits = format!("{digits:0>width$}", width = scale + 1);
    let (whole, fraction) = digits.split_at(digits.len() - scale);
    format!("{sign}{whole}.{fraction}")
}

/// A JSON number times ten to the `scale`, if that is whole and has at most `precision` digits.
pub(super) fn unscaled(number: &str, scale: usize, precision: usize) -> Option<String> {
    let (sign, number) = number.strip_prefix('-').map_or(("", number), |rest| ("-", rest));
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = format!("{whole}{fraction}");
    let digits = digits.trim_start_matches('0');
    let significant = digits.trim_end_matches('0');
    if significant.is_empty() {
        return Some("0".to_owned());
    }
    let shift = (scale + digits.len() - significant.len()) as i64 - fraction.len() as i64;
    let zeros = usize::try_from(i64::from(exponent.parse::<i32>().ok()?) + shift).ok()?;
    (significant.len() + zeros <= precision).then(|| format!("{sign}{significant}{}", "0".repeat(zeros)))
}

/// The digits of a big-endian two's complement integer.
pub(super) fn from_bytes(bytes: &[u8]) -> Option<String> {
    (bytes.len() <= DECIMAL_DIGITS).then(|| BigInt::from_signed_bytes_be(bytes).to_string())
}

/// An integer in big-endian two's complement, in `width` bytes if there is a width.
pub(super) fn to_bytes(digits: &str, width: Option<usize>) -> Option<Vec<u8>> {
    let bytes = digits.parse::<BigInt>().ok()?.to_signed_bytes_be();
    let padding = width.filter(|&width| width <= DECIMAL_DIGITS).unwrap_or(bytes.len()).checked_sub(bytes.len())?;
    let padded = [vec![if digits.starts_with('-') { 0xff } else { 0 }; padding], bytes].concat();
    width.is_none_or(|width| width == padded.len()).then_some(padded)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_numbers_scale_alike() {
        for number in ["-12.5", "-12.500", "-1.25e1", "-1250E-2", "-0.125e+2"] {
            assert_eq!(unscaled(number, 2, 4).as_deref(), Some("-1250"), "{number}");
        }
        for misfit in ["0.001", "100", "1e999999999", "1e-999999999", "1e99999999999"] {
            assert_eq!(unscaled(misfit, 2, 4), None, "{misfit}");
        }
        assert_eq!([with_point("-5", 2), with_point("1250", 2), with_point("7", 0)], ["-0.05", "12.50", "7"]);
    }
}
