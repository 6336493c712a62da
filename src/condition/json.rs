//! Typed tests of a claim or an API attribute. It may have any JSON type, so each gives what CEL gives for that type.

use std::mem::discriminant;

use serde_json::Value;
use smallvec::SmallVec;
use smol_str::SmolStr;

use super::{Facts, Ranges, TextOp};
use crate::request::JsonMap;

/// The largest integer that all JSON readers agree on. Past it, some read a neighbouring one.
pub(super) const MAX_EXACT_INTEGER: u64 = 1 << 53;
pub(super) const INEXACT_INTEGER: &str = "an integer past 2^53 cannot be read exactly";
const WRONG_TYPE: &str = "the value has the wrong type";
const NO_KEY: &str = "there is no such key";

/// A test of the JSON value at a path.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct JsonTest {
    pub path: JsonPath,
    /// The second argument of `api.getAttribute`, which stands in for the first key's value and fixes its type.
    pub default: Option<Value>,
    pub op: JsonOp,
}

/// A claim or an API attribute, or an entry inside one, such as `realm_access.roles`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct JsonPath {
    pub root: JsonRoot,
    pub keys: SmallVec<[SmolStr; 1]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum JsonRoot {
    Claims,
    Api,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum JsonOp {
    Present,
    /// The value itself as a statement, which needs a Boolean.
    IsTrue,
    /// Equal to one of these. A value of another type is unequal, and no error.
    OneOf(Scalars),
    Text(TextOp),
    /// A number whose [`rank`] is in these ranges.
    Within(Ranges),
    /// This is an item of the list, or a key of the map.
    Has(Scalar),
    /// The list has no item but these.
    HasOnly(Scalars),
}

/// A literal that a JSON value can equal. A number is held as its [`rank`], since CEL takes `1` and `1.0` as equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Scalar<T = SmolStr> {
    Bool(bool),
    Number(i64),
    Text(T),
}

/// A set of literals.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Scalars(SmallVec<[Scalar; 1]>);

impl JsonTest {
    /// `Err` is CEL's error, with its cause.
    pub(super) fn evaluate(&self, facts: &Facts<'_>) -> Result<bool, &'static str> {
        let map = self.path.root.map(facts);
        let outer = map.and_then(|map| map.get(self.path.name()));
        let is_inexact = match self.path.root {
            JsonRoot::Claims => map.map(|_| outer.is_some_and(has_inexact_integer)).ok_or(NO_KEY)?,
            JsonRoot::Api => map.is_some_and(|map| map.values().any(has_inexact_integer)),
        };
        if is_inexact { Err(INEXACT_INTEGER) } else { self.apply(outer) }
    }

    /// Evaluates the test, given the value of the path's first key.
    pub(crate) fn apply(&self, outer: Option<&Value>) -> Result<bool, &'static str> {
        if outer.zip(self.default.as_ref()).is_some_and(|(value, default)| discriminant(value) != discriminant(default))
        {
            return Err("the attribute has another type than its default");
        }
        let mut value = outer.or(self.default.as_ref());
        for key in self.path.keys.iter().skip(1) {
            value = value.ok_or(NO_KEY)?.as_object().ok_or(WRONG_TYPE)?.get(key.as_str());
        }
        Ok(match (&self.op, value) {
            (JsonOp::Present, _) => value.is_some(),
            (_, None) => return Err(NO_KEY),
            (JsonOp::IsTrue, Some(Value::Bool(value))) => *value,
            (JsonOp::OneOf(wanted), Some(value)) => wanted.includes(value),
            (JsonOp::Text(op), Some(Value::String(text))) => op.matches(text),
            (JsonOp::Within(ranges), Some(Value::Number(number))) => {
                ranges.contains(rank(number.as_f64().ok_or(WRONG_TYPE)?))
            }
            (JsonOp::Has(wanted), Some(Value::Array(items))) => {
                items.iter().any(|item| Scalar::of(item) == Some(wanted.borrowed()))
            }
            (JsonOp::Has(wanted), Some(Value::Object(map))) => {
                matches!(wanted, Scalar::Text(key) if map.contains_key(key.as_str()))
            }
            (JsonOp::HasOnly(allowed), Some(Value::Array(items))) => items.iter().all(|item| allowed.includes(item)),
            _ => return Err(WRONG_TYPE),
        })
    }
}

