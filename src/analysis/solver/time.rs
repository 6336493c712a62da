//! The theory solver for time: intervals of instants, and calendar parts in several time zones.

use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use chrono::{DateTime, Datelike, Months, NaiveDate};
use foldhash::HashMap;

use super::NoValue;
use super::intervals::Intervals;
use super::variable::{Constraint, Predicate, intersect_all};
use crate::condition::time::{Part, TABLES_END, Zone, model_year};
use crate::request::Millis;

const MINUTE: Millis = 60_000;
const HOUR: Millis = 60 * MINUTE;
const DAY: Millis = 24 * HOUR;

/// The years 1 to 9999, which is what a CEL timestamp can be.
pub(super) const EARLIEST: Millis = -62_135_596_800_000;
pub(super) const LATEST: Millis = 253_402_300_799_999;

/// The instants at which an offset may change. The zone tables change none before 1800.
const TRANSITION_RANGE: std::ops::Range<Millis> = -5_364_662_400_000..TABLES_END;

/// How far to search past the zone tables, after which years of one kind change their clocks alike. Every kind comes
/// round within 40 years.
const MAX_SEARCH_PAST_TABLES_MILLIS: Millis = 43 * 366 * DAY;

/// After how long the parts of each [`tier`] repeat. The calendar takes 400 years.
const PERIODS: [Millis; 7] = [1000, MINUTE, HOUR, DAY, 7 * DAY, 146_097 * DAY, Millis::MAX];

const MAX_STEPS: u32 = 2_000_000;

pub(super) fn clock_matches(time: i128, part: Part, zone: Zone, intervals: &Intervals) -> bool {
    let time = time as Millis;
    part.of(time + zone.offset_at(time)).is_some_and(|value| intervals.contains(value.into()))
}

