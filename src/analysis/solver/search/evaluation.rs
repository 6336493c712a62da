//! The model, and the truth of formulas in it. A change of one variable costs only the formulas that it may change.
//!
//! A conjunction remembers its truth until a part that it watches changes. A false one watches a single false part, and
//! moves on to the next each time, so it comes to rest on one that seldom changes: its host, say, rather than its role.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::super::formula::{Formula, Formulas, Node};
use super::super::variable::{Predicate, Value, Variable};
use super::atom_index::AtomIndex;

/// The most parts of a conjunction that is evaluated afresh, rather than part by part. Each has a bit in `watched`.
const MAX_NARROW_PARTS: usize = if cfg!(test) { 4 } else { u16::BITS as usize };

/// True or false, and what the cheapest justification of that relies on. A conjunction is the least of its parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Truth(i8);

/// A value for each variable, and what is known of the formulas.
#[derive(Default)]
pub(super) struct Evaluation {
    /// By variable.
    values: Vec<(Value, AtomIndex)>,
    nodes: Vec<NodeState>,
    wide: HashMap<usize, WideState>,
    pub steps: u64,
}

#[derive(Clone, Default)]
struct NodeState {
    /// Once an atom is known, it stays known.
    truth: Option<Truth>,
    /// Of a narrow conjunction: the part that last made it plainly false, and the parts that list it as a watcher.
    false_part: u8,
    watched: u16,
    /// The conjunctions to tell of a change, each with this node's position in it.
    watchers: SmallVec<[(u32, u32); 2]>,
}

/// The parts of a wide conjunction, by position. It watches all that are not stale.
struct WideState {
    stale: Vec<u32>,
    truths: Vec<Truth>,
    /// Those that are neither stale nor plainly true.
    least_first: BTreeSet<(Truth, u32)>,
}

impl Truth {
    const TRUE: Self = Self(3);
    const TRUE_AT_THIS_TIME: Self = Self(2);
    const ASSUMED_TRUE: Self = Self(1);
    const FALSE: Self = Self(-3);

    fn of_atom(formulas: &Formulas, atom: Formula, variable: usize, predicate: &Predicate, value: &Value) -> Self {
        let truth = match formulas.variable(variable) {
            _ if !formulas.is_volatile(atom) => Self::TRUE,
            Variable::Time => Self::TRUE_AT_THIS_TIME,
            _ => Self::ASSUMED_TRUE,
        };
        truth.signed(predicate.holds(value))
    }

    fn signed(self, keep: bool) -> Self {
        if keep { self } else { Self(-self.0) }
    }
}

impl Evaluation {
    /// Makes room for the formulas built since the last call.
    pub(super) fn grow(&mut self, formulas: &Formulas) {
        self.nodes.resize(formulas.node_count(), NodeState::default());
    }

    pub(super) fn add_variable(&mut self, value: Value) {
        self.values.push((value, AtomIndex::default()));
    }

    pub(super) fn value(&self, variable: usize) -> &Value {
        &self.values[variable].0
    }

    pub(super) fn set(&mut self, formulas: &Formulas, variable: usize, value: Value) {
        let before = std::mem::replace(&mut self.values[variable].0, value);
        let (value, atoms) = &self.values[variable];
        let mut changed = SmallVec::<[usize; 16]>::new();
        atoms.for_each_candidate([&before, value], |atom| {
            self.steps += 1;
            let Node::Atom(_, predicate) = formulas.node(atom) else { return };
            let truth = Some(Truth::of_atom(formulas, atom, variable, predicate, value));
            if std::mem::replace(&mut self.nodes[atom.index()].truth, truth) != truth {
                changed.push(atom.index());
            }
        });
        while let Some(node) = changed.pop() {
            for (watcher, position) in std::mem::take(&mut self.nodes[node].watchers) {
                if self.forget(watcher as usize, position) {
                    changed.push(watcher as usize);
                }
            }
        }
    }

    pub(super) fn holds(&mut self, formulas: &Formulas, formula: Formula) -> bool {
        self.truth(formulas, formula) > Truth(0)
    }

    /// Returns the first false part of a conjunction. The earlier a part was built, the more its conflict rules out.
    pub(super) fn false_part(&mut self, formulas: &Formulas, whole: Formula, parts: &[Formula]) -> Option<Formula> {
        if parts.len() <= MAX_NARROW_PARTS {
            return parts.iter().copied().find(|part| !self.holds(formulas, *part));
        }
        self.of_wide(formulas, whole.index(), parts, None);
        let listed = &self.wide.get(&whole.index())?.least_first;
        let firsts = (Truth::FALSE.0..0).filter_map(|truth| listed.range((Truth(truth), 0)..(Truth(0), 0)).next());
        firsts.map(|(_, position)| parts[*position as usize]).min()
    }

