//! The values of one column as JSON, and back.

use half::f16;
use parquet::{
    basic::{ConvertedType, LogicalType, TimeUnit, Type},
    data_type::{ByteArray, Int96},
    schema::types::ColumnDescriptor,
};
use serde_json::{Value, json};

use super::decimal;
use crate::{
    calendar::{self, DAY},
    error::Error,
    json::{append, check_row_size},
    limits::DECIMAL_DIGITS,
};

/// A value as Parquet holds it.
pub(super) enum Stored {
    Bool(bool),
    Int32(i32),
    Int64(i64),
    Int96(Int96),
    Float(f32),
    Double(f64),
    Bytes(ByteArray),
}

/// What a column's values mean. A `unit` is in nanoseconds.
#[derive(Clone, Copy)]
pub(super) enum Scalar {
    Bool,
    Integer { bits: u32, signed: bool },
    Float,
    Decimal { precision: usize, scale: usize },
    Date,
    Time { unit: i128, utc: bool },
    Timestamp { unit: i128, utc: bool },
    Interval,
    Uuid,
    Bytes { text: bool },
}

const MILLIS: i128 = 1_000_000;
const MICROS: i128 = 1000;
/// INT96 counts Julian days.
const JULIAN_1970: i128 = 2_440_588;
const INTERVAL_PARTS: [&str; 3] = ["months", "days", "milliseconds"];

fn nanos_in(unit: &TimeUnit) -> i128 {
    match unit {
        TimeUnit::MILLIS => MILLIS,
        TimeUnit::MICROS => MICROS,
        TimeUnit::NANOS => 1,
    }
}

impl Scalar {
    pub(super) fn of(column: &ColumnDescriptor) -> Result<Self, Error> {
        use ConvertedType as Old;
        let integer = |bits, signed| Self::Integer { bits, signed };
        // The `parquet` crate fills in the older annotation wherever the newer one has an equivalent.
        Ok(match (column.logical_type_ref(), column.converted_type(), column.physical_type()) {
            (Some(LogicalType::Time(time)), ..) => {
                Self::Time { unit: nanos_in(&time.unit), utc: time.is_adjusted_to_u_t_c }
            }
            (Some(LogicalType::Timestamp(time)), ..) => {
                Self::Timestamp { unit: nanos_in(&time.unit), utc: time.is_adjusted_to_u_t_c }
            }
            (Some(LogicalType::Uuid), ..) => Self::Uuid,
            (Some(LogicalType::Float16), ..) | (.., Type::FLOAT | Type::DOUBLE) => Self::Float,
            (_, Old::DECIMAL, _) => {
                let digits = |count: i32| usize::try_from(count).ok().filter(|&count| count <= DECIMAL_DIGITS);
                let (precision, scale) = (digits(column.type_precision()).zip(digits(column.type_scale())))
                    .ok_or_else(|| Error::past_limit("a decimal's precision", DECIMAL_DIGITS, "store it as text"))?;
                Self::Decimal { precision, scale }
            }
            (_, Old::DATE, _) => Self::Date,
            (_, Old::TIME_MILLIS, _) => Self::Time { unit: MILLIS, utc: true },
            (_, Old::TIME_MICROS, _) => Self::Time { unit: MICROS, utc: true },
            (_, Old::TIMESTAMP_MILLIS, _) => Self::Timestamp { unit: MILLIS, utc: true },
            (_, Old::TIMESTAMP_MICROS, _) => Self::Timestamp { unit: MICROS, utc: true },
            (_, Old::INTERVAL, _) => Self::Interval,
            (_, Old::INT_8, _) => integer(8, true),
            (_, Old::INT_16, _) => integer(16, true),
            (_, Old::UINT_8, _) => integer(8, false),
            (_, Old::UINT_16, _) => integer(16, false),
            (_, Old::UINT_32, _) => integer(32, false),
            (_, Old::UINT_64, _) => integer(64, false),
            (_, Old::UTF8 | Old::ENUM | Old::JSON, _) => Self::Bytes { text: true },
            (.., Type::BOOLEAN) => Self::Bool,
            (.., Type::INT32) => integer(32, true),
            (.., Type::INT64) => integer(64, true),
            (.., Type::INT96) => Self::Timestamp { unit: 1, utc: false },
            (.., Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY) => Self::Bytes { text: false },
        })
    }

