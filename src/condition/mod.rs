//! CEL conditions: checked at load, lowered to `and`, `or` and `not` over statements, then evaluated.

mod attribute;
mod facts;
mod functions;
mod interpret;
pub(crate) mod json;
pub(crate) mod literal;
mod lower;
mod pattern;
mod printing;
mod rewrite;
mod signatures;
mod spelling;
mod statement;
pub(crate) mod syntax;
mod tags;
#[cfg(test)]
mod tests;
mod text;
pub(crate) mod time;
mod typecheck;

use std::borrow::Cow;
use std::ops::{Not, Range};
use std::sync::Arc;

pub(crate) use attribute::Attribute;
pub(crate) use facts::{Facts, Levels, ResourceFacts};
pub(crate) use interpret::{Input, Keys, Program};
pub(crate) use json::{JsonOp, JsonPath, JsonRoot, JsonTest, Scalar, Scalars};
pub(crate) use spelling::{Literal, Spellings, normal_form, reads_path};
pub(crate) use statement::{DeviceTest, Number, Ranges, Statement, TagTest, Test, version_of};
pub(crate) use tags::{Tag, Tags};
pub(crate) use text::{Extraction, TextOp, extract};

/// The longest condition that is held inline. A longer one is shared by the bindings that have it.
const MAX_INLINE_BYTES: usize = 256;

/// CEL's three outcomes. `Unknown` is its error: the condition cannot be evaluated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Truth {
    True,
    False,
    Unknown,
}

/// The kind of rule that a condition belongs to, which determines the attributes it may read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Scope<'a> {
    RoleBinding,
    /// A deny rule under `denyConditions: tags`.
    DenyRule,
    BoundaryBinding,
    /// A custom access level. `levels.X` names `PREFIX` + `X`.
    AccessLevel {
        prefix: &'a str,
    },
}

/// A compiled CEL condition, with its source text.
#[derive(Clone, Debug)]
pub(crate) struct Condition {
    text: Arc<str>,
    storage: Storage,
}

#[derive(Clone, Debug)]
enum Storage {
    /// The usual `A && B`, held inline: in a large policy, each pointer to follow is a cache miss.
    InlinePair([Logic; 2]),
    Other(Logic),
}

/// A boolean formula over statements.
#[derive(Clone, Debug)]
pub(crate) enum Logic {
    Statement(Statement),
    Not(Box<Logic>),
    All(Arc<[Logic]>),
    Any(Arc<[Logic]>),
}

/// Why a condition does not load, or why a part of it cannot be evaluated.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CompileError {
    pub message: String,
    pub hint: Option<String>,
    /// Bytes of the expression.
    pub span: Range<usize>,
}

impl Condition {
    pub(crate) fn compile(text: &str, scope: Scope<'_>) -> Result<Self, Vec<CompileError>> {
        Self::compile_with_warnings(text, scope).map(|(condition, _)| condition)
    }

    /// Compiles a condition, with a warning for each part that loads but cannot be evaluated.
    pub(crate) fn compile_with_warnings(
        text: &str,
        scope: Scope<'_>,
    ) -> Result<(Self, Vec<CompileError>), Vec<CompileError>> {
        let tree = syntax::parse(text).map_err(|error| vec![error])?;
        // Holding the patterns lets lowering find them compiled.
        let (warnings, _patterns) = typecheck::check(text, &tree, scope)?;
        Ok((Self::assemble(text, lower::lower(&tree, scope, functions::statement_budget(&tree), false)), warnings))
    }

    /// The condition as a deny rule has it, where its being true counts against the caller.
    pub(crate) fn restricting(self, scope: Scope<'_>) -> Self {
        let mut tests_path = false;
        self.visit(&mut |statement, _| tests_path |= reads_path(&statement.test));
        // The text has been parsed before.
        let Some(Ok(tree)) = tests_path.then(|| syntax::parse(&self.text)) else { return self };
        Self::assemble(self.text, lower::lower(&tree, scope, functions::statement_budget(&tree), true))
    }

