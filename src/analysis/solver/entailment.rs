//! Lookahead: finds the formulas that the current assignments entail. Once a host is assigned, one pass rules out ten
//! thousand resources, where branching on each would take ten thousand passes.

use foldhash::HashMap;

use super::formula::{Formula, Formulas, Node};
use super::search::{Reasons, Solver, sorted};

/// How many atoms, and how many large conjunctions, are tried as the premise of a formula.
const MAX_PREMISES: usize = 32;

/// One pass of lookahead, with its cache.
pub(super) struct Entailment<'a> {
    solver: &'a mut Solver,
    formulas: &'a Formulas,
    /// The large assigned conjunctions, whose parts are not on the trail themselves.
    conjunctions: Vec<(&'a [Formula], Reasons)>,
    cache: HashMap<Formula, Option<Reasons>>,
}

impl<'a> Entailment<'a> {
    pub(super) fn new(solver: &'a mut Solver, formulas: &'a Formulas) -> Self {
        let conjunctions = solver.unexpanded(formulas, MAX_PREMISES);
        Self { solver, formulas, conjunctions, cache: HashMap::default() }
    }

    /// Returns the first part that may still be false, or else the reasons that entail all of them.
    pub(super) fn first_unentailed(&mut self, parts: &[Formula]) -> Result<Formula, Reasons> {
        let mut reasons = Reasons::new();
        for &part in parts {
            let Some(more) = self.of(part) else { return Ok(part) };
            if !more.iter().all(|reason| reasons.contains(reason)) {
                reasons = sorted(reasons.into_iter().chain(more).collect());
            }
        }
        Err(reasons)
    }

    /// Returns the reasons that entail the formula, if a cheap check finds any.
    fn of(&mut self, formula: Formula) -> Option<Reasons> {
        if let Some(reasons) = self.solver.assigned(formula) {
            return Some(reasons.clone());
        }
        if !self.solver.holds(self.formulas, formula) || self.solver.assigned(!formula).is_some() {
            return None;
        }
        if let Some((_, reasons)) = self.conjunctions.iter().find(|(parts, _)| parts.binary_search(&formula).is_ok()) {
            return Some(reasons.clone());
        }
        let formulas = self.formulas;
        let parts = match formulas.node(formula) {
            Node::All(parts) => parts,
            Node::Atom(variable, predicate) => {
                let implies = |premise: &&Formula| {
                    let is_enough = matches!(formulas.node(**premise), Node::Atom(_, given) if given.implies(predicate, formula.is_positive()));
                    premise.is_positive() && is_enough
                };
                let premise = self.solver.atoms(*variable).iter().take(MAX_PREMISES).find(implies)?;
                return self.solver.assigned(*premise).cloned();
            }
        };
        if let Some(cache) = self.cache.get(&formula) {
            return cache.clone();
        }
        let reasons = if formula.is_positive() {
            self.first_unentailed(parts).err()
        } else {
            parts.iter().find_map(|part| self.of(!*part))
        };
        self.cache.entry(formula).or_insert(reasons).clone()
    }
}