    pub(super) fn append(self, value: &Stored, row: &mut Vec<u8>) -> Result<(), Error> {
        let wrong_type = || Error::corrupt("a value is not of its column's type");
        let whole = || value.whole().ok_or_else(wrong_type);
        let zoned = |text: String, utc| if utc { text + "Z" } else { text };
        match (self, value) {
            (Self::Bool, Stored::Bool(value)) => append(row, value),
            (Self::Integer { signed: false, .. }, Stored::Int32(value)) => append(row, &value.cast_unsigned()),
            (Self::Integer { signed: false, .. }, Stored::Int64(value)) => append(row, &value.cast_unsigned()),
            (Self::Integer { .. }, _) => append(row, &(whole()? as i64)),
            (Self::Float, Stored::Float(value)) if value.is_finite() => append(row, value),
            (Self::Float, Stored::Float(value)) => append_float((*value).into(), row),
            (Self::Float, Stored::Double(value)) => append_float(*value, row),
            (Self::Float, Stored::Bytes(bytes)) => {
                append_float(shortest(f16::from_le_bytes(bytes.data().try_into().map_err(|_| wrong_type())?)), row)
            }
            (Self::Decimal { scale, .. }, _) => {
                let digits = match value {
                    Stored::Bytes(bytes) => decimal::from_bytes(bytes.data()).ok_or_else(wrong_type)?,
                    _ => whole()?.to_string(),
                };
                row.extend(decimal::with_point(&digits, scale).bytes());
                Ok(())
            }
            (Self::Date, _) => append(row, &calendar::date(whole()? as i64)),
            (Self::Time { unit, utc }, _) => append(row, &zoned(calendar::time(whole()? * unit), utc)),
            (Self::Timestamp { unit, utc }, _) => append(row, &zoned(calendar::timestamp(whole()? * unit), utc)),
            (Self::Interval, Stored::Bytes(bytes)) => {
                let parts = bytes.data().as_chunks().0.iter().map(|part| u32::from_le_bytes(*part));
                append(row, &INTERVAL_PARTS.into_iter().zip(parts).collect::<Value>())
            }
            (Self::Uuid, Stored::Bytes(bytes)) if bytes.len() == 16 => {
                append(row, &[0..4, 4..6, 6..8, 8..10, 10..16].map(|part| to_hex(&bytes.data()[part])).join("-"))
            }
            (Self::Bytes { .. }, Stored::Bytes(bytes)) => {
                check_row_size(row.len() + bytes.len())?;
                match str::from_utf8(bytes.data()) {
                    Ok(text) => append(row, text),
                    Err(_) => append(row, &json!({"hex": to_hex(bytes.data())})),
                }
            }
            _ => Err(wrong_type()),
        }
    }

    /// What `column` would hold for a value, if it fits.
    pub(super) fn store(self, value: &Value, column: &ColumnDescriptor) -> Option<Stored> {
        let physical = column.physical_type();
        let width = (physical == Type::FIXED_LEN_BYTE_ARRAY).then(|| column.type_length() as usize);
        let bytes =
            |bytes: Vec<u8>| width.is_none_or(|width| width == bytes.len()).then(|| Stored::Bytes(bytes.into()));
        let in_units = |nanos: i128, unit| Stored::from_whole((nanos % unit == 0).then_some(nanos / unit)?, physical);
        let unzoned = |utc| value.as_str().map(|text| text.strip_suffix('Z').filter(|_| utc).unwrap_or(text));
        match self {
            Self::Bool => value.as_bool().map(Stored::Bool),
            Self::Integer { bits, signed } => {
                let lowest = if signed { -(1 << (bits - 1)) } else { 0 };
                let whole = integer(value).filter(|whole| (lowest..lowest + (1 << bits)).contains(whole))?;
                Some(if physical == Type::INT32 { Stored::Int32(whole as i32) } else { Stored::Int64(whole as i64) })
            }
            Self::Float => {
                let text = match value {
                    Value::String(name) if matches!(name.as_str(), "NaN" | "Infinity" | "-Infinity") => name,
                    _ => value.as_number()?.as_str(),
                };
                let fits = |finite: bool| finite || value.is_string();
                match physical {
                    Type::FLOAT => text.parse().ok().filter(|float: &f32| fits(float.is_finite())).map(Stored::Float),
                    Type::DOUBLE => text.parse().ok().filter(|float: &f64| fits(float.is_finite())).map(Stored::Double),
                    _ => {
                        let half = text.parse().ok().map(f16::from_f64).filter(|half| fits(half.is_finite()))?;
                        bytes(half.to_le_bytes().into())
                    }
                }
            }
            Self::Decimal { precision, scale } => {
                let digits = decimal::unscaled(value.as_number()?.as_str(), scale, precision)?;
                match physical {
                    Type::INT32 | Type::INT64 => Stored::from_whole(digits.parse().ok()?, physical),
                    _ => bytes(decimal::to_bytes(&digits, width)?),
                }
            }
            Self::Date => Stored::from_whole(calendar::parse_date(value.as_str()?)?.into(), physical),
            Self::Time { unit, utc } => in_units(calendar::parse_time(unzoned(utc)?)?, unit),
            Self::Timestamp { unit, utc } => in_units(calendar::parse_timestamp(unzoned(utc)?)?, unit),
            Self::Interval => {
                let part = |name| u32::try_from(integer(value.get(name)?)?).ok().map(u32::to_le_bytes);
                bytes(INTERVAL_PARTS.into_iter().map(part).collect::<Option<Vec<_>>>()?.concat())
            }
            Self::Uuid => bytes(from_hex(&value.as_str()?.replace('-', ""))?),
            Self::Bytes { .. } => match value {
                Value::String(text) => bytes(text.as_bytes().into()),
                _ => bytes(from_hex(value.get("hex")?.as_str()?)?),
            },
        }
    }

