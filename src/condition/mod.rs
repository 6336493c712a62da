//! CEL conditions: checked at load, lowered to `and`, `or` and `not` over statements, then evaluated.

mod attribute;
mod check;
mod facts;
mod functions;
mod interpret;
pub(crate) mod literal;
mod lower;
mod pattern;
mod rewrite;
mod signatures;
mod statement;
pub(crate) mod syntax;
#[cfg(test)]
mod tests;
pub(crate) mod time;

use std::ops::{Not, Range};
use std::sync::Arc;

pub(crate) use attribute::Attribute;
pub(crate) use facts::{Facts, Levels, ResourceFacts, Tag};
pub(crate) use interpret::{Input, Keys, Program};
pub(crate) use statement::{DeviceTest, Number, Ranges, Statement, TagTest, Test, TextOp, version_of};

/// CEL's three outcomes. `Unknown` is its error: the condition cannot be evaluated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Truth {
    True,
    False,
    Unknown,
}

/// Where a condition stands, which settles what it may read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Place<'a> {
    RoleBinding,
    /// A deny rule under `denyConditions: tags`.
    DenyRule,
    BoundaryBinding,
    /// A custom access level. `levels.X` names `PREFIX` + `X`.
    AccessLevel {
        prefix: &'a str,
    },
}

#[derive(Clone, Debug)]
pub(crate) struct Condition {
    text: Arc<str>,
    logic: Logic,
}

#[derive(Clone, Debug)]
pub(crate) enum Logic {
    Statement(Statement),
    Not(Box<Logic>),
    All(Arc<[Logic]>),
    Any(Arc<[Logic]>),
}

/// Why a condition does not load.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Mistake {
    pub message: String,
    pub hint: Option<String>,
    /// Bytes of the expression.
    pub span: Range<usize>,
}

impl Condition {
    pub(crate) fn compile(text: &str, place: Place<'_>) -> Result<Self, Vec<Mistake>> {
        let tree = syntax::parse(text).map_err(|mistake| vec![mistake])?;
        check::check(text, &tree, place)?;
        Ok(Self { text: text.into(), logic: lower::lower(&tree, place, functions::budget_of_each_statement(&tree)) })
    }

    /// A condition built from typed tests. `text` must hold the same statements in the same order.
    pub(crate) fn assemble(text: String, logic: Logic) -> Self {
        Self { text: text.into(), logic }
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    pub(crate) fn shared_text(&self) -> Arc<str> {
        Arc::clone(&self.text)
    }

    pub(crate) fn logic(&self) -> &Logic {
        &self.logic
    }

    pub(crate) fn evaluate(&self, facts: &Facts<'_>) -> Truth {
        self.logic.evaluate(facts)
    }

    /// Visits the statements in source order. The flag tells whether one counts when it is false.
    pub(crate) fn visit<'a>(&'a self, visitor: &mut impl FnMut(&'a Statement, bool)) {
        self.logic.visit(false, visitor);
    }

    /// The statements in source order, each with the bytes it was written in.
    pub(crate) fn statements(&self) -> Vec<(&Statement, Range<usize>)> {
        let mut statements = Vec::new();
        self.visit(&mut |statement, _| statements.push(statement));
        let mut spans = syntax::statement_spans(&self.text);
        if spans.len() != statements.len() {
            spans = vec![0..self.text.len(); statements.len()];
        }
        statements.into_iter().zip(spans).collect()
    }
}

/// The value that `cel`'s interpreter alone gives, to hold the typed statements to.
#[cfg(any(test, fuzzing))]
pub(crate) fn interpret_whole(text: &str, place: Place<'_>, facts: &Facts<'_>) -> Result<bool, String> {
    Program::new(&syntax::parse(text).map_err(|mistake| mistake.message)?, place, functions::BUDGET).run(facts)
}

impl Logic {
    fn evaluate(&self, facts: &Facts<'_>) -> Truth {
        let (parts, deciding) = match self {
            Self::Statement(statement) => return statement.evaluate(facts),
            Self::Not(inner) => return !inner.evaluate(facts),
            Self::All(parts) => (parts, Truth::False),
            Self::Any(parts) => (parts, Truth::True),
        };
        let mut otherwise = !deciding;
        for part in parts.iter() {
            match part.evaluate(facts) {
                Truth::Unknown => otherwise = Truth::Unknown,
                truth if truth == deciding => return deciding,
                _ => {}
            }
        }
        otherwise
    }

    fn visit<'a>(&'a self, negated: bool, visitor: &mut impl FnMut(&'a Statement, bool)) {
        match self {
            Self::Statement(statement) => visitor(statement, negated != statement.negated),
            Self::Not(inner) => inner.visit(!negated, visitor),
            Self::All(parts) | Self::Any(parts) => parts.iter().for_each(|part| part.visit(negated, visitor)),
        }
    }
}

impl From<Test> for Logic {
    fn from(test: Test) -> Self {
        Self::Statement(Statement { test, negated: false })
    }
}

impl Truth {
    pub(crate) fn as_bool(self) -> Option<bool> {
        (self != Self::Unknown).then_some(self == Self::True)
    }

    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::True => "true",
            Self::False => "false",
            Self::Unknown => "unknown",
        }
    }
}

impl From<Option<bool>> for Truth {
    fn from(value: Option<bool>) -> Self {
        match value {
            Some(true) => Self::True,
            Some(false) => Self::False,
            None => Self::Unknown,
        }
    }
}

impl Not for Truth {
    type Output = Self;

    fn not(self) -> Self {
        self.as_bool().map(bool::not).into()
    }
}
