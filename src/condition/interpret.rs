//! Statements that run on `cel`'s interpreter.

use std::collections::{BTreeSet, HashMap};
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use cel::common::ast::{Expr, IdedExpr, LiteralValue, operators as op};
use cel::{Context, ExecutionError};
use chrono::DateTime;
use serde_json::Value;

use super::functions::{self, CompiledPattern};
use super::json::{INEXACT_INTEGER, MAX_EXACT_INTEGER};
use super::pattern::Pattern;
use super::syntax::{for_each_child, string_literal};
use super::{Attribute, Facts, Scope, Test, TextOp, lower, rewrite};

/// A statement prepared for the interpreter. Each input is a variable, `@0`, `@1` and so on. An absent one stays
/// unbound, which is an error exactly where it is read.
#[derive(Debug)]
pub(crate) struct Program {
    tree: IdedExpr,
    inputs: Vec<Input>,
    patterns: Vec<Arc<Pattern>>,
    budget: i64,
    necessary: Option<Test>,
}

/// A value that a [`Program`] reads from the request.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Input {
    Attribute(Attribute, Keys),
    /// A presence, tag or device test inside a larger statement.
    Test(Test),
    Level(String),
    Api,
}

/// Which keys of a map are read.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Keys {
    All,
    Only(BTreeSet<String>),
}

impl Program {
    pub(super) fn new(tree: &IdedExpr, scope: Scope<'_>, budget: i64) -> Self {
        let subject = lower::pattern_subject(tree);
        let (tree, inputs, patterns) = rewrite::rewrite(tree, scope);
        let necessary = (subject.zip(patterns.first())).and_then(|(subject, pattern)| {
            lower::substring_test(subject, TextOp::Prefix(pattern.start.as_str().into()))
        });
        Self { tree, inputs, patterns, budget, necessary }
    }

    pub(crate) fn inputs(&self) -> &[Input] {
        &self.inputs
    }

    /// A typed test that holds wherever this statement does, and can be evaluated wherever it can: for a pattern, that
    /// its subject has the literal start.
    pub(crate) fn necessary_test(&self) -> Option<&Test> {
        self.necessary.as_ref()
    }

    pub(crate) fn string_literals(&self) -> Vec<&str> {
        self.nodes().into_iter().filter_map(string_literal).collect()
    }

    /// Whether something in it can turn a test that fails into a statement that holds.
    pub(crate) fn may_negate(&self) -> bool {
        const NEGATING_OPERATORS: [&str; 7] = [
            op::LOGICAL_NOT,
            op::NOT_EQUALS,
            op::CONDITIONAL,
            op::LESS,
            op::LESS_EQUALS,
            op::GREATER,
            op::GREATER_EQUALS,
        ];
        self.nodes().iter().any(|node| match &node.expr {
            Expr::Call(call) => NEGATING_OPERATORS.contains(&call.func_name.as_str()),
            Expr::Literal(LiteralValue::Boolean(value)) => !*value.inner(),
            _ => false,
        })
    }

    fn pattern_sources(&self) -> impl Iterator<Item = &str> {
        self.patterns.iter().map(|pattern| pattern.source.as_str())
    }

    fn nodes(&self) -> Vec<&IdedExpr> {
        let (mut nodes, mut next) = (vec![&self.tree], 0);
        while let Some(&node) = nodes.get(next) {
            for_each_child(node, &mut |child| nodes.push(child));
            next += 1;
        }
        nodes
    }

    pub(super) fn run(&self, facts: &Facts<'_>) -> Result<bool, String> {
        let mut context = Context::with_env(functions::environment());
        for (index, input) in self.inputs.iter().enumerate() {
            if let Some(value) = input.bind(facts).and_then(|value| value.try_into().ok()) {
                context.add_variable_as_val(format!("@{index}"), value);
            }
        }
        for (index, pattern) in self.patterns.iter().enumerate() {
            context.add_variable_as_val(format!("@pattern{index}"), Box::new(CompiledPattern(Arc::clone(pattern))));
        }
        let outcome =
            functions::within_budget(self.budget, || catch_unwind(AssertUnwindSafe(|| context.resolve(&self.tree))));
        match outcome {
            Some(Ok(Ok(cel::Value::Bool(value)))) => Ok(value),
            Some(Ok(Ok(_))) => Err("the value is neither true nor false".to_owned()),
            Some(Ok(Err(ExecutionError::NoSuchKey(key)))) => Err(format!("there is no key {key:?}")),
            Some(Ok(Err(_))) if self.inputs.iter().any(|input| input.is_inexact(facts)) => {
                Err(INEXACT_INTEGER.to_owned())
            }
            Some(Ok(Err(error))) => Err(error.to_string().replace('@', "")),
            Some(Err(_)) => Err("the interpreter failed".to_owned()),
            None => Err("the condition takes too much work".to_owned()),
        }
    }
}