/// Finds an instant that satisfies the constraints, preferring the near future and then the recent past.
pub(super) fn find_value(constraints: &[Constraint<'_>], now: Millis, work: &mut u64) -> Result<Millis, NoValue> {
    let mut sweep = Sweep { clocks: clocks(constraints), steps: 0 };
    if sweep.clocks.iter().any(|clock| clock.allowed.is_empty()) {
        return Err(NoValue::Unsat);
    }
    let instants = intersect_all(Intervals::between(EARLIEST, LATEST), constraints);
    let soon = now - now.rem_euclid(MINUTE) + MINUTE;
    let future = instants.restricted(&Intervals::between(soon, LATEST), true);
    let past = instants.restricted(&future, false);
    let recent = past.iter().rev().flat_map(|(first, last)| {
        [DAY, 366 * DAY, LATEST - EARLIEST].map(|back| (first.max(last + 1 - i128::from(back)), last))
    });
    let found = future.iter().chain(recent).find_map(|(first, last)| sweep.find(first as Millis, last as Millis));
    *work += 8 * u64::from(sweep.steps);
    found.ok_or(if sweep.steps > MAX_STEPS { NoValue::Unknown } else { NoValue::Unsat })
}

/// The values that one part may show in one zone.
struct ClockConstraint {
    part: Part,
    zone: Zone,
    allowed: Intervals,
}

/// Merges the constraints by part and zone. The finest come first, so that their conflicts show early.
fn clocks(constraints: &[Constraint<'_>]) -> Vec<ClockConstraint> {
    let mut clocks: Vec<ClockConstraint> = Vec::new();
    for (predicate, wanted) in constraints {
        let Predicate::Clock(part, zone, intervals) = predicate else { continue };
        let index = clocks.iter().position(|clock| (clock.part, clock.zone) == (*part, *zone)).unwrap_or_else(|| {
            // In some zones the first and the last instant fall outside the years 1 to 9999.
            let (least, greatest) = if *part == Part::FullYear { (0, 10_000) } else { part.bounds() };
            clocks.push(ClockConstraint { part: *part, zone: *zone, allowed: Intervals::between(least, greatest) });
            clocks.len() - 1
        });
        clocks[index].allowed = clocks[index].allowed.restricted(intervals, *wanted);
    }
    clocks.sort_by_key(|clock| tier(clock.part));
    clocks
}

/// A forward scan through time that skips what a clock constraint rules out.
struct Sweep {
    clocks: Vec<ClockConstraint>,
    steps: u32,
}

impl Sweep {
    fn find(&mut self, first: Millis, last: Millis) -> Option<Millis> {
        // Most answers come before the next change of offset, and so need no table of changes.
        let candidate = self.with_offsets_of(first, last);
        let fits = |time: &Millis| {
            self.clocks.iter().all(|clock| clock_matches((*time).into(), clock.part, clock.zone, &clock.allowed))
        };
        if let Some(time) = candidate.filter(fits) {
            return Some(time);
        }
        let years = self.clocks.iter().find(|clock| clock.part == Part::FullYear);
        let years: Vec<_> = years.map_or(vec![(0, 10_000)], |clock| clock.allowed.iter().collect());
        years.into_iter().find_map(|(from, to)| {
            let first = first.max(new_year(from as i64)? - DAY);
            let last =
                last.min(new_year(to as i64 + 1)? + DAY).min(first.max(TABLES_END) + MAX_SEARCH_PAST_TABLES_MILLIS);
            if first <= last { self.across_transitions(first, last) } else { None }
        })
    }

    fn across_transitions(&mut self, first: Millis, last: Millis) -> Option<Millis> {
        let mut starts = vec![first, last + 1];
        for clock in &self.clocks {
            let transitions = transitions(clock.zone);
            let later = &transitions[transitions.partition_point(|change| *change < first)..];
            starts.extend(later.iter().take_while(|change| **change <= last));
        }
        starts.sort_unstable();
        starts.dedup();
        starts.windows(2).find_map(|stretch| self.with_offsets_of(stretch[0], stretch[1] - 1))
    }

    /// Finds the first solution, assuming that every zone keeps the offset that it has at `first`.
    fn with_offsets_of(&mut self, first: Millis, last: Millis) -> Option<Millis> {
        let offsets: Vec<Millis> = self.clocks.iter().map(|clock| clock.zone.offset_at(first)).collect();
        let mut time = first;
        // Since when the constraints up to each tier have ruled out every instant by themselves.
        let mut blocked_since = [first; PERIODS.len()];
        while time <= last && self.steps <= MAX_STEPS {
            self.steps += 1;
            let wrong = self.clocks.iter().zip(&offsets).find_map(|(clock, offset)| {
                let value = clock.part.of(time + offset)?;
                (!clock.allowed.contains(value.into())).then_some((clock, offset, value))
            });
            let Some((clock, offset, value)) = wrong else { return Some(time) };
            time = clock.next_candidate(time + offset, value)? - offset;
            blocked_since[..tier(clock.part)].fill(time);
            if blocked_since.iter().zip(PERIODS).any(|(since, period)| time - since >= period) {
                return None;
            }
        }
        None
    }
}

impl ClockConstraint {
    /// The next wall-clock time at which the part is allowed or starts over. It now shows `value`.
    fn next_candidate(&self, wall_clock: Millis, value: i64) -> Option<Millis> {
        let next_allowed = self.allowed.first_from(value.into()).map(|next| next as i64);
        let ahead = next_allowed.unwrap_or(self.part.bounds().1 + 1) - value;
        let units_ahead = |unit: Millis| wall_clock - wall_clock.rem_euclid(unit) + ahead * unit;
        let date = DateTime::from_timestamp_millis(wall_clock)?.date_naive();
        let month_ahead = |months: i64| midnight(date.with_day(1)?.checked_add_months(Months::new(months as u32))?);
        match self.part {
            Part::Milliseconds => Some(units_ahead(1)),
            Part::Seconds => Some(units_ahead(1000)),
            Part::Minutes => Some(units_ahead(MINUTE)),
            Part::Hours => Some(units_ahead(HOUR)),
            Part::DayOfWeek => Some(units_ahead(DAY)),
            Part::Date | Part::DayOfMonth => Some(units_ahead(DAY).min(month_ahead(1)?)),
            Part::DayOfYear => Some(units_ahead(DAY).min(new_year(i64::from(date.year()) + 1)?)),
            Part::Month => month_ahead(ahead),
            Part::FullYear => new_year(next_allowed?),
        }
    }
}

fn midnight(date: NaiveDate) -> Option<Millis> {
    Some(date.and_hms_opt(0, 0, 0)?.and_utc().timestamp_millis())
}

fn new_year(year: i64) -> Option<Millis> {
    midnight(NaiveDate::from_yo_opt(year as i32, 1)?)
}

fn tier(part: Part) -> usize {
    match part {
        Part::Milliseconds => 0,
        Part::Seconds => 1,
        Part::Minutes => 2,
        Part::Hours => 3,
        Part::DayOfWeek => 4,
        Part::Date | Part::DayOfMonth | Part::DayOfYear | Part::Month => 5,
        Part::FullYear => 6,
    }
}

/// The instants at which a zone's offset changes. `chrono-tz` does not list them, so each day is probed.
fn transitions(zone: Zone) -> Arc<[Millis]> {
    static KNOWN: LazyLock<Mutex<HashMap<Zone, Arc<[Millis]>>>> = LazyLock::new(Mutex::default);
    if matches!(zone, Zone::Fixed(_)) {
        return Arc::default();
    }
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    Arc::clone(known.entry(zone).or_insert_with(|| {
        let listed = probe(zone, TRANSITION_RANGE, DAY);
        let repeated = (2099..=9999).filter_map(model_year).flat_map(|(start, model)| {
            let later = listed[listed.partition_point(|change| *change < model)..].iter();
            later.take_while(move |change| **change < model + 365 * DAY).map(move |change| change - model + start)
        });
        listed.iter().copied().chain(repeated).collect()
    }))
}

fn probe(zone: Zone, range: std::ops::Range<Millis>, step: Millis) -> Vec<Millis> {
    let mut transitions = Vec::new();
    let (mut time, mut offset) = (range.start, zone.offset_at(range.start));
    while time < range.end {
        let mut later = time + step;
        if zone.offset_at(later) != offset {
            while later - time > 1 {
                let middle = time.midpoint(later);
                *(if zone.offset_at(middle) == offset { &mut time } else { &mut later }) = middle;
            }
            transitions.push(later);
            offset = zone.offset_at(later);
        }
        time = later;
    }
    transitions
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn clock_test() -> impl Strategy<Value = (Predicate, bool)> {
        use Part::*;
        let parts = [FullYear, Month, Date, DayOfMonth, DayOfWeek, DayOfYear, Hours, Hours, Hours, Minutes];
        let zones = ["UTC", "Europe/Berlin", "America/New_York", "Australia/Lord_Howe", "+05:45", "-11:00"];
        let pieces = (
            prop::sample::select(parts.to_vec()),
            prop::sample::select(zones.to_vec()),
            0..400i64,
            0..3i64,
            any::<bool>(),
        );
        pieces.prop_map(|(part, zone, seed, width, wanted)| {
            let (least, greatest) = match part {
                FullYear => (2029, 2030),
                Month => (0, 3),
                DayOfYear => (0, 100),
                Minutes => (0, 3),
                _ => part.bounds(),
            };
            // Minutes come in quarters of an hour, so that a scan by quarters misses nothing.
            let unit = if part == Minutes { 15 } else { 1 };
            let first = least + seed % (greatest - least + 1);
            let intervals = Intervals::between(first * unit, (first + width + 1) * unit - 1);
            (Predicate::Clock(part, Zone::parse(zone).unwrap(), intervals), wanted)
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 150, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn the_sweep_agrees_with_a_scan(tests in prop::collection::vec(clock_test(), 1..5)) {
            // Over a new year, and past a change of offset in each named zone.
            let first = DateTime::parse_from_rfc3339("2029-12-30T00:00:00Z").unwrap().timestamp_millis();
            let last = first + 102 * DAY - 1;
            let window = Predicate::Within(Intervals::between(first, last));
            let constraints: Vec<_> = tests.iter().map(|(test, wanted)| (test, *wanted)).chain([(&window, true)]).collect();
            let fits = |time: &Millis| {
                let value = super::super::variable::Value::Number((*time).into());
                constraints.iter().all(|(test, wanted)| test.holds(&value) == *wanted)
            };
            match find_value(&constraints, first - DAY, &mut 0) {
                Ok(time) => prop_assert!(fits(&time)),
                Err(failure) => prop_assert_eq!((failure, (first..last).step_by(15 * 60_000).find(fits)), (NoValue::Unsat, None)),
            }
        }
    }

    #[test]
    fn summer_time_is_found_in_any_year() {
        let berlin = Zone::parse("Europe/Berlin").unwrap();
        let tests = [(Part::FullYear, Zone::UTC, 7000), (Part::Hours, Zone::UTC, 12), (Part::Hours, berlin, 14)]
            .map(|(part, zone, value)| Predicate::Clock(part, zone, Intervals::between(value, value)));
        let time = find_value(&tests.each_ref().map(|test| (test, true)), 0, &mut 0).unwrap();
        assert_eq!(crate::request::format_time(time), "7000-03-30T12:00:00Z");
    }

    #[test]
    fn no_zone_changes_but_where_it_is_known_to() {
        for zone in chrono_tz::TZ_VARIANTS.map(Zone::Named) {
            // A year that borrows another's rules starts without a jump.
            for (start, _) in (2099..2140).filter_map(model_year) {
                assert_eq!(zone.offset_at(start - 2 * DAY), zone.offset_at(start + DAY), "{zone:?}");
            }
            assert_eq!(zone.offset_at(TRANSITION_RANGE.start), zone.offset_at(EARLIEST), "{zone:?}");
        }
    }

    #[test]
    fn a_change_is_found_to_the_millisecond() {
        let spring = DateTime::parse_from_rfc3339("2030-03-31T01:00:00Z").unwrap().timestamp_millis();
        assert!(transitions(Zone::parse("Europe/Berlin").unwrap()).contains(&spring));
    }
}
