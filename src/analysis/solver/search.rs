//! The search. It keeps one candidate request, finds a part of the goal that the candidate breaks, and commits to
//! one way of mending it. Parts that the candidate never breaks are never opened, however many there are.
//! A dead end undoes only the choices that caused it.

use smallvec::SmallVec;

use super::Miss;
use super::entailment::Entailment;
use super::formula::{Formula, Formulas, Node};
use super::variable::{self, Demand, Value, Variable};
use crate::request::Millis;

/// A conjunction up to this size is committed to whole, so that it contradicts its parts' negations at once.
const SMALL: usize = 16;

const BLIND_TRIES: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Answer {
    /// The candidate satisfies the goal.
    Found,
    /// Proved: no request does.
    Impossible,
    Undecided(Doubt),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Doubt {
    OutOfWork,
    /// No value of this attribute was found for some tests, yet one may exist.
    Attribute(&'static str),
}

pub(crate) struct Search {
    now: Millis,
    work: u64,
    dead_ends: u64,
    doubt: Option<Doubt>,
    /// The candidate, by variable.
    slots: Vec<Slot>,
    /// The variables that have left their plainest value.
    moved: Vec<usize>,
    /// Counts changes of the candidate.
    revision: u64,
    /// By node: its truth, and the revision at which that was worked out.
    truths: Vec<(u64, bool)>,
    trail: Vec<Commitment>,
    /// By node: where it is on the trail.
    positions: Vec<Option<u32>>,
    choices: Vec<Formula>,
}

struct Slot {
    value: Value,
    plainest: Value,
    changed_at: u64,
    /// The committed atoms about this variable, oldest first. `value` satisfies them.
    atoms: Vec<Formula>,
}

struct Commitment {
    formula: Formula,
    because: Reasons,
}

/// Indexes into `choices`, sorted.
pub(super) type Reasons = SmallVec<[u32; 4]>;

impl Search {
    pub(crate) fn new(now: Millis) -> Self {
        Self {
            now,
            work: 0,
            dead_ends: 0,
            doubt: None,
            slots: Vec::new(),
            moved: Vec::new(),
            revision: 1,
            truths: Vec::new(),
            trail: Vec::new(),
            positions: Vec::new(),
            choices: Vec::new(),
        }
    }

    /// The steps spent so far, in all searches.
    pub(crate) fn work(&self) -> u64 {
        self.work
    }

    /// Looks for a request that satisfies all `goals`, which are best given most telling first.
    /// Each of the `wishes` is granted if it can be, along with those before it.
    pub(crate) fn solve(&mut self, formulas: &Formulas, goals: &[Formula], wishes: &[Formula], budget: u64) -> Answer {
        self.reset(formulas);
        let deadline = self.work.saturating_add(budget);
        let mut outcome = goals.iter().try_for_each(|goal| self.commit(formulas, *goal, Reasons::new()));
        while self.work <= deadline {
            outcome = match outcome {
                Err(mut because) => {
                    let Some(latest) = because.pop() else {
                        return self.doubt.map_or(Answer::Impossible, Answer::Undecided);
                    };
                    self.dead_ends += 1;
                    let choice = self.undo(formulas, latest);
                    self.commit(formulas, !choice, because)
                }
                Ok(()) => {
                    if let Some(wish) = wishes.iter().find(|wish| self.position(**wish).is_none()) {
                        outcome = self.choose(formulas, *wish);
                        continue;
                    }
                    let granted = wishes.iter().filter(|wish| self.committed(**wish).is_some());
                    let required: SmallVec<[Formula; 24]> = granted.chain(goals).copied().collect();
                    match required.iter().find(|goal| !self.holds(formulas, **goal)) {
                        Some(broken) => self.mend(formulas, *broken),
                        None => return Answer::Found,
                    }
                }
            };
        }
        Answer::Undecided(Doubt::OutOfWork)
    }

    /// After [`Answer::Found`], takes back what abandoned choices left in the candidate.
    pub(crate) fn simplify(&mut self, formulas: &Formulas, goals: &[Formula], wishes: &[Formula]) {
        let mut required: Vec<Formula> =
            wishes.iter().copied().filter(|wish| self.committed(*wish).is_some()).collect();
        required.extend(goals);
        for variable in self.moved.clone().into_iter().rev() {
            let (value, atoms) = (self.slots[variable].value.clone(), self.slots[variable].atoms.clone());
            let plainer = [Ok(self.slots[variable].plainest.clone()), self.pick(formulas, variable, &atoms)];
            let kept = plainer.into_iter().flatten().take_while(|plainer| *plainer != value).any(|plainer| {
                self.set(variable, plainer);
                required.iter().all(|goal| self.holds(formulas, *goal))
            });
            if !kept {
                self.set(variable, value);
            }
        }
    }

    /// Whether the candidate satisfies a formula that existed when the search began.
    pub(crate) fn holds(&mut self, formulas: &Formulas, formula: Formula) -> bool {
        self.work += 1;
        let (known_at, known) = self.truths[formula.index()];
        let truth = match formulas.node(formula) {
            _ if known_at == self.revision => known,
            Node::Atom(variable, _) if known_at >= self.slots[*variable].changed_at => known,
            Node::Atom(variable, predicate) => predicate.holds(&self.slots[*variable].value),
            Node::All(parts) => parts.iter().all(|part| self.holds(formulas, *part)),
        };
        self.truths[formula.index()] = (self.revision, truth);
        truth == formula.is_positive()
    }

    pub(super) fn value(&self, variable: usize) -> &Value {
        &self.slots[variable].value
    }

    /// The parts of the latest committed conjunctions that are not [`SMALL`].
    pub(super) fn unopened<'a>(&mut self, formulas: &'a Formulas, most: usize) -> Vec<(&'a [Formula], Reasons)> {
        self.work += self.trail.len() as u64;
        let large =
            self.trail.iter().rev().filter_map(|Commitment { formula, because }| match formulas.node(*formula) {
                Node::All(parts) if formula.is_positive() && parts.len() > SMALL => Some((&parts[..], because.clone())),
                _ => None,
            });
        large.take(most).collect()
    }

    pub(super) fn atoms(&self, variable: usize) -> &[Formula] {
        &self.slots[variable].atoms
    }

    /// The variables that may not have their plainest value.
    pub(super) fn moved(&self) -> &[usize] {
        &self.moved
    }

    /// Descends from a committed formula that the candidate breaks, and commits to one more.
    fn mend(&mut self, formulas: &Formulas, mut broken: Formula) -> Result<(), Reasons> {
        loop {
            let mut because = self.committed(broken).cloned().unwrap_or_default();
            // A committed atom is never broken.
            let Node::All(parts) = formulas.node(broken) else { return Ok(()) };
            if broken.is_positive() {
                let Some(&part) = parts.iter().find(|part| !self.holds(formulas, **part)) else { return Ok(()) };
                if self.committed(part).is_none() {
                    return self.commit(formulas, part, because);
                }
                broken = part;
                continue;
            }
            self.work += parts.len() as u64;
            if let Some(&part) = parts.iter().find(|part| self.committed(!**part).is_some()) {
                broken = !part;
                continue;
            }
            let mut open = parts.iter().filter(|part| self.position(**part).is_none());
            let (first, second) = (open.next().copied(), open.next());
            if let (Some(first), Some(_)) = (first, second) {
                // Looking ahead costs a pass over the parts, so it waits until blind tries have failed.
                let has_failed =
                    self.dead_ends > BLIND_TRIES && parts.iter().any(|part| self.position(*part).is_some());
                return match if has_failed { Entailment::new(self, formulas).first_open(parts) } else { Ok(first) } {
                    Ok(part) => self.choose(formulas, !part),
                    Err(more) => Err(sorted(because.into_iter().chain(more).collect())),
                };
            }
            because.extend(parts.iter().filter_map(|part| self.committed(*part)).flatten().copied());
            return match first {
                Some(only) => self.commit(formulas, !only, sorted(because)),
                None => Err(sorted(because)),
            };
        }
    }

    fn choose(&mut self, formulas: &Formulas, formula: Formula) -> Result<(), Reasons> {
        let because = smallvec::smallvec![self.choices.len() as u32];
        self.choices.push(formula);
        self.commit(formulas, formula, because)
    }

    /// The error lists the choices that cannot all stand.
    fn commit(&mut self, formulas: &Formulas, formula: Formula, because: Reasons) -> Result<(), Reasons> {
        self.work += 4 + because.len() as u64;
        if let Some(opposed) = self.committed(!formula) {
            return Err(sorted(opposed.iter().chain(&because).copied().collect()));
        }
        if self.committed(formula).is_some() {
            return Ok(());
        }
        match formulas.node(formula) {
            Node::Atom(variable, _) => {
                if !self.holds(formulas, formula) {
                    self.refit(formulas, *variable, formula)
                        .map_err(|others| sorted(others.iter().chain(&because).copied().collect()))?;
                }
                self.slots[*variable].atoms.push(formula);
            }
            // The parts come first: were one to fail, the whole must not stay behind as if it had been opened.
            Node::All(parts) if formula.is_positive() && parts.len() <= SMALL => {
                parts.iter().try_for_each(|part| self.commit(formulas, *part, because.clone()))?;
            }
            Node::All(_) => {}
        }
        self.positions[formula.index()] = Some(self.trail.len() as u32);
        self.trail.push(Commitment { formula, because });
        Ok(())
    }

    /// Gives a variable a value that satisfies one more atom, or blames as few of the others as it can.
    fn refit(&mut self, formulas: &Formulas, variable: usize, atom: Formula) -> Result<(), Reasons> {
        let mut suspects = self.slots[variable].atoms.clone();
        let miss = match self.pick(formulas, variable, &[&suspects[..], &[atom]].concat()) {
            Ok(value) => {
                self.set(variable, value);
                return Ok(());
            }
            Err(miss) => miss,
        };
        let mut blamed = vec![atom];
        if miss == Miss::Unsure {
            self.doubt = Some(Doubt::Attribute(formulas.variable(variable).name()));
            blamed.append(&mut suspects);
        }
        // `blamed` with all of `suspects` is impossible. Bisect for the shortest run of them that still is.
        while !suspects.is_empty() {
            let (mut enough, mut too_few) = (suspects.len(), None);
            while too_few.map_or(0, |count| count + 1) < enough {
                let count = too_few.map_or(0, |count: usize| count.midpoint(enough));
                match self.pick(formulas, variable, &[&blamed, &suspects[..count]].concat()) {
                    Err(Miss::Impossible) => enough = count,
                    _ => too_few = Some(count),
                }
            }
            suspects.truncate(enough);
            blamed.extend(suspects.pop());
        }
        Err(blamed.iter().filter_map(|atom| self.committed(*atom)).flatten().copied().collect())
    }

    fn pick(&mut self, formulas: &Formulas, variable: usize, atoms: &[Formula]) -> Result<Value, Miss> {
        let demands = atoms.iter().filter_map(|atom| match formulas.node(*atom) {
            Node::Atom(_, predicate) => Some((predicate, atom.is_positive())),
            Node::All(_) => None,
        });
        let demands: SmallVec<[Demand<'_>; 8]> = demands.collect();
        variable::pick(formulas.variable(variable), &demands, self.now, &mut self.work)
    }

    fn set(&mut self, variable: usize, value: Value) {
        if self.slots[variable].value == value {
            return;
        }
        if !self.moved.contains(&variable) {
            self.moved.push(variable);
        }
        self.revision += 1;
        self.slots[variable].value = value;
        self.slots[variable].changed_at = self.revision;
    }

    /// Takes back a choice, the later ones, and whatever rests on any of them. Returns the choice.
    fn undo(&mut self, formulas: &Formulas, level: u32) -> Formula {
        let choice = self.choices[level as usize];
        self.choices.truncate(level as usize);
        self.retain(formulas, |because| because.last().is_none_or(|latest| *latest < level));
        choice
    }

    fn retain(&mut self, formulas: &Formulas, keep: impl Fn(&Reasons) -> bool) {
        self.work += self.trail.len() as u64 / 4;
        let first = self.trail.iter().position(|commitment| !keep(&commitment.because)).unwrap_or(self.trail.len());
        let later = self.trail.split_off(first);
        let variable_of = |commitment: &Commitment| match formulas.node(commitment.formula) {
            Node::Atom(variable, _) => Some(*variable),
            Node::All(_) => None,
        };
        for commitment in &later {
            self.positions[commitment.formula.index()] = None;
            if let Some(variable) = variable_of(commitment) {
                self.slots[variable].atoms.pop();
            }
        }
        for commitment in later.into_iter().filter(|commitment| keep(&commitment.because)) {
            self.positions[commitment.formula.index()] = Some(self.trail.len() as u32);
            if let Some(variable) = variable_of(&commitment) {
                self.slots[variable].atoms.push(commitment.formula);
            }
            self.trail.push(commitment);
        }
    }

    fn reset(&mut self, formulas: &Formulas) {
        self.retain(formulas, |_| false);
        self.choices.clear();
        (self.doubt, self.dead_ends) = (None, 0);
        for variable in self.moved.clone() {
            self.set(variable, self.slots[variable].plainest.clone());
        }
        self.moved.clear();
        self.truths.resize(formulas.node_count(), (0, false));
        self.positions.resize(formulas.node_count(), None);
        for variable in &formulas.variables()[self.slots.len()..] {
            let plainest = self.plainest(variable);
            self.slots.push(Slot { value: plainest.clone(), plainest, changed_at: 1, atoms: Vec::new() });
        }
        self.positions[Formula::TRUE.index()] = Some(0);
        self.trail.push(Commitment { formula: Formula::TRUE, because: Reasons::new() });
    }

    pub(super) fn plainest(&self, variable: &Variable) -> Value {
        variable::pick(variable, &[], self.now, &mut 0).unwrap_or(Value::Flag(false))
    }

    fn position(&self, formula: Formula) -> Option<u32> {
        self.positions[formula.index()]
    }

    /// Why the search holds this formula, if it does.
    pub(super) fn committed(&self, formula: Formula) -> Option<&Reasons> {
        let commitment = &self.trail[self.position(formula)? as usize];
        (commitment.formula == formula).then_some(&commitment.because)
    }
}

pub(super) fn sorted(mut reasons: Reasons) -> Reasons {
    reasons.sort_unstable();
    reasons.dedup();
    reasons
}
