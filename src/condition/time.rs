//! The parts of a time, in a zone.

use chrono::{DateTime, Datelike, NaiveDate, Offset, TimeDelta, TimeZone};
use chrono_tz::Tz;

use crate::request::Millis;

/// 1 March 2099. The zone tables end within a year of it; later years follow [`model_year`].
pub(crate) const TABLES_END: Millis = 4_076_006_400_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Zone {
    /// Seconds east of UTC.
    Fixed(i32),
    Named(Tz),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Part {
    FullYear,
    Month,
    Date,
    DayOfMonth,
    DayOfWeek,
    DayOfYear,
    Hours,
    Minutes,
    Seconds,
    Milliseconds,
}

pub(super) const ACCESSORS: [(&str, Part); 10] = [
    ("getFullYear", Part::FullYear),
    ("getMonth", Part::Month),
    ("getDate", Part::Date),
    ("getDayOfMonth", Part::DayOfMonth),
    ("getDayOfWeek", Part::DayOfWeek),
    ("getDayOfYear", Part::DayOfYear),
    ("getHours", Part::Hours),
    ("getMinutes", Part::Minutes),
    ("getSeconds", Part::Seconds),
    ("getMilliseconds", Part::Milliseconds),
];

impl Zone {
    pub(crate) const UTC: Self = Self::Fixed(0);

    /// Reads an IANA name, or `[+-]HH:MM`.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let Some((hours, minutes)) = text.strip_prefix(['+', '-']).unwrap_or(text).split_once(':') else {
            return text.parse().ok().map(|zone| if zone == Tz::UTC { Self::UTC } else { Self::Named(zone) });
        };
        let two_digits = |digits: &str, below: i32| {
            let is_digits = digits.len() == 2 && digits.bytes().all(|byte| byte.is_ascii_digit());
            digits.parse::<i32>().ok().filter(|value| is_digits && *value < below)
        };
        let seconds = two_digits(hours, 24)? * 3600 + two_digits(minutes, 60)? * 60;
        Some(Self::Fixed(if text.starts_with('-') { -seconds } else { seconds }))
    }

    /// What to add to `time` to read the wall clock.
    pub(crate) fn offset_at(self, time: Millis) -> Millis {
        let seconds = match self {
            Self::Fixed(seconds) => seconds,
            Self::Named(zone) => {
                let time = if time < TABLES_END { time } else { in_model_year(time).unwrap_or(time) };
                let utc = DateTime::from_timestamp_millis(time).unwrap_or_default().naive_utc();
                zone.offset_from_utc_datetime(&utc).fix().local_minus_utc()
            }
        };
        Millis::from(seconds) * 1000
    }

    pub(crate) fn name(self) -> String {
        match self {
            Self::Named(zone) => zone.name().to_owned(),
            Self::Fixed(0) => "UTC".to_owned(),
            Self::Fixed(seconds) => {
                let (sign, minutes) = (if seconds < 0 { '-' } else { '+' }, seconds.abs() / 60);
                format!("{sign}{:02}:{:02}", minutes / 60, minutes % 60)
            }
        }
    }
}

/// The start of March in `year`, and in a year of the tables whose days fall on the same weekdays.
/// From 2088 every zone follows a fixed rule, and none changes its clocks around the end of February.
pub(crate) fn model_year(year: i32) -> Option<(Millis, Millis)> {
    let march = |year| NaiveDate::from_ymd_opt(year, 3, 1);
    let millis = |day: NaiveDate| Some(day.and_hms_opt(0, 0, 0)?.and_utc().timestamp_millis());
    let start = march(year)?;
    let model = (2088..2099).filter_map(march).find(|model| model.weekday() == start.weekday())?;
    millis(start).zip(millis(model))
}

fn in_model_year(time: Millis) -> Option<Millis> {
    let date = DateTime::from_timestamp_millis(time)?;
    let (start, model) = model_year(date.year() - i32::from(date.month() < 3))?;
    Some(time - start + model)
}

impl Part {
    pub(super) fn of_accessor(name: &str) -> Option<Self> {
        ACCESSORS.iter().find(|(accessor, _)| *accessor == name).map(|(_, part)| *part)
    }

    pub(crate) fn accessor(self) -> &'static str {
        ACCESSORS.iter().find(|(_, part)| *part == self).map_or("", |(accessor, _)| accessor)
    }

    /// The least and the greatest value.
    pub(crate) fn bounds(self) -> (i64, i64) {
        match self {
            Self::FullYear => (1, 9999),
            Self::Month => (0, 11),
            Self::Date => (1, 31),
            Self::DayOfMonth => (0, 30),
            Self::DayOfWeek => (0, 6),
            Self::DayOfYear => (0, 365),
            Self::Hours => (0, 23),
            Self::Minutes | Self::Seconds => (0, 59),
            Self::Milliseconds => (0, 999),
        }
    }

    /// The whole length in this unit, but only the milliseconds past the last second.
    pub(super) fn of_duration(self, length: TimeDelta) -> Option<i64> {
        match self {
            Self::Hours => Some(length.num_hours()),
            Self::Minutes => Some(length.num_minutes()),
            Self::Seconds => Some(length.num_seconds()),
            Self::Milliseconds => Some(length.num_milliseconds() % 1000),
            _ => None,
        }
    }

    /// This part of a wall-clock time.
    pub(crate) fn of(self, wall_clock: Millis) -> Option<i64> {
        let count = |unit: Millis, of: i64| Some(wall_clock.div_euclid(unit).rem_euclid(of));
        let date = || DateTime::from_timestamp_millis(wall_clock).map(|time| time.date_naive());
        match self {
            Self::FullYear => Some(date()?.year().into()),
            Self::Month => Some(date()?.month0().into()),
            Self::Date => Some(date()?.day().into()),
            Self::DayOfMonth => Some(date()?.day0().into()),
            Self::DayOfYear => Some(date()?.ordinal0().into()),
            // The epoch was a Thursday.
            Self::DayOfWeek => count(86_400_000, 7).map(|days| (days + 4) % 7),
            Self::Hours => count(3_600_000, 24),
            Self::Minutes => count(60_000, 60),
            Self::Seconds => count(1000, 60),
            Self::Milliseconds => count(1, 1000),
        }
    }
}
