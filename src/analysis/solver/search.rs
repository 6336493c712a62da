//! A DPLL-style search with backjumping, guided by a model.
//!
//! It keeps one complete model, finds a subformula of the goals that the model violates, and propagates or branches
//! there. Subformulas that are never violated are never expanded. A conflict undoes the latest decision that caused it.

mod atom_index;
mod evaluation;

use smallvec::SmallVec;

use super::NoValue;
use super::entailment::Entailment;
use super::formula::{Formula, Formulas, Node};
use super::variable::{self, Constraint, Value, Variable};
use crate::request::Millis;
use evaluation::Evaluation;

/// How many large conjunctions an atom is looked up in before the model is changed for it.
const MAX_CONSULTED_CONJUNCTIONS: usize = 8;

const MAX_CONFLICTS_BEFORE_LOOKAHEAD: u64 = 8;

/// The result of [`Solver::solve`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SolveResult {
    /// The model satisfies the goals.
    Sat,
    /// No request satisfies the goals.
    Unsat,
    Unknown(UnknownReason),
}

/// Why the solver could neither find a model nor prove that there is none.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum UnknownReason {
    OutOfBudget,
    /// The theory solver of this attribute found no value, though one may exist.
    IncompleteTheory(&'static str),
}

/// The state of the search. It can be reused for many queries over one [`Formulas`].
pub(crate) struct Solver {
    now: Millis,
    work: u64,
    conflicts: u64,
    incomplete: Option<UnknownReason>,
    model: Evaluation,
    variables: Vec<VariableState>,
    /// The variables that have left their default value.
    changed: Vec<usize>,
    trail: Vec<Assignment>,
    /// By node: where it is on the trail.
    positions: Vec<Option<u32>>,
    /// The conjunctions on the trail whose parts were not assigned with them.
    large: Vec<Formula>,
    /// Each decision, and the length of the trail before it.
    decisions: Vec<(Formula, usize)>,
    /// A goal, and how far below it the search has come since the model last changed.
    descent: Option<(Formula, Formula)>,
}

struct VariableState {
    default_value: Value,
    is_changed: bool,
    /// The assigned atoms about this variable, oldest first. Its value satisfies them.
    atoms: Vec<Formula>,
}

/// A formula on the trail, with the decisions that imply it.
struct Assignment {
    formula: Formula,
    reasons: Reasons,
}

/// A set of decision levels, as sorted indexes into `decisions`.
pub(super) type Reasons = SmallVec<[u32; 4]>;

impl Solver {
    pub(crate) fn new(now: Millis) -> Self {
        Self {
            now,
            work: 0,
            conflicts: 0,
            incomplete: None,
            model: Evaluation::default(),
            variables: Vec::new(),
            changed: Vec::new(),
            trail: Vec::new(),
            positions: Vec::new(),
            large: Vec::new(),
            decisions: Vec::new(),
            descent: None,
        }
    }

    /// The steps spent so far, in all searches.
    pub(crate) fn work(&self) -> u64 {
        self.work + self.model.steps
    }

    /// Searches for a model of all `goals`, which are best ordered most constraining first. Each soft constraint is
    /// kept if it is consistent with the goals and with those kept before it.
    pub(crate) fn solve(
        &mut self,
        formulas: &Formulas,
        goals: &[Formula],
        soft: &[Formula],
        budget: u64,
    ) -> SolveResult {
        self.reset(formulas);
        let deadline = self.work().saturating_add(budget);
        let mut outcome = goals.iter().try_for_each(|goal| self.assign(formulas, *goal, Reasons::new()));
        while self.work() <= deadline {
            outcome = match outcome {
                Err(mut reasons) => {
                    let Some(latest) = reasons.pop() else {
                        return self.incomplete.map_or(SolveResult::Unsat, SolveResult::Unknown);
                    };
                    self.conflicts += 1;
                    let decision = self.backjump(formulas, latest);
                    self.assign(formulas, !decision, reasons)
                }
                Ok(()) => {
                    if let Some(wanted) = soft.iter().find(|wanted| self.position(**wanted).is_none()) {
                        outcome = self.branch(formulas, *wanted);
                        continue;
                    }
                    let accepted = soft.iter().filter(|wanted| self.assigned(**wanted).is_some());
                    let required: SmallVec<[Formula; 24]> = accepted.chain(goals).copied().collect();
                    match required.iter().find(|goal| !self.holds(formulas, **goal)) {
                        Some(violated) => self.propagate(formulas, *violated),
                        None => return SolveResult::Sat,
                    }
                }
            };
        }
        SolveResult::Unknown(UnknownReason::OutOfBudget)
    }

