//! Claims and API attributes: their encoding, and the theory solvers for their lists and numbers.
//!
//! Each path has a variable for its type, and one for its value under each type. Only that of its type counts.

use super::NoValue;
use super::formula::{Formula, Formulas};
use super::intervals::Intervals;
use super::text::Field;
use super::variable::{Constraint, Flag, Predicate, Variable, intersect_all};
use crate::condition::json::{number_at, rank};
use crate::condition::{JsonOp, JsonPath, JsonRoot, JsonTest, Scalar, TextOp};

/// The type of the value at a path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum JsonKind {
    Absent,
    Text,
    Number,
    True,
    False,
    List,
    Map,
    Null,
}

impl JsonKind {
    pub(super) const ALL: [Self; 8] =
        [Self::Absent, Self::Text, Self::Number, Self::True, Self::False, Self::List, Self::Map, Self::Null];
}

impl Formulas {
    /// Encodes a test as (can be evaluated, holds). This mirrors `JsonTest::evaluate`.
    pub(super) fn json(&mut self, test: &JsonTest) -> (Formula, Formula) {
        use JsonKind::*;
        let JsonTest { path, default, op } = test;
        let outer = path.truncated(1);
        let mut known = match path.root {
            JsonRoot::Claims => vec![self.has_token(), !self.flag(Flag::InexactInteger(outer.clone()))],
            JsonRoot::Api => vec![!self.flag(Flag::InexactInteger(path.truncated(0)))],
        };
        let (has_type, holds) = self.json_op(path, op);
        let mut reachable = vec![has_type];
        reachable.extend((1..path.keys.len()).map(|length| self.is_kind(&path.truncated(length), Map, Map)));
        let Some(default) = default else {
            return (self.all(known.into_iter().chain(reachable)), holds);
        };
        let (first, last) = match default {
            serde_json::Value::String(_) => (Text, Text),
            serde_json::Value::Number(_) => (Number, Number),
            serde_json::Value::Bool(_) => (True, False),
            serde_json::Value::Array(_) => (List, List),
            serde_json::Value::Object(_) => (Map, Map),
            serde_json::Value::Null => (Null, Null),
        };
        reachable.push(self.is_kind(&outer, first, last));
        let (is_absent, reachable, by_default) =
            (self.is_kind(&outer, Absent, Absent), self.all(reachable), test.apply(None));
        known.push(self.if_then_else(is_absent, by_default.is_ok().into(), reachable));
        (self.all(known), self.if_then_else(is_absent, (by_default == Ok(true)).into(), holds))
    }

    /// Encodes an operation as (the value has a type that it takes, holds).
    fn json_op(&mut self, path: &JsonPath, op: &JsonOp) -> (Formula, Formula) {
        use JsonKind::*;
        let is_present = !self.is_kind(path, Absent, Absent);
        let items = |formulas: &mut Self, predicate| formulas.atom(Variable::JsonItems(path.clone()), predicate);
        match op {
            JsonOp::Present => (Formula::TRUE, is_present),
            JsonOp::IsTrue => (self.is_kind(path, True, False), self.is_kind(path, True, True)),
            JsonOp::Text(op) => (self.is_kind(path, Text, Text), self.text(Field::Json(path.clone()), op.clone())),
            JsonOp::Within(ranges) => {
                (self.is_kind(path, Number, Number), self.number_within(path, Intervals::of_ranges(ranges)))
            }
            JsonOp::HasOnly(allowed) => {
                (self.is_kind(path, List, List), items(self, Predicate::HasOnly(allowed.clone())))
            }
            JsonOp::Has(item) => {
                let has_key = match item {
                    Scalar::Text(key) => !self.is_kind(&path.child(key), Absent, Absent),
                    _ => Formula::FALSE,
                };
                let (is_list, has_item) = (self.is_kind(path, List, List), items(self, Predicate::Has(item.clone())));
                (self.is_kind(path, List, Map), self.if_then_else(is_list, has_item, has_key))
            }
            JsonOp::OneOf(scalars) => {
                let (mut texts, mut each) = (Vec::new(), Vec::new());
                for scalar in scalars.iter() {
                    let both = match *scalar {
                        Scalar::Text(ref text) => {
                            texts.push(text.as_str());
                            continue;
                        }
                        Scalar::Number(rank) => [
                            self.is_kind(path, Number, Number),
                            self.number_within(path, Intervals::between(rank, rank)),
                        ],
                        Scalar::Bool(true) => [self.is_kind(path, True, True); 2],
                        Scalar::Bool(false) => [self.is_kind(path, False, False); 2],
                    };
                    each.push(self.all(both));
                }
                let both =
                    [self.is_kind(path, Text, Text), self.text(Field::Json(path.clone()), TextOp::one_of(texts))];
                each.push(self.all(both));
                (is_present, self.any(each))
            }
        }
    }

    /// True if the value's type is from `first` to `last`.
    fn is_kind(&mut self, path: &JsonPath, first: JsonKind, last: JsonKind) -> Formula {
        self.atom(Variable::JsonKind(path.clone()), Predicate::Within(Intervals::between(first as u8, last as u8)))
    }

    fn number_within(&mut self, path: &JsonPath, ranks: Intervals) -> Formula {
        self.atom(Variable::JsonNumber(path.clone()), Predicate::Within(ranks))
    }
}

/// Finds the rank of a number that satisfies every constraint: a whole one, if there is one at the end of a range.
pub(super) fn find_number(constraints: &[Constraint<'_>]) -> Result<i128, NoValue> {
    let allowed = intersect_all(Intervals::between(rank(f64::MIN), rank(f64::MAX)), constraints);
    let ends = allowed.iter().flat_map(|(least, greatest)| [least, greatest]).map(|end| number_at(end as i64));
    let inward = ends.filter(|end| end.abs() < f64::MAX).flat_map(|end| [end.ceil(), end.floor()]);
    let whole = std::iter::once(0.0).chain(inward).map(|number| rank(number).into()).find(|it| allowed.contains(*it));
    whole.or(allowed.first_from(i128::MIN)).ok_or(NoValue::Unsat)
}

/// Finds the items of a short list that satisfies every constraint, sorted.
pub(super) fn find_items(constraints: &[Constraint<'_>]) -> Result<Vec<Scalar>, NoValue> {
    let (mut items, mut excluded) = (Vec::new(), foldhash::HashSet::default());
    let (mut supersets, mut non_supersets) = (Vec::new(), Vec::new());
    for constraint in constraints {
        match *constraint {
            (Predicate::Has(item), true) => items.push(item.clone()),
            (Predicate::Has(item), false) => drop(excluded.insert(item)),
            (Predicate::HasOnly(allowed), true) => supersets.push(allowed),
            (Predicate::HasOnly(allowed), false) => non_supersets.push(allowed),
            _ => {}
        }
    }
    let is_allowed =
        |item: &Scalar| !excluded.contains(item) && supersets.iter().all(|allowed| allowed.contains(item.borrowed()));
    if !items.iter().all(is_allowed) {
        return Err(NoValue::Unsat);
    }
    for set in non_supersets {
        let is_outside = |item: &Scalar| !set.contains(item.borrowed()) && is_allowed(item);
        if !items.iter().any(is_outside) {
            let outside = match supersets.first() {
                Some(allowed) => allowed.iter().find(|item| is_outside(item)).cloned(),
                None => (0..u64::MAX).map(|number| Scalar::Text(format!("x{number}").into())).find(is_outside),
            };
            items.push(outside.ok_or(NoValue::Unsat)?);
        }
    }
    items.sort_unstable();
    items.dedup();
    Ok(items)
}
