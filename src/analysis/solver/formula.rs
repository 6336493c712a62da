//! Hash-consed Boolean formulas: a subformula that two policies share is the same [`Formula`].

use std::collections::BTreeSet;
use std::ops::Not;
use std::rc::Rc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::variable::{Flag, Opaque, Predicate, Variable};
use crate::condition::reads_path;

/// The most parts that the search assigns with their conjunction, so that conflicts with them show at once.
const MAX_EAGER_CONJUNCTS: usize = if cfg!(test) { 8 } else { 16 };
/// The same, counting the parts of parts: ruling out a folder must not cost a step for each resource in it.
const MAX_EAGER_NODES: u8 = if cfg!(test) { 32 } else { 128 };

/// A node of [`Formulas`], or its negation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Formula(u32);

/// The arena that holds every formula and variable.
pub(crate) struct Formulas {
    nodes: Vec<Rc<Node>>,
    /// For each node, whether it depends on the time or on an opaque statement.
    is_volatile: Vec<bool>,
    /// For each node, how many others are assigned with it. A large conjunction has `None`.
    eager_nodes: Vec<Option<u8>>,
    node_ids: HashMap<Rc<Node>, Formula>,
    variables: Vec<Rc<Variable>>,
    variable_ids: HashMap<Rc<Variable>, usize>,
    on_normal_path: HashMap<usize, Formula>,
    /// Each [`Predicate::SentPath`] so far.
    pub(super) sent_paths: BTreeSet<Formula>,
}

#[derive(PartialEq, Eq, Hash)]
pub(super) enum Node {
    All(SmallVec<[Formula; 4]>),
    /// A predicate on the variable with this index.
    Atom(usize, Predicate),
}

impl Formula {
    pub(crate) const TRUE: Self = Self(0);
    pub(crate) const FALSE: Self = Self(1);

    pub(super) fn index(self) -> usize {
        (self.0 >> 1) as usize
    }

    pub(super) fn is_positive(self) -> bool {
        self.0 & 1 == 0
    }

    /// Returns the formula if `keep`, and otherwise its negation.
    pub(super) fn signed(self, keep: bool) -> Self {
        if keep { self } else { !self }
    }
}

impl Not for Formula {
    type Output = Self;

    fn not(self) -> Self {
        Self(self.0 ^ 1)
    }
}

impl From<bool> for Formula {
    fn from(value: bool) -> Self {
        Self::TRUE.signed(value)
    }
}

impl Formulas {
    pub(crate) fn new() -> Self {
        let mut nodes = Vec::with_capacity(32);
        nodes.push(Rc::new(Node::All(SmallVec::new())));
        Self {
            nodes,
            is_volatile: vec![false],
            eager_nodes: vec![Some(0)],
            node_ids: HashMap::with_capacity_and_hasher(28, Default::default()),
            variables: Vec::new(),
            variable_ids: HashMap::default(),
            on_normal_path: HashMap::default(),
            sent_paths: BTreeSet::new(),
        }
    }

    /// Builds a conjunction. Nested ones stay nested, so that a shared part conflicts with its own negation.
    pub(crate) fn all(&mut self, parts: impl IntoIterator<Item = Formula>) -> Formula {
        let mut parts: SmallVec<[Formula; 4]> = parts.into_iter().filter(|part| *part != Formula::TRUE).collect();
        parts.sort_unstable();
        parts.dedup();
        match parts.as_slice() {
            [] => Formula::TRUE,
            [only] => *only,
            [Formula::FALSE, ..] => Formula::FALSE,
            _ if parts.windows(2).any(|pair| pair[0] == !pair[1]) => Formula::FALSE,
            _ => self.intern(Node::All(parts)),
        }
    }

    pub(crate) fn any(&mut self, parts: impl IntoIterator<Item = Formula>) -> Formula {
        !self.all(parts.into_iter().map(Not::not))
    }

    pub(crate) fn if_then_else(&mut self, test: Formula, then: Formula, otherwise: Formula) -> Formula {
        if then == otherwise {
            return then;
        }
        let branches = [self.all([!test, otherwise]), self.all([test, then])];
        self.any(branches)
    }

    pub(crate) fn xor(&mut self, one: Formula, other: Formula) -> Formula {
        self.if_then_else(one, !other, other)
    }

    pub(crate) fn flag(&mut self, flag: Flag) -> Formula {
        self.atom(Variable::Flag(flag), Predicate::IsTrue)
    }

