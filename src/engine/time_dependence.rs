//! When the passing of time alone may change a decision.

use std::collections::BTreeSet;

use foldhash::HashSet;

use super::Snapshot;
use crate::condition::time::Part;
use crate::condition::{Attribute, Condition, Input, Number, Test};
use crate::request::{Access, Millis};

const SECOND: Millis = 1000;
const MINUTE: Millis = 60 * SECOND;

/// How the conditions read the time.
#[derive(Default)]
pub(crate) struct TimeDependence {
    pub is_read: bool,
    /// Some test reads the calendar or the time of day.
    reads_clock: bool,
    /// The instants at which a comparison with a timestamp may change its result.
    instants: BTreeSet<Millis>,
    /// The seconds of a minute at which a test of `getSeconds` may change its result.
    seconds: BTreeSet<i64>,
    /// True if a result may also change at other moments than these and full minutes.
    pub is_sampled: bool,
}

impl TimeDependence {
    /// Of the conditions that bear on one access.
    pub(crate) fn of(snapshot: &Snapshot, access: &Access<'_>) -> Self {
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

    /// Of all the conditions in a policy.
    pub(crate) fn of_policy(snapshot: &Snapshot) -> Self {
        let mut dependence = Self::default();
        for condition in snapshot.conditions() {
            condition.visit(&mut |statement, _| dependence.add_test(&statement.test, snapshot, &mut Vec::new()));
        }
        dependence
    }

    /// The first time after `now` at which a result may change. Where that cannot be told, it is in a second.
    pub(crate) fn next_change(&self, now: Millis) -> Millis {
        let next = |step: Millis| (now.div_euclid(step) + 1) * step;
        let tick = match self {
            _ if self.is_sampled || !self.seconds.is_empty() => next(SECOND),
            _ if self.reads_clock => next(MINUTE),
            _ => Millis::MAX,
        };
        self.instants.range(now + 1..).next().map_or(tick, |instant| tick.min(*instant))
    }

    /// Records how a test reads the time, and adds the access levels that it depends on to `levels`.
    fn add_test<'a>(&mut self, test: &'a Test, snapshot: &'a Snapshot, levels: &mut Vec<&'a str>) {
        match test {
            Test::Number(Number::Port, _) => {}
            Test::Number(number, ranges) => {
                self.is_read = true;
                self.reads_clock |= matches!(number, Number::TimePart(..));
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
    pub(crate) fn moments(&self, first: Millis, last: Millis) -> Vec<Millis> {
        let minutes = (first..=last).step_by(MINUTE as usize);
        let ticks =
            minutes.flat_map(|minute| [&0].into_iter().chain(&self.seconds).map(move |it| minute + it * SECOND));
        let mut moments: Vec<_> = ticks.chain(self.instants.range(first..last).copied()).collect();
        moments.sort_unstable();
        moments.dedup();
        moments
    }
}