    /// Resets variables to simpler values where the goals still hold. Call it after [`SolveResult::Sat`].
    pub(crate) fn minimize_model(&mut self, formulas: &Formulas, goals: &[Formula], soft: &[Formula]) {
        let mut required: Vec<Formula> =
            soft.iter().copied().filter(|wanted| self.assigned(*wanted).is_some()).collect();
        required.extend(goals);
        for variable in self.changed.clone().into_iter().rev() {
            let (value, atoms) = (self.value(variable).clone(), self.variables[variable].atoms.clone());
            let simpler =
                [Ok(self.variables[variable].default_value.clone()), self.find_value(formulas, variable, &atoms)];
            let kept = simpler.into_iter().flatten().take_while(|simpler| *simpler != value).any(|simpler| {
                self.set(formulas, variable, simpler);
                required.iter().all(|goal| self.holds(formulas, *goal))
            });
            if !kept {
                self.set(formulas, variable, value);
            }
        }
    }

    /// Evaluates a formula in the model. The formula must have existed when the search began.
    pub(crate) fn holds(&mut self, formulas: &Formulas, formula: Formula) -> bool {
        self.model.holds(formulas, formula)
    }

    /// The time tests and opaque statements on which the model relies to satisfy `goals`, the first goal's first.
    pub(super) fn volatile_atoms(&mut self, formulas: &Formulas, goals: &[Formula]) -> Vec<Formula> {
        self.model.volatile_atoms(formulas, goals)
    }

    pub(super) fn value(&self, variable: usize) -> &Value {
        self.model.value(variable)
    }