    /// A condition built from typed tests. `text` must hold the same statements in the same order.
    pub(crate) fn assemble(text: impl Into<Arc<str>>, logic: Logic) -> Self {
        let text = text.into();
        let pair = match &logic {
            Logic::All(parts) if text.len() <= MAX_INLINE_BYTES => parts.as_array().cloned(),
            _ => None,
        };
        Self { text, storage: pair.map_or(Storage::Other(logic), Storage::InlinePair) }
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    pub(crate) fn shared_text(&self) -> Arc<str> {
        Arc::clone(&self.text)
    }

    /// The whole formula. It may allocate, which [`Self::conjuncts`] never does.
    pub(crate) fn logic(&self) -> Cow<'_, Logic> {
        match &self.storage {
            Storage::InlinePair(parts) => Cow::Owned(Logic::All(parts.as_slice().into())),
            Storage::Other(logic) => Cow::Borrowed(logic),
        }
    }

    /// The parts that must all hold.
    pub(crate) fn conjuncts(&self) -> &[Logic] {
        match &self.storage {
            Storage::InlinePair(parts) => parts,
            Storage::Other(Logic::All(parts)) => parts,
            Storage::Other(logic) => std::slice::from_ref(logic),
        }
    }

    pub(crate) fn evaluate(&self, facts: &Facts<'_>) -> Truth {
        evaluate_until(Truth::False, self.conjuncts(), facts)
    }

    /// Visits the statements in source order. The flag tells whether one counts when it is false.
    pub(crate) fn visit<'a>(&'a self, visitor: &mut impl FnMut(&'a Statement, bool)) {
        self.conjuncts().iter().for_each(|part| part.visit(false, visitor));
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

/// Evaluates a condition on `cel`'s interpreter alone, as the oracle for typed statements.
#[cfg(any(test, fuzzing))]
pub(crate) fn interpret_whole(text: &str, scope: Scope<'_>, facts: &Facts<'_>) -> Result<bool, String> {
    Program::new(&syntax::parse(text).map_err(|error| error.message)?, scope, functions::MAX_STATEMENT_COST).run(facts)
}

impl Logic {
    /// Evaluates the formula. It is inlined, and so recurses only through [`evaluate_until`].
    #[inline(always)]
    fn evaluate(&self, facts: &Facts<'_>) -> Truth {
        match self {
            Self::Statement(statement) => statement.evaluate(facts),
            Self::Not(inner) => !evaluate_until(Truth::False, std::slice::from_ref(inner), facts),
            Self::All(parts) => evaluate_until(Truth::False, parts, facts),
            Self::Any(parts) => evaluate_until(Truth::True, parts, facts),
        }
    }

    fn visit<'a>(&'a self, negated: bool, visitor: &mut impl FnMut(&'a Statement, bool)) {
        match self {
            Self::Statement(statement) => visitor(statement, negated != statement.negated),
            Self::Not(inner) => inner.visit(!negated, visitor),
            Self::All(parts) | Self::Any(parts) => parts.iter().for_each(|part| part.visit(negated, visitor)),
        }
    }
}

/// The parts joined by `&&` if one that is false decides, by `||` if one that is true does.
fn evaluate_until(deciding: Truth, parts: &[Logic], facts: &Facts<'_>) -> Truth {
    let mut otherwise = !deciding;
    for part in parts {
        match part.evaluate(facts) {
            Truth::Unknown => otherwise = Truth::Unknown,
            truth if truth == deciding => return deciding,
            _ => {}
        }
    }
    otherwise
}

impl From<Test> for Logic {
    fn from(test: Test) -> Self {
        Self::Statement(Statement { test, negated: false, spellings: None })
    }
}

impl Truth {
    pub(crate) fn as_bool(self) -> Option<bool> {
        (self != Self::Unknown).then_some(self == Self::True)
    }

    pub(crate) fn as_str(self) -> &'static str {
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
