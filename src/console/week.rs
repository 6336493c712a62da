//! When in one week a request is allowed. The engine evaluates each minute, and each instant that a condition names.

use std::time::{Duration, Instant};

use chrono::DateTime;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::HttpError;
use crate::condition::time::Zone;
use crate::engine::{Snapshot, TimeDependence};
use crate::request::{Access, Millis, RequestFields, format_time};

const SECOND: Millis = 1000;
const MINUTE: Millis = 60 * SECOND;
const HOUR: Millis = 60 * MINUTE;
const DAY: Millis = 24 * HOUR;
const WEEK: Millis = 7 * DAY;
const EVALUATION_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_WINDOWS_PER_DAY: usize = 24;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WeekQuery {
    /// The request, as JSON text.
    request: String,
    zone: String,
    /// Weeks after the one that holds the request's time.
    #[serde(default)]
    shift: i16,
}

#[derive(Default, Serialize)]
struct Day {
    date: String,
    /// The hours by the wall clock. One that the zone skips is neither allowed nor refused.
    hours: [Hour; 24],
    windows: Vec<Window>,
    omitted: usize,
}

#[derive(Default, Serialize)]
struct Hour {
    allowed: bool,
    refused: bool,
    /// Its first allowed moment, or else its first.
    time: Option<String>,
}

#[derive(Serialize)]
struct Window {
    from: String,
    until: String,
    time: String,
}

pub(super) fn reads_time(snapshot: &Snapshot, access: &Access<'_>) -> bool {
    TimeDependence::of(snapshot, access).is_read
}

pub(super) fn schedule(snapshot: &Snapshot, query: &WeekQuery, now: Millis) -> Result<Value, HttpError> {
    let unknown =
        || HttpError::bad_request(format!("{:?} is not a time zone, like Europe/Berlin or +05:30", query.zone));
    let zone = Zone::parse(query.zone.trim()).ok_or_else(unknown)?;
    let request = RequestFields::parse(&query.request).map_err(HttpError::bad_request)?;
    let mut access = request.to_access(now).map_err(HttpError::bad_request)?.map_err(HttpError::bad_request)?;
    let wall_clock = |time: Millis| time + zone.offset_at(time);
    let local_time = wall_clock(access.time);
    // The epoch was a Thursday.
    let monday = local_time - (local_time + 3 * DAY).rem_euclid(WEEK) + Millis::from(query.shift) * WEEK;

    let dependence = TimeDependence::of(snapshot, &access);
    // Wider than the week by more than a clock is ever moved.
    let first = (monday - zone.offset_at(monday)).div_euclid(MINUTE) * MINUTE - 3 * HOUR;
    let moments = dependence.moments(first, first + WEEK + 6 * HOUR);
    let mut days: [Day; 7] = Default::default();
    let (resource, started) = (snapshot.select(&access), Instant::now());
    let mut open_on = None;
    for (&time, &next) in moments.iter().zip(moments.iter().skip(1)) {
        if started.elapsed() > EVALUATION_TIMEOUT {
            let message = "the conditions take too long to evaluate for a whole week";
            return Err(HttpError(StatusCode::SERVICE_UNAVAILABLE, message.to_owned()));
        }
        let since_monday = wall_clock(time) - monday;
        let (index, of_day) = (since_monday.div_euclid(DAY), since_monday.rem_euclid(DAY));
        let Some(day) = usize::try_from(index).ok().and_then(|index| days.get_mut(index)) else { continue };
        access.time = time;
        let is_allowed = snapshot.decide_on(resource, &access).allowed();
        day.mark(of_day, time, is_allowed);
        if is_allowed {
            day.allow(of_day..of_day + next - time, time, open_on == Some(index));
        }
        open_on = is_allowed.then_some(index);
    }
    for (index, day) in (0..).zip(&mut days) {
        day.date = DateTime::from_timestamp_millis(monday + index * DAY).unwrap_or_default().date_naive().to_string();
    }
    Ok(json!({
        "zone": zone.name(),
        "days": days,
        "askedHour": (local_time - monday).div_euclid(HOUR),
        "isSampled": dependence.is_sampled,
    }))
}

impl Day {
    fn mark(&mut self, of_day: Millis, time: Millis, is_allowed: bool) {
        let Some(hour) = self.hours.get_mut((of_day / HOUR) as usize) else { return };
        if hour.time.is_none() || (is_allowed && !hour.allowed) {
            hour.time = Some(format_time(time));
        }
        hour.allowed |= is_allowed;
        hour.refused |= !is_allowed;
    }

    fn allow(&mut self, of_day: std::ops::Range<Millis>, time: Millis, is_continued: bool) {
        let is_full = self.windows.len() == MAX_WINDOWS_PER_DAY;
        match self.windows.last_mut() {
            Some(window) if is_continued && self.omitted == 0 => window.until = format_clock(of_day.end),
            _ if is_continued => {}
            _ if is_full => self.omitted += 1,
            _ => self.windows.push(Window {
                from: format_clock(of_day.start),
                until: format_clock(of_day.end),
                time: format_time(time),
            }),
        }
    }
}

/// Formats a time of day as `09:30`, with seconds and milliseconds if any. The end of a day is `24:00`.
fn format_clock(of_day: Millis) -> String {
    let (hours, minutes, seconds) = (of_day / HOUR, of_day % HOUR / MINUTE, of_day % MINUTE / SECOND);
    match (seconds, of_day % SECOND) {
        (0, 0) => format!("{hours:02}:{minutes:02}"),
        (_, 0) => format!("{hours:02}:{minutes:02}:{seconds:02}"),
        (_, millis) => format!("{hours:02}:{minutes:02}:{seconds:02}.{millis:03}"),
    }
}