impl PartialEq for Program {
    fn eq(&self, other: &Self) -> bool {
        self.budget == other.budget
            && self.tree == other.tree
            && self.inputs == other.inputs
            && self.pattern_sources().eq(other.pattern_sources())
    }
}

// No literal is NaN, so equality is reflexive.
impl Eq for Program {}

impl Hash for Program {
    fn hash<H: Hasher>(&self, state: &mut H) {
        format!("{:?}", self.tree).hash(state);
        self.pattern_sources().for_each(|source| source.hash(state));
    }
}

impl Input {
    fn bind(&self, facts: &Facts<'_>) -> Option<cel::Value> {
        if let Self::Attribute(Attribute::Time, _) = self {
            return DateTime::from_timestamp_millis(facts.access.time)
                .map(|time| cel::Value::Timestamp(time.fixed_offset()));
        }
        self.value(facts).and_then(to_cel)
    }

    fn is_inexact(&self, facts: &Facts<'_>) -> bool {
        matches!(self, Self::Attribute(Attribute::Claims | Attribute::Device, _) | Self::Api)
            && self.value(facts).is_some_and(|value| to_cel(value).is_none())
    }

    fn value(&self, facts: &Facts<'_>) -> Option<Value> {
        match self {
            Self::Attribute(attribute, keys) => facts.value(*attribute, keys),
            Self::Test(test) => test.evaluate(facts).as_bool().map(Value::from),
            Self::Level(name) => facts.level(name).as_bool().map(Value::from),
            Self::Api => Some(facts.access.context.api.clone().unwrap_or_default().into()),
        }
    }

    pub(super) fn input_value(&self, facts: &Facts<'_>) -> (String, Option<Value>) {
        let name = match self {
            Self::Attribute(attribute, _) => attribute.name().to_owned(),
            Self::Test(Test::Present(attribute)) => format!("has({})", attribute.name()),
            Self::Test(Test::Tag(tag)) => {
                format!("has tag {}{}", tag.key, tag.value.as_ref().map_or(String::new(), |value| format!("={value}")))
            }
            Self::Test(_) => "device version test".to_owned(),
            Self::Level(name) => format!("level {}", name.rsplit('/').next().unwrap_or(name)),
            Self::Api => "api".to_owned(),
        };
        (name, self.value(facts))
    }
}

impl Keys {
    pub(crate) fn one(key: &str) -> Self {
        Self::Only([key.to_owned()].into())
    }

    pub(crate) fn includes(&self, key: &str) -> bool {
        match self {
            Self::All => true,
            Self::Only(keys) => keys.contains(key),
        }
    }

    pub(crate) fn add(&mut self, more: &Self) {
        match (&mut *self, more) {
            (Self::Only(keys), Self::Only(more)) => keys.extend(more.iter().cloned()),
            _ => *self = Self::All,
        }
    }
}

impl Default for Keys {
    fn default() -> Self {
        Self::Only(BTreeSet::new())
    }
}

/// Converts JSON to a CEL value. `None` when it holds an integer past [`MAX_EXACT_INTEGER`].
fn to_cel(value: Value) -> Option<cel::Value> {
    Some(match value {
        Value::Null => cel::Value::Null,
        Value::Bool(value) => cel::Value::Bool(value),
        Value::Number(number) if number.is_f64() => cel::Value::Float(number.as_f64()?),
        Value::Number(number) => {
            cel::Value::Int(number.as_i64().filter(|whole| whole.unsigned_abs() <= MAX_EXACT_INTEGER)?)
        }
        Value::String(text) => text.into(),
        Value::Array(items) => items.into_iter().map(to_cel).collect::<Option<Vec<_>>>()?.into(),
        Value::Object(map) => {
            map.into_iter().map(|(key, value)| Some((key, to_cel(value)?))).collect::<Option<HashMap<_, _>>>()?.into()
        }
    })
}
