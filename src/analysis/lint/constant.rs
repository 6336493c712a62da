//! Conditions, and parts of them, whose value no request can change.

use std::ops::Range;

use super::Slip;
use super::site::{Clause, Owner, Site};
use crate::analysis::solver::{Outlook, outlook};
use crate::condition::{Condition, Levels, Logic, Test};
use crate::request::Millis;

/// The most statements of a condition whose parts are examined one by one.
const MAX_STATEMENTS: usize = 200;

pub(super) struct Prover {
    /// Without the constant ones: those have a warning of their own, which each use would repeat.
    levels: Levels,
    now: Millis,
}

/// A part of a condition as it counts towards the whole, that is, with the `!`s above it.
struct Part<'a> {
    logic: &'a Logic,
    is_negated: bool,
    /// The positions of its statements.
    statements: Range<usize>,
}

impl Prover {
    pub(super) fn new(declared: Option<&Levels>, now: Millis) -> Self {
        let mut levels = Levels::default();
        if let Some(declared) = declared {
            for (name, condition) in declared.iter().filter(|(_, level)| outlook(level, declared, now) == Outlook::Open)
            {
                levels.declare(name.to_owned(), condition.clone());
            }
        }
        Self { levels, now }
    }

    /// Statements that `earlier` slips blame are taken to be either true or false, as they will be once mended.
    pub(super) fn constant_parts(&self, site: &Site<'_>, clauses: &[Clause<'_>], earlier: &[Slip]) -> Vec<Slip> {
        let mut blamed = clauses.iter().map(|clause| clause.is_blamed_by(earlier).then_some(clause.bytes.start));
        let condition = Condition::assemble(String::new(), freed(&site.condition.logic(), &mut blamed));
        let logic = condition.logic();
        let whole = Part::new(&logic, false, 0);
        let verdict = outlook(&condition, &self.levels, self.now);
        let mut found = Vec::new();
        match verdict {
            Outlook::Open if clauses.len() > MAX_STATEMENTS => {}
            Outlook::Open => self.search(&whole, &mut found),
            Outlook::NeverHolds | Outlook::Expired => found.push((self.culprit(whole, verdict), verdict)),
            Outlook::AlwaysHolds | Outlook::NeverFalse => found.push((whole, verdict)),
        }
        let slips = found.into_iter().filter_map(|(part, outcome)| {
            let bytes =
                clauses.get(part.statements.start)?.bytes.start..clauses.get(part.statements.end - 1)?.bytes.end;
            describe(outcome, &bytes, (verdict != Outlook::Open).then_some(site.owner))
        });
        slips.collect()
    }

    /// Looks inside a part that is not constant itself.
    fn search<'a>(&self, part: &Part<'a>, found: &mut Vec<(Part<'a>, Outlook)>) {
        for child in part.children() {
            // Had a part of a conjunction been never true, so would the whole.
            if part.is_conjunction() && child.statements.len() == 1 {
                continue;
            }
            match self.outlook(&child, self.now) {
                verdict @ (Outlook::NeverHolds | Outlook::Expired) => {
                    found.push((self.culprit(child, verdict), verdict))
                }
                Outlook::Open => self.search(&child, found),
                // A start that has passed is no mistake.
                verdict => found.extend((self.outlook(&child, 0) != Outlook::Open).then_some((child, verdict))),
            }
        }
    }

    /// The smallest part that settles the matter alone.
    fn culprit<'a>(&self, part: Part<'a>, verdict: Outlook) -> Part<'a> {
        let children = if part.is_conjunction() { part.children() } else { Vec::new() };
        let child = children.into_iter().find(|child| self.outlook(child, self.now) == verdict);
        child.map_or(part, |child| self.culprit(child, verdict))
    }

    fn outlook(&self, part: &Part<'_>, now: Millis) -> Outlook {
        let logic = if part.is_negated { Logic::Not(Box::new(part.logic.clone())) } else { part.logic.clone() };
        outlook(&Condition::assemble(String::new(), logic), &self.levels, now)
    }
}

impl<'a> Part<'a> {
    fn new(logic: &'a Logic, is_negated: bool, first: usize) -> Self {
        match logic {
            Logic::Not(inner) => Self::new(inner, !is_negated, first),
            _ => Self { logic, is_negated, statements: first..first + count_statements(logic) },
        }
    }

    fn is_conjunction(&self) -> bool {
        matches!((self.logic, self.is_negated), (Logic::All(_), false) | (Logic::Any(_), true))
    }

    fn children(&self) -> Vec<Self> {
        let (Logic::All(parts) | Logic::Any(parts)) = self.logic else { return Vec::new() };
        let mut next = self.statements.start;
        let children = parts.iter().map(|logic| {
            let child = Self::new(logic, self.is_negated, next);
            next = child.statements.end;
            child
        });
        children.collect()
    }
}

/// Replaces each statement that has a number with the test of a level that is not declared, so may be met or not.
fn freed(logic: &Logic, numbers: &mut impl Iterator<Item = Option<usize>>) -> Logic {
    match logic {
        Logic::Statement(_) => numbers
            .next()
            .flatten()
            .map_or_else(|| logic.clone(), |number| Test::Level(number.to_string().into()).into()),
        Logic::Not(inner) => Logic::Not(Box::new(freed(inner, numbers))),
        Logic::All(parts) => Logic::All(parts.iter().map(|part| freed(part, numbers)).collect()),
        Logic::Any(parts) => Logic::Any(parts.iter().map(|part| freed(part, numbers)).collect()),
    }
}

fn count_statements(logic: &Logic) -> usize {
    match logic {
        Logic::Statement(_) => 1,
        Logic::Not(inner) => count_statements(inner),
        Logic::All(parts) | Logic::Any(parts) => parts.iter().map(count_statements).sum(),
    }
}

/// `settled` is the owner when the whole condition is constant, and not only this part.
fn describe(outcome: Outlook, bytes: &Range<usize>, settled: Option<Owner>) -> Option<Slip> {
    let (code, state, hint) = match outcome {
        Outlook::Open => return None,
        Outlook::Expired => ("expired", "has expired", "move the date, or remove what depends on it"),
        Outlook::NeverHolds => ("never-true", "can never be true", "check the values, and whether && should be ||"),
        Outlook::AlwaysHolds | Outlook::NeverFalse => {
            ("always-true", "cannot be false from now on", "check whether || should be &&, or remove the test")
        }
    };
    let message = match (settled, code == "always-true") {
        (None, _) => format!("this part of the condition {state}"),
        (Some(_), true) => format!("the condition {state}"),
        (Some(Owner::Binding), _) => format!("the condition {state}, so the binding grants nothing"),
        (Some(Owner::Level), _) => format!("the condition {state}, so nobody meets the level"),
        (Some(Owner::DenyRule | Owner::Boundary), _) => {
            format!("the condition {state}, so the rule applies only where it cannot be evaluated")
        }
    };
    Some(Slip::new(code, bytes, message, hint))
}
