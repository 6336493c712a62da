//! What follows from the search's commitments without any choice. Once a host is settled, one pass over ten thousand
//! resources rules them all out, where trying each would take ten thousand passes.

use foldhash::HashMap;

use super::formula::{Formula, Formulas, Node};
use super::search::{Reasons, Search, sorted};

/// How many atoms, and how many large conjunctions, are tried as the premise of a formula.
const PREMISES: usize = 32;

pub(super) struct Entailment<'a> {
    search: &'a mut Search,
    formulas: &'a Formulas,
    /// The large conjunctions that the search holds, whose parts it has not committed to one by one.
    wholes: Vec<(&'a [Formula], Reasons)>,
    known: HashMap<Formula, Option<Reasons>>,
}

impl<'a> Entailment<'a> {
    pub(super) fn new(search: &'a mut Search, formulas: &'a Formulas) -> Self {
        let wholes = search.unopened(formulas, PREMISES);
        Self { search, formulas, wholes, known: HashMap::default() }
    }

    /// The first of the parts that may yet be false. If none may, the error says why.
    pub(super) fn first_open(&mut self, parts: &[Formula]) -> Result<Formula, Reasons> {
        let mut because = Reasons::new();
        for &part in parts {
            let Some(more) = self.of(part) else { return Ok(part) };
            if !more.iter().all(|reason| because.contains(reason)) {
                because = sorted(because.into_iter().chain(more).collect());
            }
        }
        Err(because)
    }

    /// Why the formula must hold, if that is plain.
    fn of(&mut self, formula: Formula) -> Option<Reasons> {
        if let Some(because) = self.search.committed(formula) {
            return Some(because.clone());
        }
        if !self.search.holds(self.formulas, formula) || self.search.committed(!formula).is_some() {
            return None;
        }
        if let Some((_, because)) = self.wholes.iter().find(|(parts, _)| parts.binary_search(&formula).is_ok()) {
            return Some(because.clone());
        }
        let formulas = self.formulas;
        let parts = match formulas.node(formula) {
            Node::All(parts) => parts,
            Node::Atom(variable, predicate) => {
                let implies = |premise: &&Formula| {
                    let is_enough = matches!(formulas.node(**premise), Node::Atom(_, given) if given.implies(predicate, formula.is_positive()));
                    premise.is_positive() && is_enough
                };
                let premise = self.search.atoms(*variable).iter().take(PREMISES).find(implies)?;
                return self.search.committed(*premise).cloned();
            }
        };
        if let Some(known) = self.known.get(&formula) {
            return known.clone();
        }
        let because = if formula.is_positive() {
            self.first_open(parts).err()
        } else {
            parts.iter().find_map(|part| self.of(!*part))
        };
        self.known.entry(formula).or_insert(because).clone()
    }
}
