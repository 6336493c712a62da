//! When in one week a request is allowed. The engine evaluates each minute, and each instant that a condition names.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use chrono::DateTime;
use foldhash::HashSet;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::HttpError;
use crate::condition::time::{Part, Zone};
use crate::condition::{Attribute, Condition, Input, Number, Test};
use crate::engine::Snapshot;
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

/// How the conditions that bear on one request read the time.
#[derive(Default)]
struct TimeDependence {
    is_read: bool,
    /// The instants at which a comparison with a timestamp may change its result.
    instants: BTreeSet<Millis>,
    /// The seconds of a minute at which a test of `getSeconds` may change its result.
    seconds: BTreeSet<i64>,
    /// True if a result may also change at other moments than these and full minutes.
    is_sampled: bool,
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

impl TimeDependence {
    fn of(snapshot: &Snapshot, access: &Access<'_>) -> Self {
        let mut dependence = Self::default();
        let Some(resource) = snapshot.select(access) else { return dependence };
        let membership = snapshot.members.of(&access.caller);
        let evaluation = snapshot.evaluation(resource, access, &membership);
        let mut pending: Vec<&Condition> = Vec::new();
        for resource in snapshot.lineage(resource) {
            pending.extend(
                resource
                    .bindings
                    .iter()
                    .filter(|it| evaluation.matches_role_and_member(it))
                    .flat_map(|it| &it.condition),
            );
            pending.extend(
                resource
                    .deny_rules
                    .iter()
                    .filter(|it| evaluation.matches_permission_and_principal(it))
                    .flat_map(|it| &it.condition),
            );
        }
        let mut seen = HashSet::default();
        while let Some(condition) = pending.pop() {
            let mut levels = Vec::new();
            condition.visit(&mut |statement, _| dependence.add_test(&statement.test, snapshot, &mut levels));
            pending
                .extend(levels.into_iter().filter(|name| seen.insert(*name)).filter_map(|it| snapshot.levels.get(it)));
        }
        dependence
    }

    /// Records how a test reads the time, and adds the access levels that it depends on to `levels`.
    fn add_test<'a>(&mut self, test: &'a Test, snapshot: &'a Snapshot, levels: &mut Vec<&'a str>) {
        match test {
            Test::Number(Number::Port, _) => {}
            Test::Number(number, ranges) => {
                self.is_read = true;
                match number {
                    Number::Time => self.instants.extend(ranges.cuts()),
                    Number::TimePart(Part::Seconds, _) => {
                        self.seconds.extend(ranges.cuts().filter(|it| (1..60).contains(it)))
                    }
                    Number::TimePart(Part::Milliseconds, _) => self.is_sampled = true,
                    _ => {}
                }
            }
            Test::Level(name) => levels.push(name),
            Test::Interpreted(program) => {
                for input in program.inputs() {
                    match input {
                        Input::Attribute(Attribute::Time, _) => (self.is_read, self.is_sampled) = (true, true),
                        Input::Attribute(Attribute::AccessLevels, _) => {
                            levels.extend(snapshot.levels.iter().map(|it| it.0))
                        }
                        Input::Level(name) => levels.push(name),
                        Input::Test(test) => self.add_test(test, snapshot, levels),
                        Input::Attribute(..) | Input::Api => {}
                    }
                }
            }
            _ => {}
        }
    }

    /// The moments to evaluate, in order. The verdict is the same from each until the next.
    fn moments(&self, first: Millis, last: Millis) -> Vec<Millis> {
        let minutes = (first..=last).step_by(MINUTE as usize);
        let ticks =
            minutes.flat_map(|minute| [&0].into_iter().chain(&self.seconds).map(move |it| minute + it * SECOND));
        let mut moments: Vec<_> = ticks.chain(self.instants.range(first..last).copied()).collect();
        moments.sort_unstable();
        moments.dedup();
        moments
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
