//! Conditions, and parts of them, whose value no request can change.

use std::ops::Range;

use super::Finding;
use super::usage::{Clause, ConditionUse, Owner};
use crate::analysis::solver::{Classification, classify};
use crate::condition::{Condition, Levels, Logic, Test};
use crate::request::Millis;

/// The most statements of a condition whose parts are examined one by one.
const MAX_STATEMENTS: usize = 200;

/// Uses the solver to find the constant parts of conditions.
pub(super) struct ConstantChecker {
    /// The levels that are not constant. The others have a warning of their own, which each use would repeat.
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

impl ConstantChecker {
    pub(super) fn new(declared: Option<&Levels>, now: Millis) -> Self {
        let mut levels = Levels::default();
        if let Some(declared) = declared {
            for (name, condition) in
                declared.iter().filter(|(_, level)| classify(level, declared, now) == Classification::Contingent)
            {
                levels.declare(name.to_owned(), condition.clone());
            }
        }
        Self { levels, now }
    }

    /// Finds the constant parts of a condition. Statements with an `earlier` finding count as free variables.
    pub(super) fn constant_parts(
        &self,
        usage: &ConditionUse<'_>,
        clauses: &[Clause<'_>],
        earlier: &[Finding],
    ) -> Vec<Finding> {
        let mut reported = clauses.iter().map(|clause| clause.is_reported_in(earlier).then_some(clause.bytes.start));
        let condition = Condition::assemble(String::new(), abstracted(&usage.condition.logic(), &mut reported));
        let logic = condition.logic();
        let whole = Part::new(&logic, false, 0);
        let class = classify(&condition, &self.levels, self.now);
        let mut found = Vec::new();
        match class {
            Classification::Contingent if clauses.len() > MAX_STATEMENTS => {}
            Classification::Contingent => self.search(&whole, &mut found),
            Classification::NeverHolds | Classification::Expired => {
                found.push((self.smallest_cause(whole, class), class))
            }
            Classification::AlwaysHolds | Classification::NeverFalse => found.push((whole, class)),
        }
        let findings = found.into_iter().filter_map(|(part, outcome)| {
            let bytes =
                clauses.get(part.statements.start)?.bytes.start..clauses.get(part.statements.end - 1)?.bytes.end;
            describe(outcome, &bytes, (class != Classification::Contingent).then_some(usage.owner))
        });
        findings.collect()
    }

    /// Looks inside a part that is not constant itself.
    fn search<'a>(&self, part: &Part<'a>, found: &mut Vec<(Part<'a>, Classification)>) {
        for child in part.children() {
            // Had a part of a conjunction been never true, so would the whole.
            if part.is_conjunction() && child.statements.len() == 1 {
                continue;
            }
            match self.classify(&child, self.now) {
                class @ (Classification::NeverHolds | Classification::Expired) => {
                    found.push((self.smallest_cause(child, class), class))
                }
                Classification::Contingent => self.search(&child, found),
                // A start that has passed is no mistake.
                class => {
                    found.extend((self.classify(&child, 0) != Classification::Contingent).then_some((child, class)))
                }
            }
        }
    }

    /// Returns the smallest conjunct that has this classification on its own.
    fn smallest_cause<'a>(&self, part: Part<'a>, class: Classification) -> Part<'a> {
        let children = if part.is_conjunction() { part.children() } else { Vec::new() };
        let child = children.into_iter().find(|child| self.classify(child, self.now) == class);
        child.map_or(part, |child| self.smallest_cause(child, class))
    }

    fn classify(&self, part: &Part<'_>, now: Millis) -> Classification {
        let logic = if part.is_negated { Logic::Not(Box::new(part.logic.clone())) } else { part.logic.clone() };
        classify(&Condition::assemble(String::new(), logic), &self.levels, now)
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

/// Replaces each statement that has a number with a free variable: the test of an undeclared level.
fn abstracted(logic: &Logic, numbers: &mut impl Iterator<Item = Option<usize>>) -> Logic {
    match logic {
        Logic::Statement(_) => numbers
            .next()
            .flatten()
            .map_or_else(|| logic.clone(), |number| Test::Level(number.to_string().into()).into()),
        Logic::Not(inner) => Logic::Not(Box::new(abstracted(inner, numbers))),
        Logic::All(parts) => Logic::All(parts.iter().map(|part| abstracted(part, numbers)).collect()),
        Logic::Any(parts) => Logic::Any(parts.iter().map(|part| abstracted(part, numbers)).collect()),
    }
}

fn count_statements(logic: &Logic) -> usize {
    match logic {
        Logic::Statement(_) => 1,
        Logic::Not(inner) => count_statements(inner),
        Logic::All(parts) | Logic::Any(parts) => parts.iter().map(count_statements).sum(),
    }
}

/// Words the finding. `settled` is the owner if the whole condition is constant, and not only this part.
fn describe(outcome: Classification, bytes: &Range<usize>, settled: Option<Owner>) -> Option<Finding> {
    let (code, state, hint) = match outcome {
        Classification::Contingent => return None,
        Classification::Expired => ("expired", "has expired", "move the date, or remove what depends on it"),
        Classification::NeverHolds => {
            ("never-true", "can never be true", "check the values, and whether && should be ||")
        }
        Classification::AlwaysHolds | Classification::NeverFalse => {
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
    Some(Finding::new(code, bytes, message, hint))
}
