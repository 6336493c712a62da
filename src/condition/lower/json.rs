//! Lowers the statements that compare a claim or an API attribute with literals.

use cel::common::ast::{Expr, IdedExpr, LiteralValue, operators as op};
use serde_json::Value;

use super::{attribute, map_entry};
use crate::condition::json::{MAX_EXACT_INTEGER, rank};
use crate::condition::syntax::string_literal;
use crate::condition::{Attribute, JsonOp, JsonPath, JsonRoot, JsonTest, Ranges, Scalar, Scalars, Test};

pub(super) fn typed_test(tree: &IdedExpr) -> Option<Test> {
    let call = match &tree.expr {
        Expr::Select(select) if select.test => return entry_test(&select.operand, &select.field, JsonOp::Present),
        Expr::Call(call) if call.func_name != op::INDEX && call.func_name != "getAttribute" => call,
        _ => return test_of(tree, JsonOp::IsTrue),
    };
    let equal = |subject, literal| test_of(subject, JsonOp::OneOf(Scalars::from_iter([scalar(literal)?])));
    match (call.func_name.as_str(), call.args.as_slice()) {
        ("hasOnly", [list]) => test_of(call.target.as_deref()?, JsonOp::HasOnly(scalars(list)?.into_iter().collect())),
        (op::EQUALS | op::NOT_EQUALS, [left, right]) => equal(left, right).or_else(|| equal(right, left)),
        (op::IN, [subject, list]) if let Some(list) = scalars(list) => {
            test_of(subject, JsonOp::OneOf(list.into_iter().collect()))
        }
        (op::IN, [key, map]) if attribute(map).is_some() => entry_test(map, string_literal(key)?, JsonOp::Present),
        (op::IN, [item, subject]) => test_of(subject, JsonOp::Has(scalar(item)?)),
        (op::LESS, [lesser, greater]) | (op::GREATER, [greater, lesser]) => ordered(lesser, greater, 1),
        (op::LESS_EQUALS, [lesser, greater]) | (op::GREATER_EQUALS, [greater, lesser]) => ordered(lesser, greater, 0),
        _ => None,
    }
}

/// A test of the claim, the API attribute or the entry inside one that `subject` reads.
pub(super) fn test_of(subject: &IdedExpr, op: JsonOp) -> Option<Test> {
    let (path, default) = path_of(subject)?;
    Some(Test::Json(Box::new(JsonTest { path, default, op })))
}

fn entry_test(map: &IdedExpr, key: &str, op: JsonOp) -> Option<Test> {
    let (path, default) = path_of_entry(map, key)?;
    Some(Test::Json(Box::new(JsonTest { path, default, op })))
}

/// The two are in this order, at least `gap` ranks apart.
fn ordered(lesser: &IdedExpr, greater: &IdedExpr, gap: i64) -> Option<Test> {
    match (scalar(lesser), scalar(greater)) {
        (_, Some(Scalar::Number(bound))) => test_of(lesser, JsonOp::Within(Ranges::between(i64::MIN, bound - gap))),
        (Some(Scalar::Number(bound)), _) => test_of(greater, JsonOp::Within(Ranges::between(bound + gap, i64::MAX))),
        _ => None,
    }
}

/// The path that an expression reads, with the default of its `api.getAttribute`.
fn path_of(tree: &IdedExpr) -> Option<(JsonPath, Option<Value>)> {
    if let Expr::Call(call) = &tree.expr
        && let ("getAttribute", [name, default]) = (call.func_name.as_str(), call.args.as_slice())
        && matches!(&call.target.as_ref()?.expr, Expr::Ident(namespace) if namespace == "api")
    {
        let path = JsonPath { root: JsonRoot::Api, keys: [string_literal(name)?.into()].into() };
        return Some((path, Some(default_value(default)?)));
    }
    let (map, key) = map_entry(tree)?;
    path_of_entry(map, key)
}

fn path_of_entry(map: &IdedExpr, key: &str) -> Option<(JsonPath, Option<Value>)> {
    if attribute(map) == Some(Attribute::Claims) {
        return Some((JsonPath { root: JsonRoot::Claims, keys: [key.into()].into() }, None));
    }
    path_of(map).map(|(path, default)| (path.child(key), default))
}

fn default_value(tree: &IdedExpr) -> Option<Value> {
    match &tree.expr {
        Expr::Map(map) => map.entries.is_empty().then(|| Value::Object(Default::default())),
        Expr::List(_) => Some(scalars(tree)?.iter().map(Scalar::to_json).collect()),
        _ => Some(scalar(tree)?.to_json()),
    }
}

fn scalars(tree: &IdedExpr) -> Option<Vec<Scalar>> {
    let Expr::List(list) = &tree.expr else { return None };
    list.elements.iter().map(scalar).collect()
}

fn scalar(tree: &IdedExpr) -> Option<Scalar> {
    match &tree.expr {
        Expr::Literal(LiteralValue::Boolean(value)) => Some(Scalar::Bool(*value.inner())),
        Expr::Literal(LiteralValue::Int(value)) if value.inner().unsigned_abs() <= MAX_EXACT_INTEGER => {
            Some(Scalar::Number(rank(*value.inner() as f64)))
        }
        Expr::Literal(LiteralValue::Double(value)) if value.inner().is_finite() => {
            Some(Scalar::Number(rank(*value.inner())))
        }
        _ => string_literal(tree).map(|text| Scalar::Text(text.into())),
    }
}
