//! When in one week a request is allowed. The engine judges each minute, and each instant that a condition names.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use chrono::DateTime;
use foldhash::HashSet;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Refusal;
use crate::condition::time::{Part, Zone};
use crate::condition::{Attribute, Condition, Input, Number, Test};
use crate::engine::Snapshot;
use crate::request::{Access, Millis, RequestFields, format_time};

const SECOND: Millis = 1000;
const MINUTE: Millis = 60 * SECOND;
const HOUR: Millis = 60 * MINUTE;
const DAY: Millis = 24 * HOUR;
const WEEK: Millis = 7 * DAY;
const MAX_WORK_TIME: Duration = Duration::from_secs(15);
const MAX_WINDOWS_A_DAY: usize = 24;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Question {
    /// As JSON text.
    request: String,
    zone: String,
    /// Weeks after the one that holds the request's time.
    #[serde(default)]
    shift: i16,
}

/// How the conditions that bear on one request read the time.
#[derive(Default)]
struct Clockwork {
    is_read: bool,
    /// Where a comparison with a timestamp may turn.
    instants: BTreeSet<Millis>,
    /// The seconds of a minute at which a test of `getSeconds` may turn.
    seconds: BTreeSet<i64>,
    /// Some statement may turn at a moment that is none of these and no full minute.
    is_sampled: bool,
}

#[derive(Default, Serialize)]
struct Day {
    date: String,
    /// By the wall clock: an hour that the zone skips is neither allowed nor refused.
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
    Clockwork::of(snapshot, access).is_read
}

pub(super) fn answer(snapshot: &Snapshot, question: &Question, now: Millis) -> Result<Value, Refusal> {
    let unknown =
        || Refusal::bad_input(format!("{:?} is not a time zone, like Europe/Berlin or +05:30", question.zone));
    let zone = Zone::parse(question.zone.trim()).ok_or_else(unknown)?;
    let request = RequestFields::parse(&question.request).map_err(Refusal::bad_input)?;
    let mut access = request.to_access(now).map_err(Refusal::bad_input)?.map_err(Refusal::bad_input)?;
    let wall_clock = |time: Millis| time + zone.offset_at(time);
    let asked = wall_clock(access.time);
    // The epoch was a Thursday.
    let monday = asked - (asked + 3 * DAY).rem_euclid(WEEK) + Millis::from(question.shift) * WEEK;

    let clockwork = Clockwork::of(snapshot, &access);
    // Wider than the week by more than a clock is ever moved.
    let first = (monday - zone.offset_at(monday)).div_euclid(MINUTE) * MINUTE - 3 * HOUR;
    let moments = clockwork.moments(first, first + WEEK + 6 * HOUR);
    let mut days: [Day; 7] = Default::default();
    let (resource, started) = (snapshot.select(&access), Instant::now());
    let mut open_on = None;
    for (&time, &next) in moments.iter().zip(moments.iter().skip(1)) {
        if started.elapsed() > MAX_WORK_TIME {
            let message = "the conditions take too long to judge for a whole week";
            return Err(Refusal(StatusCode::SERVICE_UNAVAILABLE, message.to_owned()));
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
        "askedHour": (asked - monday).div_euclid(HOUR),
        "isSampled": clockwork.is_sampled,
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
        let is_full = self.windows.len() == MAX_WINDOWS_A_DAY;
        match self.windows.last_mut() {
            Some(window) if is_continued && self.omitted == 0 => window.until = clock(of_day.end),
            _ if is_continued => {}
            _ if is_full => self.omitted += 1,
            _ => self.windows.push(Window {
                from: clock(of_day.start),
                until: clock(of_day.end),
                time: format_time(time),
            }),
        }
    }
}

impl Clockwork {
    fn of(snapshot: &Snapshot, access: &Access<'_>) -> Self {
        let mut clockwork = Self::default();
        let Some(resource) = snapshot.select(access) else { return clockwork };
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
            condition.visit(&mut |statement, _| clockwork.note(&statement.test, snapshot, &mut levels));
            pending
                .extend(levels.into_iter().filter(|name| seen.insert(*name)).filter_map(|it| snapshot.levels.get(it)));
        }
        clockwork
    }

    /// Also adds the access levels that the test depends on.
    fn note<'a>(&mut self, test: &'a Test, snapshot: &'a Snapshot, levels: &mut Vec<&'a str>) {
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
                        Input::Test(test) => self.note(test, snapshot, levels),
                        Input::Attribute(..) | Input::Api => {}
                    }
                }
            }
            _ => {}
        }
    }

    /// In order. The verdict is the same from each until the next.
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

/// `09:30`, with seconds and milliseconds where there are any. The end of a day is `24:00`.
fn clock(of_day: Millis) -> String {
    let (hours, minutes, seconds) = (of_day / HOUR, of_day % HOUR / MINUTE, of_day % MINUTE / SECOND);
    match (seconds, of_day % SECOND) {
        (0, 0) => format!("{hours:02}:{minutes:02}"),
        (_, 0) => format!("{hours:02}:{minutes:02}:{seconds:02}"),
        (_, millis) => format!("{hours:02}:{minutes:02}:{seconds:02}.{millis:03}"),
    }
}