    /// Returns the time tests and opaque statements in a cheapest justification of true goals, in their order.
    pub(super) fn volatile_atoms(&mut self, formulas: &Formulas, goals: &[Formula]) -> Vec<Formula> {
        let mut pending = Vec::from_iter(goals.iter().rev().copied());
        let (mut seen, mut atoms) = (HashSet::default(), Vec::new());
        while let Some(formula) = pending.pop() {
            if self.truth(formulas, formula) == Truth::TRUE || !seen.insert(formula) {
                continue;
            }
            let Node::All(parts) = formulas.node(formula) else {
                atoms.push(formula);
                continue;
            };
            let wide = self.wide.get(&formula.index());
            let listed = wide.map(|wide| wide.least_first.iter().map(|(_, position)| parts[*position as usize]));
            match (listed, formula.is_positive()) {
                (Some(listed), true) => pending.extend(listed.rev()),
                (Some(mut listed), false) => pending.extend(listed.next().map(|part| !part)),
                (None, true) => pending.extend(parts.iter().rev()),
                (None, false) => {
                    pending.extend(parts.iter().min_by_key(|part| self.truth(formulas, **part)).map(|part| !*part))
                }
            }
        }
        atoms
    }

    fn truth(&mut self, formulas: &Formulas, formula: Formula) -> Truth {
        self.steps += 1;
        let node = formula.index();
        if let Some(known) = self.nodes[node].truth {
            return known.signed(formula.is_positive());
        }
        let truth = match formulas.node(formula) {
            Node::All(parts) if parts.len() <= MAX_NARROW_PARTS => self.of_narrow(formulas, node, parts),
            Node::All(parts) => self.of_wide(formulas, node, parts, Some(Truth::FALSE)),
            Node::Atom(variable, predicate) => {
                let (value, atoms) = &mut self.values[*variable];
                atoms.add(formula, predicate);
                Truth::of_atom(formulas, formula, *variable, predicate, value)
            }
        };
        self.nodes[node].truth = Some(truth);
        truth.signed(formula.is_positive())
    }

    fn of_narrow(&mut self, formulas: &Formulas, node: usize, parts: &[Formula]) -> Truth {
        let mut least = Truth::TRUE;
        // Backwards, because the later a formula was built, the fewer rules share it.
        let mut position = usize::from(self.nodes[node].false_part);
        for _ in parts {
            position = position.checked_sub(1).unwrap_or(parts.len() - 1);
            least = least.min(self.truth(formulas, parts[position]));
            if least == Truth::FALSE {
                self.nodes[node].false_part = position as u8;
                self.watch(node, position, parts[position]);
                return least;
            }
        }
        parts.iter().enumerate().for_each(|(position, part)| self.watch(node, position, *part));
        least
    }

    fn watch(&mut self, node: usize, position: usize, part: Formula) {
        if self.nodes[node].watched & (1 << position) == 0 {
            self.nodes[node].watched |= 1 << position;
            self.nodes[part.index()].watchers.push((node as u32, position as u32));
        }
    }

    /// Evaluates stale parts until the least is `enough`.
    fn of_wide(&mut self, formulas: &Formulas, node: usize, parts: &[Formula], enough: Option<Truth>) -> Truth {
        let mut wide = self.wide.remove(&node).unwrap_or_else(|| WideState {
            stale: (0..parts.len() as u32).rev().collect(),
            truths: vec![Truth::TRUE; parts.len()],
            least_first: BTreeSet::new(),
        });
        let mut least = wide.least_first.first().map_or(Truth::TRUE, |(truth, _)| *truth);
        while Some(least) != enough
            && let Some(position) = wide.stale.pop()
        {
            let part = parts[position as usize];
            let truth = self.truth(formulas, part);
            self.nodes[part.index()].watchers.push((node as u32, position));
            wide.truths[position as usize] = truth;
            if truth != Truth::TRUE {
                wide.least_first.insert((truth, position));
            }
            least = least.min(truth);
        }
        self.wide.insert(node, wide);
        least
    }