impl JsonPath {
    /// The name of the claim or attribute.
    pub(crate) fn name(&self) -> &str {
        self.keys.first().map_or("", SmolStr::as_str)
    }

    pub(crate) fn child(&self, key: &str) -> Self {
        Self { root: self.root, keys: self.keys.iter().cloned().chain([key.into()]).collect() }
    }

    /// The path of the first `length` keys.
    pub(crate) fn truncated(&self, length: usize) -> Self {
        Self { root: self.root, keys: self.keys.iter().take(length).cloned().collect() }
    }

    pub(crate) fn get<'a>(&self, facts: &Facts<'a>) -> Option<&'a Value> {
        let outer = self.root.map(facts)?.get(self.name())?;
        self.keys.iter().skip(1).try_fold(outer, |value, key| value.get(key.as_str()))
    }
}

impl JsonRoot {
    pub(crate) fn map<'a>(self, facts: &Facts<'a>) -> Option<&'a JsonMap> {
        match self {
            Self::Claims => facts.access.caller.claims(),
            Self::Api => facts.access.context.api.as_ref(),
        }
    }
}

impl<'a> Scalar<&'a str> {
    pub(crate) fn of(value: &'a Value) -> Option<Self> {
        match value {
            Value::Bool(value) => Some(Self::Bool(*value)),
            Value::Number(number) => number.as_f64().map(rank).map(Self::Number),
            Value::String(text) => Some(Self::Text(text)),
            _ => None,
        }
    }
}

impl Scalar {
    pub(crate) fn borrowed(&self) -> Scalar<&str> {
        match self {
            Self::Bool(value) => Scalar::Bool(*value),
            Self::Number(rank) => Scalar::Number(*rank),
            Self::Text(text) => Scalar::Text(text),
        }
    }

    pub(crate) fn to_json(&self) -> Value {
        match self {
            Self::Bool(value) => (*value).into(),
            Self::Text(text) => text.as_str().into(),
            Self::Number(rank) => match number_at(*rank) {
                whole if whole.fract() == 0.0 && whole.abs() <= MAX_EXACT_INTEGER as f64 => (whole as i64).into(),
                number => number.into(),
            },
        }
    }
}

impl Scalars {
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Scalar> {
        self.0.iter()
    }

    pub(crate) fn contains(&self, wanted: Scalar<&str>) -> bool {
        self.0.binary_search_by(|scalar| scalar.borrowed().cmp(&wanted)).is_ok()
    }

    fn includes(&self, value: &Value) -> bool {
        Scalar::of(value).is_some_and(|scalar| self.contains(scalar))
    }
}

impl FromIterator<Scalar> for Scalars {
    fn from_iter<I: IntoIterator<Item = Scalar>>(scalars: I) -> Self {
        let mut sorted = SmallVec::from_iter(scalars);
        sorted.sort_unstable();
        Self(sorted)
    }
}

/// A number's position among all doubles, so that ranges of integers can stand for ranges of numbers.
pub(crate) fn rank(number: f64) -> i64 {
    let magnitude = number.abs().to_bits().cast_signed();
    if number < 0.0 { -magnitude } else { magnitude }
}

pub(crate) fn number_at(rank: i64) -> f64 {
    f64::from_bits(rank.unsigned_abs()).copysign(rank as f64)
}

fn has_inexact_integer(value: &Value) -> bool {
    match value {
        Value::Number(number) => {
            !number.is_f64() && number.as_i64().is_none_or(|whole| whole.unsigned_abs() > MAX_EXACT_INTEGER)
        }
        Value::Array(items) => items.iter().any(|item| !item.is_string() && has_inexact_integer(item)),
        Value::Object(map) => map.values().any(has_inexact_integer),
        _ => false,
    }
}
