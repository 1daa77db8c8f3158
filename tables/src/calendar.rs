//! ISO 8601 dates and times. Files hold years far past those of date libraries, such as DuckDB's `infinity`.

pub(crate) const SECOND: i128 = 1_000_000_000;
pub(crate) const DAY: i128 = 86_400 * SECOND;

/// The Gregorian calendar repeats every 400 years.
const DAYS_IN_ERA: i64 = 146_097;
/// Years are counted from 1 March, which puts the leap day last. This many days lie between 0000-03-01 and 1970.
const DAYS_BEFORE_1970: i64 = 719_468;

fn days_before_year(year_of_era: i64) -> i64 {
    year_of_era * 365 + year_of_era / 4 - year_of_era / 100
}

fn civil(days: i64) -> (i64, i64, i64) {
    let days = days + DAYS_BEFORE_1970;
    let day_of_era = days.rem_euclid(DAYS_IN_ERA);
    let mut year = (day_of_era / 365).min(399);
    if days_before_year(year) > day_of_era {
        year -= 1;
    }
    let day_of_year = day_of_era - days_before_year(year);
    let from_march = (5 * day_of_year + 2) / 153;
    let month = (from_march + 2) % 12 + 1;
    let year = year + days.div_euclid(DAYS_IN_ERA) * 400 + i64::from(month <= 2);
    (year, month, day_of_year - (153 * from_march + 2) / 5 + 1)
}

/// The date so many days after 1970-01-01.
pub(crate) fn date(days: i64) -> String {
    match civil(days) {
        (year @ 0..=9999, month, day) => format!("{year:04}-{month:02}-{day:02}"),
        (year, month, day) => format!("{year:+05}-{month:02}-{day:02}"),
    }
}

/// The time so many nanoseconds after midnight, with 0, 3, 6 or 9 decimals.
pub(crate) fn time(nanos: i128) -> String {
    let sign = if nanos < 0 { "-" } else { "" };
    let (seconds, fraction) = ((nanos.abs() / SECOND) as u64, (nanos.abs() % SECOND) as u32);
    let clock = format!("{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    match fraction {
        0 => clock,
        _ if fraction % 1_000_000 == 0 => format!("{clock}.{:03}", fraction / 1_000_000),
        _ if fraction % 1000 == 0 => format!("{clock}.{:06}", fraction / 1000),
        _ => format!("{clock}.{fraction:09}"),
    }
}

/// The moment so many nanoseconds after 1970 began.
pub(crate) fn timestamp(nanos: i128) -> String {
    format!("{}T{}", date(nanos.div_euclid(DAY) as i64), time(nanos.rem_euclid(DAY)))
}

fn digits(text: &str, lengths: std::ops::RangeInclusive<usize>) -> Option<i64> {
    (lengths.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())).then(|| text.parse().ok())?
}

pub(crate) fn parse_date(text: &str) -> Option<i64> {
    let (rest, day) = text.rsplit_once('-')?;
    let (year, month) = rest.rsplit_once('-')?;
    let year = match year.strip_prefix('-') {
        Some(year) => -digits(year, 4..=12)?,
        None => digits(year.strip_prefix('+').unwrap_or(year), 4..=12)?,
    };
    let (month, day) = (digits(month, 2..=2)?, digits(day, 2..=2)?);
    let march_year = year - i64::from(month <= 2);
    let day_of_era = days_before_year(march_year.rem_euclid(400)) + (153 * ((month + 9) % 12) + 2) / 5 + day - 1;
    let days = march_year.div_euclid(400) * DAYS_IN_ERA + day_of_era - DAYS_BEFORE_1970;
    (civil(days) == (year, month, day)).then_some(days)
}

pub(crate) fn parse_time(text: &str) -> Option<i128> {
    let (sign, text) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    let (clock, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let (hours, rest) = clock.split_once(':')?;
    let (minutes, seconds) = rest.split_once(':')?;
    let sixtieths = |text| digits(text, 2..=2).filter(|&count| count < 60);
    let seconds = digits(hours, 2..=13)? * 3600 + sixtieths(minutes)? * 60 + sixtieths(seconds)?;
    let fraction = digits(fraction, 1..=9)? * 10_i64.pow(9 - fraction.len() as u32);
    Some(sign * (i128::from(seconds) * SECOND + i128::from(fraction)))
}

/// A date alone is its midnight.
pub(crate) fn parse_timestamp(text: &str) -> Option<i128> {
    let (date, time) = text.split_once('T').unwrap_or((text, "00:00:00"));
    Some(i128::from(parse_date(date)?) * DAY + parse_time(time).filter(|nanos| (0..DAY).contains(nanos))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_day_has_one_date() {
        assert_eq!([date(0), date(11_016), date(-719_529)], ["1970-01-01", "2000-02-29", "-0001-12-31"]);
        for days in (-150_000..150_000).chain([i32::MIN.into(), i32::MAX.into()]) {
            assert_eq!(parse_date(&date(days)), Some(days));
        }
        for wrong in ["1900-02-29", "2024-13-01", "2024-00-10", "2024-1-01", "24-01-01", ""] {
            assert_eq!(parse_date(wrong), None, "{wrong}");
        }
    }

    #[test]
    fn moments_before_1970_count_back() {
        assert_eq!(timestamp(-1000), "1969-12-31T23:59:59.999999");
        let earliest = i128::from(i64::MIN) * 1_000_000;
        assert_eq!(parse_timestamp(&timestamp(earliest)), Some(earliest));
    }
}