    /// What a column holds, for a message.
    pub(super) fn describe(self, column: &ColumnDescriptor) -> String {
        match self {
            Self::Bool => "booleans".into(),
            Self::Integer { bits, signed } => format!("{}{bits}-bit integers", if signed { "" } else { "unsigned " }),
            Self::Float => "floating-point numbers".into(),
            Self::Decimal { precision, scale } => format!("decimals of {precision} digits, {scale} after the point"),
            Self::Date => "dates".into(),
            Self::Time { .. } => "times".into(),
            Self::Timestamp { .. } => "timestamps".into(),
            Self::Interval => "intervals".into(),
            Self::Uuid => "UUIDs".into(),
            Self::Bytes { .. } if column.physical_type() == Type::FIXED_LEN_BYTE_ARRAY => {
                format!("values of {} bytes", column.type_length())
            }
            Self::Bytes { text } => if text { "text" } else { "bytes" }.into(),
        }
    }
}

impl Stored {
    /// An integer, or an INT96 as nanoseconds since 1970.
    fn whole(&self) -> Option<i128> {
        match self {
            Self::Int32(value) => Some((*value).into()),
            Self::Int64(value) => Some((*value).into()),
            Self::Int96(value) => {
                let &[low, high, day] = value.data() else { return None };
                let nanos = (i64::from(high) << 32) | i64::from(low);
                Some((i128::from(day.cast_signed()) - JULIAN_1970) * DAY + i128::from(nanos))
            }
            _ => None,
        }
    }

    fn from_whole(whole: i128, physical: Type) -> Option<Self> {
        match physical {
            Type::INT32 => whole.try_into().ok().map(Self::Int32),
            Type::INT64 => whole.try_into().ok().map(Self::Int64),
            Type::INT96 => {
                let (day, nanos) = (i32::try_from(whole.div_euclid(DAY) + JULIAN_1970).ok()?, whole.rem_euclid(DAY));
                let mut value = Int96::new();
                value.set_data(nanos as u32, (nanos >> 32) as u32, day.cast_unsigned());
                Some(Self::Int96(value))
            }
            _ => None,
        }
    }
}

fn integer(value: &Value) -> Option<i128> {
    let number = value.as_number()?.as_str();
    number.parse().ok().or_else(|| decimal::unscaled(number, 0, u64::MAX.ilog10() as usize + 1)?.parse().ok())
}

fn append_float(value: f64, row: &mut Vec<u8>) -> Result<(), Error> {
    match value {
        f64::INFINITY => append(row, "Infinity"),
        f64::NEG_INFINITY => append(row, "-Infinity"),
        _ if value.is_nan() => append(row, "NaN"),
        _ => append(row, &value),
    }
}

/// The number of fewest digits that rounds to `half`, so that 0.1 does not show as 0.0999755859375.
fn shortest(half: f16) -> f64 {
    let exact = half.to_f64();
    if exact.fract() == 0.0 {
        return exact;
    }
    let mut rounded = (0..5).filter_map(|decimals| format!("{exact:.decimals$e}").parse().ok());
    rounded.find(|&rounded| f16::from_f64(rounded) == half).unwrap_or(exact)
}

fn to_hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 0xf])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let (pairs, []) = text.as_bytes().as_chunks() else { return None };
    pairs.iter().map(|&[high, low]| Some((digit(high)? * 16 + digit(low)?) as u8)).collect()
}
