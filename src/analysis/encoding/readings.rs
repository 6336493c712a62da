//! Searches for requests, although a formula speaks of one path and a request's path may have several readings.
//!
//! Goals constrain the path as sent. That loses no request, because a normal reading is a path too.

use super::soft_constraints::SoftConstraints;
use crate::analysis::solver::{Formula, Formulas, SolveResult, Solver, UnknownReason};

/// Widens goals to the normal reading, where a grant with an escaped slash holds although it would not on that reading
/// as a path of its own. `slashed` is [`Formulas::has_granted_escaped_slash`].
pub(crate) fn on_any_reading(
    formulas: &mut Formulas,
    goals: Vec<Formula>,
    allowed: Formula,
    slashed: Formula,
) -> Vec<Formula> {
    if slashed == Formula::FALSE {
        return goals;
    }
    let as_sent = formulas.all(goals);
    let on_normal = [slashed, allowed, formulas.on_normal_path(as_sent)];
    let on_normal = formulas.all(on_normal);
    vec![formulas.any([as_sent, on_normal])]
}

/// What a search looks for.
pub(crate) struct Search {
    pub goals: Vec<Formula>,
    /// Goals that only steer the choice of example, and are left out of its justification.
    pub steering: Vec<Formula>,
    /// What every reading of the path must satisfy.
    pub allowed: Formula,
}

impl Search {
    /// Finds a plain model. If its path has a second reading, the goals grow to say that this is allowed as well.
    pub(crate) fn solve(
        &mut self,
        solver: &mut Solver,
        formulas: &mut Formulas,
        soft: &[Formula],
        budget: u64,
    ) -> SolveResult {
        let goals = [&self.steering[..], &self.goals].concat();
        let result = solver.solve(formulas, &goals, soft, budget);
        if result != SolveResult::Sat {
            return result;
        }
        solver.minimize_model(formulas, &goals, soft);
        if solver.has_two_readings(formulas) {
            let on_both = formulas.on_normal_path(self.allowed);
            if !self.goals.contains(&on_both) {
                self.goals.push(on_both);
                return self.solve(solver, formulas, soft, budget);
            }
        }
        result
    }

    /// Solves with every soft constraint, or else with only the time: ruling out a plain example can be harder than
    /// finding another.
    pub(crate) fn solve_plainly(
        &mut self,
        solver: &mut Solver,
        formulas: &mut Formulas,
        soft: &SoftConstraints,
        effort: u64,
    ) -> SolveResult {
        match self.solve(solver, formulas, &soft.ordered, effort / 4) {
            SolveResult::Unknown(UnknownReason::OutOfBudget) => {
                self.solve(solver, formulas, &[soft.not_past], effort - effort / 4)
            }
            result => result,
        }
    }
}