    /// Tells a conjunction that a part may have changed. Returns whether it forgot its own truth.
    fn forget(&mut self, node: usize, position: u32) -> bool {
        self.steps += 1;
        let state = &mut self.nodes[node];
        // Only a narrow conjunction has these bits.
        let is_still_false = if state.watched != 0 {
            state.watched &= !(1 << position);
            u32::from(state.false_part) != position
        } else {
            self.wide.get_mut(&node).is_some_and(|wide| {
                wide.stale.push(position);
                wide.least_first.remove(&(wide.truths[position as usize], position));
                wide.least_first.first().is_some_and(|(truth, _)| *truth == Truth::FALSE)
            })
        };
        !(is_still_false && state.truth == Some(Truth::FALSE)) && state.truth.take().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::super::super::intervals::Intervals;
    use super::super::super::{Field, Flag};
    use super::*;
    use crate::condition::{JsonPath, JsonRoot, Scalar, Test, TextOp};
    use crate::request::PathReadings;
    use crate::testing::Rng;

    fn text(rng: &mut Rng) -> String {
        rng.several(0..=3, |rng| rng.pick(&["/a", "//", "é"])).concat()
    }

    fn number(rng: &mut Rng) -> i128 {
        rng.pick(&[i128::MIN, -9, -1, 0, 1, 2, 7, 8, 100, i128::MAX])
    }

    fn item(rng: &mut Rng) -> Scalar {
        Scalar::Number(rng.below(8) as i64)
    }

    fn value(variable: &Variable, rng: &mut Rng) -> Value {
        match variable {
            Variable::Flag(_) => Value::Flag(rng.one_in(2)),
            Variable::Text(_) => Value::Text(text(rng)),
            Variable::Path => Value::Path(PathReadings::of("GET", &format!("/a{}", text(rng))).unwrap().into_owned()),
            Variable::JsonItems(_) => {
                let items = BTreeSet::from_iter(rng.several(0..=4, item));
                Value::Items(items.into_iter().collect())
            }
            _ => Value::Number(number(rng)),
        }
    }

    fn atom(formulas: &mut Formulas, rng: &mut Rng) -> Formula {
        let (one, other) = (text(rng), text(rng));
        let op =
            rng.pick(&[TextOp::one_of([&*one, &*other]), TextOp::Prefix(one.into()), TextOp::Suffix(other.into())]);
        let within = Predicate::Within(
            Intervals::between(number(rng), number(rng)).restricted(&Intervals::between(1, 7), false),
        );
        match rng.below(8) {
            0 => formulas.flag(Flag::Group(text(rng))),
            1 => formulas.opaque(&Test::Level(text(rng).into()), 0).holds,
            2 => formulas.text(Field::Workload, op),
            3 => formulas.atom(Variable::Path, Predicate::Text(op)),
            4 => formulas.atom(Variable::Path, Predicate::NormalPath(op)),
            5 => {
                let list = JsonPath { root: JsonRoot::Claims, keys: Default::default() };
                formulas.atom(Variable::JsonItems(list), Predicate::Has(item(rng)))
            }
            _ => formulas.atom(rng.pick(&[Variable::Port, Variable::Time]), within),
        }
    }

    /// The truth of a formula, worked out from nothing. Volatile atoms outside `kept` count as neither true nor false.
    fn afresh(formulas: &Formulas, model: &Evaluation, formula: Formula, kept: Option<&[Formula]>) -> Truth {
        let is_kept = |kept: &[Formula]| kept.contains(&formula) || kept.contains(&!formula);
        let truth = match formulas.node(formula) {
            Node::All(parts) => parts.iter().map(|part| afresh(formulas, model, *part, kept)).min(),
            Node::Atom(..) if formulas.is_volatile(formula) && !kept.is_none_or(is_kept) => Some(Truth(0)),
            Node::Atom(variable, predicate) => {
                Some(Truth::of_atom(formulas, formula, *variable, predicate, model.value(*variable)))
            }
        };
        truth.unwrap_or(Truth::TRUE).signed(formula.is_positive())
    }

    #[test]
    fn a_remembered_truth_is_the_one_worked_out_afresh() {
        for seed in 0..60 {
            let (rng, mut formulas) = (&mut Rng(seed), Formulas::new());
            let mut known = rng.several(40..=40, |rng| atom(&mut formulas, rng));
            for _ in 0..4 {
                let layer = rng.several(15..=15, |rng| {
                    let sign = rng.one_in(2);
                    formulas.all(rng.several(2..=7, |rng| rng.pick(&known).signed(sign != rng.one_in(6))))
                });
                known.extend(layer);
            }
            let mut model = Evaluation::default();
            model.grow(&formulas);
            formulas.variables().iter().for_each(|variable| model.add_variable(value(variable, rng)));
            for _ in 0..300 {
                let variable = rng.below(formulas.variables().len());
                model.set(&formulas, variable, value(formulas.variable(variable), rng));
                for formula in rng.several(0..=4, |rng| rng.pick(&known)) {
                    let expected = afresh(&formulas, &model, formula, None);
                    assert_eq!(model.truth(&formulas, formula), expected, "seed {seed}");
                    let parts = formulas.parts(formula);
                    let first = parts.iter().copied().find(|part| afresh(&formulas, &model, *part, None) < Truth(0));
                    if rng.one_in(2) {
                        assert_eq!(model.false_part(&formulas, formula, parts), first, "seed {seed}");
                    }
                    let goal = formula.signed(expected > Truth(0));
                    let atoms = model.volatile_atoms(&formulas, &[goal]);
                    let justified = afresh(&formulas, &model, goal, Some(&atoms));
                    assert_eq!(justified, Truth(expected.0.abs()), "seed {seed}");
                }
            }
        }
    }
}