    /// Returns the parts of the latest large conjunctions that were assigned.
    pub(super) fn unexpanded<'a>(&self, formulas: &'a Formulas, limit: usize) -> Vec<(&'a [Formula], Reasons)> {
        let large = self.large.iter().rev().take(limit);
        large.filter_map(|whole| Some((formulas.parts(*whole), self.assigned(*whole)?.clone()))).collect()
    }

    pub(super) fn atoms(&self, variable: usize) -> &[Formula] {
        &self.variables[variable].atoms
    }

    /// The variables that may differ from their default value.
    pub(super) fn changed(&self) -> &[usize] {
        &self.changed
    }

    /// Descends from an assigned formula that the model violates, then propagates a unit or branches.
    fn propagate(&mut self, formulas: &Formulas, goal: Formula) -> Result<(), Reasons> {
        let resumed = self.descent.filter(|(from, reached)| *from == goal && self.assigned(*reached).is_some());
        let mut violated = resumed.map_or(goal, |(_, reached)| reached);
        loop {
            self.descent = Some((goal, violated));
            let mut reasons = self.assigned(violated).cloned().unwrap_or_default();
            // An assigned atom is never violated.
            let Node::All(parts) = formulas.node(violated) else { return Ok(()) };
            if violated.is_positive() {
                let Some(part) = self.model.false_part(formulas, violated, parts) else { return Ok(()) };
                if self.assigned(part).is_none() {
                    return self.assign(formulas, part, reasons);
                }
                violated = part;
                continue;
            }
            if let Some(part) = self.first_assigned_false(parts) {
                violated = !part;
                continue;
            }
            let mut unassigned = parts.iter().filter(|part| self.position(**part).is_none());
            let (first, second) = (unassigned.next().copied(), unassigned.next());
            if let (Some(first), Some(_)) = (first, second) {
                // Looking ahead costs a pass over the parts, so it waits until there have been some conflicts.
                let has_failed = self.conflicts > MAX_CONFLICTS_BEFORE_LOOKAHEAD
                    && parts.iter().any(|part| self.position(*part).is_some());
                return match if has_failed {
                    Entailment::new(self, formulas).first_unentailed(parts)
                } else {
                    Ok(first)
                } {
                    Ok(part) => self.branch(formulas, !part),
                    Err(more) => Err(sorted(reasons.into_iter().chain(more).collect())),
                };
            }
            reasons.extend(parts.iter().filter_map(|part| self.assigned(*part)).flatten().copied());
            return match first {
                Some(only) => self.assign(formulas, !only, sorted(reasons)),
                None => Err(sorted(reasons)),
            };
        }
    }

    /// Searches the parts or the trail, whichever is shorter.
    fn first_assigned_false(&mut self, parts: &[Formula]) -> Option<Formula> {
        self.work += parts.len().min(self.trail.len() * 8) as u64;
        if parts.len() <= self.trail.len() * 8 {
            return parts.iter().copied().find(|part| self.assigned(!*part).is_some());
        }
        self.trail.iter().map(|assignment| !assignment.formula).filter(|part| parts.binary_search(part).is_ok()).min()
    }

    /// Assigns a formula as a new decision.
    fn branch(&mut self, formulas: &Formulas, formula: Formula) -> Result<(), Reasons> {
        let reasons = smallvec::smallvec![self.decisions.len() as u32];
        self.decisions.push((formula, self.trail.len()));
        self.assign(formulas, formula, reasons)
    }

    /// Puts a formula on the trail. On a conflict, returns the decisions that caused it.
    fn assign(&mut self, formulas: &Formulas, formula: Formula, reasons: Reasons) -> Result<(), Reasons> {
        self.work += 4 + reasons.len() as u64;
        if let Some(opposed) = self.assigned(!formula) {
            return Err(sorted(opposed.iter().chain(&reasons).copied().collect()));
        }
        if self.assigned(formula).is_some() {
            return Ok(());
        }
        match formulas.node(formula) {
            Node::Atom(variable, _) => {
                if !self.holds(formulas, formula) {
                    self.check_large(formulas, formula)
                        .and_then(|()| self.check_theory(formulas, *variable, formula))
                        .map_err(|others| sorted(others.iter().chain(&reasons).copied().collect()))?;
                }
            }
            // The parts come first: were one to fail, the whole must not stay behind as if it had been expanded.
            Node::All(parts) if formula.is_positive() && !formulas.is_large(formula) => {
                parts.iter().try_for_each(|part| self.assign(formulas, *part, reasons.clone()))?;
            }
            Node::All(_) => {}
        }
        self.push(formulas, Assignment { formula, reasons });
        Ok(())
    }

    fn push(&mut self, formulas: &Formulas, assignment: Assignment) {
        if let Some(list) = self.list_of(formulas, assignment.formula) {
            list.push(assignment.formula);
        }
        self.positions[assignment.formula.index()] = Some(self.trail.len() as u32);
        self.trail.push(assignment);
    }

    /// The list, besides the trail, that holds a formula while it is assigned.
    fn list_of(&mut self, formulas: &Formulas, formula: Formula) -> Option<&mut Vec<Formula>> {
        match formulas.node(formula) {
            Node::Atom(variable, _) => Some(&mut self.variables[*variable].atoms),
            Node::All(_) => (formula.is_positive() && formulas.is_large(formula)).then_some(&mut self.large),
        }
    }

    /// Returns the reasons of a large conjunction that has the atom's negation as a part.
    fn check_large(&self, formulas: &Formulas, atom: Formula) -> Result<(), Reasons> {
        let mut large = self.large.iter().rev().take(MAX_CONSULTED_CONJUNCTIONS);
        let opposed = large.find(|whole| formulas.parts(**whole).binary_search(&!atom).is_ok());
        opposed.and_then(|whole| self.assigned(*whole)).cloned().map_or(Ok(()), Err)
    }

    /// Asks the theory solver for a value that also satisfies `atom`, or returns the reasons of a small unsat core.
    fn check_theory(&mut self, formulas: &Formulas, variable: usize, atom: Formula) -> Result<(), Reasons> {
        let mut candidates = self.variables[variable].atoms.clone();
        let failure = match self.find_value(formulas, variable, &[&candidates[..], &[atom]].concat()) {
            Ok(value) => {
                self.set(formulas, variable, value);
                return Ok(());
            }
            Err(failure) => failure,
        };
        let mut core = vec![atom];
        if failure == NoValue::Unknown {
            self.incomplete = Some(UnknownReason::IncompleteTheory(formulas.variable(variable).name()));
            core.append(&mut candidates);
        }
        // `core` with all of `candidates` is unsatisfiable. Bisect for the shortest prefix that still is.
        while !candidates.is_empty() {
            let (mut enough, mut too_few) = (candidates.len(), None);
            while too_few.map_or(0, |count| count + 1) < enough {
                let count = too_few.map_or(0, |count: usize| count.midpoint(enough));
                match self.find_value(formulas, variable, &[&core, &candidates[..count]].concat()) {
                    Err(NoValue::Unsat) => enough = count,
                    _ => too_few = Some(count),
                }
            }
            candidates.truncate(enough);
            core.extend(candidates.pop());
        }
        Err(core.iter().filter_map(|atom| self.assigned(*atom)).flatten().copied().collect())
    }

    fn find_value(&mut self, formulas: &Formulas, variable: usize, atoms: &[Formula]) -> Result<Value, NoValue> {
        let constraints = atoms.iter().filter_map(|atom| match formulas.node(*atom) {
            Node::Atom(_, predicate) => Some((predicate, atom.is_positive())),
            Node::All(_) => None,
        });
        let constraints: SmallVec<[Constraint<'_>; 8]> = constraints.collect();
        variable::find_value(formulas.variable(variable), &constraints, self.now, &mut self.work)
    }

    fn set(&mut self, formulas: &Formulas, variable: usize, value: Value) {
        if *self.value(variable) == value {
            return;
        }
        if !std::mem::replace(&mut self.variables[variable].is_changed, true) {
            self.changed.push(variable);
        }
        self.descent = None;
        self.model.set(formulas, variable, value);
    }

    /// Undoes the decision at `level`, all later ones and their consequences. Returns that decision.
    fn backjump(&mut self, formulas: &Formulas, level: u32) -> Formula {
        let (decision, first) = self.decisions[level as usize];
        self.decisions.truncate(level as usize);
        for assignment in self.unassign(formulas, first) {
            if assignment.reasons.last().is_none_or(|latest| *latest < level) {
                self.push(formulas, assignment);
            }
        }
        decision
    }

    /// Cuts the trail at `first`, and returns the rest.
    fn unassign(&mut self, formulas: &Formulas, first: usize) -> Vec<Assignment> {
        let later = self.trail.split_off(first);
        self.work += later.len() as u64;
        for assignment in &later {
            self.positions[assignment.formula.index()] = None;
            self.list_of(formulas, assignment.formula).and_then(Vec::pop);
        }
        later
    }

    fn reset(&mut self, formulas: &Formulas) {
        self.unassign(formulas, 0);
        self.decisions.clear();
        (self.incomplete, self.conflicts, self.descent) = (None, 0, None);
        for variable in std::mem::take(&mut self.changed) {
            self.set(formulas, variable, self.variables[variable].default_value.clone());
            self.variables[variable].is_changed = false;
        }
        self.model.grow(formulas);
        self.positions.resize(formulas.node_count(), None);
        for variable in &formulas.variables()[self.variables.len()..] {
            let default_value = self.default_value(variable);
            self.model.add_variable(default_value.clone());
            self.variables.push(VariableState { default_value, is_changed: false, atoms: Vec::new() });
        }
        self.push(formulas, Assignment { formula: Formula::TRUE, reasons: Reasons::new() });
    }

    pub(super) fn default_value(&self, variable: &Variable) -> Value {
        variable::find_value(variable, &[], self.now, &mut 0).unwrap_or(Value::Flag(false))
    }

    fn position(&self, formula: Formula) -> Option<u32> {
        self.positions[formula.index()]
    }

    /// Returns the formula's reasons if it is assigned true.
    pub(super) fn assigned(&self, formula: Formula) -> Option<&Reasons> {
        let assignment = &self.trail[self.position(formula)? as usize];
        (assignment.formula == formula).then_some(&assignment.reasons)
    }
}

pub(super) fn sorted(mut reasons: Reasons) -> Reasons {
    reasons.sort_unstable();
    reasons.dedup();
    reasons
}
