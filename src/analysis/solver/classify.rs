//! Classifies a single condition as unsatisfiable, expired, valid or contingent.

use foldhash::HashMap;

use super::{DualRail, Formula, Formulas, SolveResult, Solver};
use crate::condition::{Condition, Levels, Test};
use crate::request::Millis;

/// The budget for one query. It takes milliseconds, where a usual condition takes microseconds.
const MAX_STEPS: u64 = 1_000_000;

/// What is known of a condition over all requests. Every variant but `Contingent` is proved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Classification {
    /// No request satisfies it, at any time.
    NeverHolds,
    /// Only requests in the past do.
    Expired,
    /// Every request does, from now on.
    AlwaysHolds,
    /// From now on it is never false, though it cannot be evaluated where an attribute is absent.
    NeverFalse,
    /// It depends on the request, or nothing could be proved.
    Contingent,
}

/// Classifies a condition. Declared levels are inlined; other levels and the resource are unconstrained.
pub(crate) fn classify(condition: &Condition, levels: &Levels, now: Millis) -> Classification {
    let mut formulas = Formulas::new();
    let rails = encode(&mut formulas, condition, levels, &mut HashMap::default());
    let (well_formed, from_now) = (formulas.well_formed(), formulas.not_before(now));
    let mut solver = Solver::new(now);
    let mut solve = |goal, when| solver.solve(&formulas, &[goal, when, well_formed], &[], MAX_STEPS);
    if solve(rails.holds, from_now) == SolveResult::Unsat {
        return match solve(rails.holds, Formula::TRUE) {
            SolveResult::Unsat => Classification::NeverHolds,
            _ => Classification::Expired,
        };
    }
    if solve(rails.fails, from_now) != SolveResult::Unsat {
        return Classification::Contingent;
    }
    if solve(!rails.holds, from_now) == SolveResult::Unsat {
        Classification::AlwaysHolds
    } else {
        Classification::NeverFalse
    }
}

fn encode(
    formulas: &mut Formulas,
    condition: &Condition,
    levels: &Levels,
    known: &mut HashMap<Box<str>, DualRail>,
) -> DualRail {
    formulas.logic(&condition.logic(), &mut |formulas, test| {
        let Test::Level(name) = test else { return formulas.test(test) };
        let Some(level) = levels.get(name) else { return formulas.test(test) };
        if let Some(rails) = known.get(name) {
            return *rails;
        }
        let rails = encode(formulas, level, levels, known);
        *known.entry(name.clone()).or_insert(rails)
    })
}

#[cfg(test)]
mod tests {
    use super::Classification::*;
    use super::*;
    use crate::condition::Scope;

    /// 2030-01-01T00:00:00Z.
    const NOW: Millis = 1_893_456_000_000;

    #[test]
    fn conditions_are_classified() {
        let mut levels = Levels::default();
        let office = Condition::compile("inIpRange(origin.ip, ['10.0.0.0/8'])", Scope::AccessLevel { prefix: "" });
        levels.declare("office".to_owned(), office.unwrap());
        let time = |text: &str| text.replace("@", "request.time.get");
        for (text, expected) in [
            ("request.path.startsWith('/docs/')", Contingent),
            ("request.path == 'admin'", NeverHolds),
            ("request.path == '/a;b' || request.path.endsWith('?x')", NeverHolds),
            ("request.path == '*' && request.method == 'GET'", NeverHolds),
            ("request.path == '*' || request.path.startsWith('/')", NeverFalse),
            ("request.path.startsWith('/a%4') && request.path.endsWith('/..')", Contingent),
            ("request.host == 'HR.example.com' || request.host.endsWith('.')", NeverHolds),
            ("request.host.startsWith('[2001:')", Contingent),
            ("request.host.endsWith('.a.com') && !request.host.endsWith('a.com')", NeverHolds),
            ("request.headers['X-Team'] == 'a'", NeverHolds),
            ("destination.port > 21 && destination.port < 23 && destination.port != 22", NeverHolds),
            ("destination.port > 5 || destination.port < 10", NeverFalse),
            ("destination.host == 'db' && destination.ip == '10.0.0.1'", NeverHolds),
            ("origin.region_code == 'de'", NeverHolds),
            ("resource.matchTag('1/env', 'a') && resource.matchTag('1/env', 'b')", NeverHolds),
            ("'office' in request.auth.access_levels && inIpRange(origin.ip, '11.0.0.0/8')", NeverHolds),
            ("'other' in request.auth.access_levels", Contingent),
            ("request.path.contains('a')", Contingent),
            ("request.path.contains('a') && !request.path.contains('a')", NeverHolds),
            ("request.path.startsWith('/admin/') && !request.path.contains('min')", NeverHolds),
            ("request.host.extract('{app}.') == 'a' && request.host.startsWith('b.')", NeverHolds),
            ("request.path.matches('^/a/[0-9]+') && request.path.startsWith('/b/')", NeverHolds),
            ("request.auth.claims.team == 'a' && request.auth.claims.team == 'b'", NeverHolds),
            ("request.auth.claims.team == 'a' && 'a' in request.auth.claims.team", NeverHolds),
            ("request.auth.claims.age > 17 && request.auth.claims.age < 18", Contingent),
            ("request.auth.claims.age > 18 && request.auth.claims.age <= 18.0", NeverHolds),
            ("'a' in api.getAttribute('roles', []) && api.getAttribute('roles', []).hasOnly(['b'])", NeverHolds),
            ("request.auth.claims.team != 'a' || request.auth.claims.team != 'b'", NeverFalse),
            ("true", AlwaysHolds),
            ("request.time < timestamp('2021-01-01T00:00:00Z')", Expired),
            ("request.time < timestamp('2030-01-01T00:00:00.001Z')", Contingent),
            ("request.time > timestamp('2021-01-01T00:00:00Z')", AlwaysHolds),
            ("@FullYear('Asia/Tokyo') == 2029", Expired),
            ("@DayOfWeek() == 7", NeverHolds),
            ("@Month() > 5 && @Month() < 4", NeverHolds),
            ("@Month() == 1 && @Date() == 30", NeverHolds),
            ("@Month() == 1 && @Date() == 29 && @DayOfWeek() == 3 && @Hours('Europe/Berlin') == 4", Contingent),
            ("@Date() == 1 && @DayOfMonth() == 1", NeverHolds),
            ("@Hours('Europe/Berlin') == 12 && @Hours() == 10", Contingent),
            ("@Hours('Europe/Berlin') == 12 && @Hours() == 9", Expired),
            ("@Hours('Europe/Berlin') == 12 && @Hours() == 3", NeverHolds),
            ("@Hours('Europe/Berlin') == 2 && @Month() == 2 && @Date() == 31 && @FullYear() == 2030", NeverHolds),
            ("@Milliseconds('+01:00') == 1 && @Milliseconds() == 2", NeverHolds),
            ("@Hours() >= 9 || @Hours() < 17", AlwaysHolds),
        ] {
            let condition = Condition::compile(&time(text), Scope::RoleBinding).unwrap();
            assert_eq!(classify(&condition, &levels, NOW), expected, "{text}");
        }
    }
}