    /// Rewrites a formula about the path as sent into one about its normal reading.
    pub(crate) fn on_normal_path(&mut self, formula: Formula) -> Formula {
        if let Some(known) = self.on_normal_path.get(&formula.index()) {
            return known.signed(formula.is_positive());
        }
        let unchanged = formula.signed(formula.is_positive());
        let rewritten = match &*Rc::clone(&self.nodes[formula.index()]) {
            Node::All(parts) => {
                let parts: Vec<_> = parts.iter().map(|part| self.on_normal_path(*part)).collect();
                self.all(parts)
            }
            Node::Atom(variable, predicate) => match (self.variable(*variable), predicate) {
                (Variable::Path, Predicate::Text(op)) => self.atom(Variable::Path, Predicate::NormalPath(op.clone())),
                (Variable::Flag(Flag::Opaque(opaque)), _) if reads_path(&opaque.test) => {
                    self.flag(Flag::Opaque(Opaque { on_normal_path: true, ..opaque.clone() }))
                }
                _ => unchanged,
            },
        };
        self.on_normal_path.insert(formula.index(), rewritten);
        rewritten.signed(formula.is_positive())
    }

    /// Every flag so far that `wanted` accepts.
    pub(crate) fn flags(&mut self, wanted: impl Fn(&Flag) -> bool) -> Vec<Formula> {
        let is_wanted = |index: &usize| matches!(self.variable(*index), Variable::Flag(flag) if wanted(flag));
        let indexes: Vec<usize> = (0..self.variables.len()).filter(is_wanted).collect();
        indexes.into_iter().map(|index| self.intern(Node::Atom(index, Predicate::IsTrue))).collect()
    }

    pub(super) fn atom(&mut self, variable: Variable, predicate: Predicate) -> Formula {
        let variable = self.find(&variable).unwrap_or_else(|| {
            let variable = Rc::new(variable);
            self.variable_ids.insert(Rc::clone(&variable), self.variables.len());
            self.variables.push(variable);
            self.variables.len() - 1
        });
        self.intern(Node::Atom(variable, predicate))
    }

    pub(super) fn node(&self, formula: Formula) -> &Node {
        &self.nodes[formula.index()]
    }

    /// The parts of a conjunction, sorted. An atom has none.
    pub(super) fn parts(&self, formula: Formula) -> &[Formula] {
        if let Node::All(parts) = self.node(formula) { parts } else { &[] }
    }

    /// Whether this is a conjunction whose parts are assigned only when the model violates them.
    pub(super) fn is_large(&self, formula: Formula) -> bool {
        self.eager_nodes[formula.index()].is_none()
    }

    pub(super) fn is_volatile(&self, formula: Formula) -> bool {
        self.is_volatile[formula.index()]
    }

    pub(super) fn node_count(&self) -> usize {
        self.nodes.len()
    }

    pub(super) fn variable(&self, index: usize) -> &Variable {
        &self.variables[index]
    }

    pub(super) fn variables(&self) -> &[Rc<Variable>] {
        &self.variables
    }

    pub(super) fn find(&self, variable: &Variable) -> Option<usize> {
        self.variable_ids.get(variable).copied()
    }

    fn intern(&mut self, node: Node) -> Formula {
        if let Some(known) = self.node_ids.get(&node) {
            return *known;
        }
        // Memory runs out long before the index does.
        let formula = Formula((self.nodes.len() << 1) as u32);
        self.is_volatile.push(match &node {
            Node::All(parts) => parts.iter().any(|part| self.is_volatile(*part)),
            Node::Atom(variable, _) => {
                matches!(self.variable(*variable), Variable::Time | Variable::Flag(Flag::Opaque(_)))
            }
        });
        self.eager_nodes.push(match &node {
            Node::All(parts) if parts.len() > MAX_EAGER_CONJUNCTS => None,
            Node::All(parts) => {
                let below = |part: &Formula| self.eager_nodes[part.index()].filter(|_| part.is_positive()).unwrap_or(0);
                let count = parts.iter().fold(0u8, |count, part| count.saturating_add(below(part) + 1));
                (count <= MAX_EAGER_NODES).then_some(count)
            }
            Node::Atom(..) => Some(0),
        });
        let node = Rc::new(node);
        self.node_ids.insert(Rc::clone(&node), formula);
        self.nodes.push(node);
        formula
    }
}
