//! The value of one cell, and the text that stands for it in JSON.

use calamine::{DataRef, ExcelDateTime};
use serde::{Deserialize, Serialize};

use crate::calendar;

const MILLI: i128 = 1_000_000;
const DAY: i64 = 86_400_000;
/// The days from Excel's day 0 to 1970, in its two systems of dates.
const DAYS_FROM_1900: i64 = 25_569;
const DAYS_FROM_1904: i64 = 24_107;
/// Excel has a 29 February 1900, so the days before this one are off by one.
const LEAP_DAY_1900: i64 = 60;
/// The day after 9999-12-31.
const END_OF_DATES: f64 = 2_958_466.0;

/// A cell that is not empty. Times are in milliseconds, which is as fine as Excel shows them.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Cell {
    Text(String),
    Number(f64),
    Bool(bool),
    Error(String),
    Moment(i64),
    Time(i64),
    Duration(i64),
}

/// The cells of one row that are not empty, each with its column. Both count from 0.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Row {
    pub index: u32,
    pub cells: Vec<(u32, Cell)>,
}

impl Row {
    /// Formulas that give "" often fill the rows below a table.
    pub(super) fn is_blank(&self) -> bool {
        self.cells.iter().all(|(_, cell)| matches!(cell, Cell::Text(text) if text.is_empty()))
    }
}

impl Cell {
    pub(super) fn read(value: &DataRef, from_1904: bool) -> Option<Self> {
        Some(match value {
            DataRef::Empty => return None,
            DataRef::Int(number) => Self::Number(*number as f64),
            DataRef::Float(number) => Self::number(*number),
            DataRef::Bool(value) => Self::Bool(*value),
            DataRef::String(text) => Self::Text(text.clone()),
            DataRef::SharedString(text) => Self::Text((*text).to_owned()),
            DataRef::Error(error) => Self::Error(error.to_string()),
            DataRef::DateTime(serial) => Self::from_serial(serial, from_1904),
            DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
                Self::parse_temporal(text.trim_end_matches('Z')).unwrap_or_else(|| Self::Text(text.clone()))
            }
        })
    }

    fn number(number: f64) -> Self {
        if number.is_finite() { Self::Number(number) } else { Self::Error("#NUM!".into()) }
    }

    fn from_serial(serial: &ExcelDateTime, from_1904: bool) -> Self {
        let days = serial.as_f64();
        if !(-END_OF_DATES..END_OF_DATES).contains(&days) {
            return Self::number(days);
        }
        let millis = days.floor() as i64 * DAY + ((days - days.floor()) * DAY as f64).round() as i64;
        match millis {
            _ if serial.is_duration() => Self::Duration(millis),
            0..DAY => Self::Time(millis),
            _ if from_1904 => Self::Moment(millis - DAYS_FROM_1904 * DAY),
            _ if (0..LEAP_DAY_1900 * DAY).contains(&millis) => Self::Moment(millis + DAY - DAYS_FROM_1900 * DAY),
            _ => Self::Moment(millis - DAYS_FROM_1900 * DAY),
        }
    }

    /// The number that Excel keeps for a moment, in the system that counts from 1900.
    pub(super) fn serial_of_moment(millis: i64) -> f64 {
        let millis = millis.saturating_add(DAYS_FROM_1900 * DAY);
        Self::in_days(if (2 * DAY..(LEAP_DAY_1900 + 1) * DAY).contains(&millis) { millis - DAY } else { millis })
    }

    pub(super) fn in_days(millis: i64) -> f64 {
        millis as f64 / DAY as f64
    }

    pub(super) fn has_time_of_day(&self) -> bool {
        matches!(self, Self::Moment(millis) if millis % DAY != 0)
    }

    /// The cell as text. A moment is only its date unless `with_time` is set.
    pub(super) fn text(&self, with_time: bool) -> String {
        match self {
            Self::Text(text) | Self::Error(text) => text.clone(),
            Self::Number(number) if number.fract() == 0.0 && number.abs() < 1e18 => (*number as i64).to_string(),
            Self::Number(number) => serde_json::Value::from(*number).to_string(),
            Self::Bool(value) => value.to_string(),
            Self::Moment(millis) if with_time => calendar::timestamp(i128::from(*millis) * MILLI),
            Self::Moment(millis) => calendar::date(millis.div_euclid(DAY)),
            Self::Time(millis) => calendar::time(i128::from(*millis) * MILLI),
            Self::Duration(millis) => {
                let (sign, length) = (if *millis < 0 { "-" } else { "" }, i128::from(*millis).abs() * MILLI);
                format!("{sign}PT{}S", calendar::time(length).replacen(':', "H", 1).replacen(':', "M", 1))
            }
        }
    }

    /// The date, time or duration that a text stands for.
    pub(super) fn parse_temporal(text: &str) -> Option<Self> {
        let millis = |nanos: i128| i64::try_from(nanos.div_euclid(MILLI)).ok();
        let (sign, unsigned) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
        if let Some(length) = unsigned.strip_prefix("PT") {
            let clock = length.strip_suffix('S')?.replacen('H', ":", 1).replacen('M', ":", 1);
            return millis(sign * calendar::parse_time(&clock)?).map(Self::Duration);
        }
        match calendar::parse_time(text) {
            Some(nanos) => millis(nanos).filter(|millis| (0..DAY).contains(millis)).map(Self::Time),
            None => millis(calendar::parse_timestamp(text)?).map(Self::Moment),
        }
    }
}
