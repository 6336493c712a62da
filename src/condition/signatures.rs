//! CEL's types, and the types that each operator and function takes and gives.

use std::fmt;

use cel::common::ast::operators as op;

use super::Attribute;
use super::time::{ACCESSORS, Part};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Type {
    Bool,
    Int,
    Uint,
    Double,
    String,
    Bytes,
    Null,
    Timestamp,
    Duration,
    /// What `type(x)` gives.
    Kind,
    List(Box<Type>),
    /// A map, with the type of its values.
    Map(Box<Type>),
    /// A type known only at run time. An ill-typed expression gets it too, so that its error is reported once.
    Dynamic,
}

pub(super) const FUNCTIONS: [&str; 14] = [
    "size",
    "matches",
    "timestamp",
    "date",
    "duration",
    "inIpRange",
    "int",
    "uint",
    "double",
    "string",
    "bytes",
    "bool",
    "dyn",
    "type",
];
const METHODS: [&str; 7] = ["size", "matches", "startsWith", "endsWith", "contains", "extract", "hasOnly"];
pub(super) const TYPE_NAMES: [&str; 10] =
    ["bool", "int", "uint", "double", "string", "bytes", "list", "map", "null_type", "type"];

/// Functions that are called on a name which is no value.
pub(super) const NAMESPACED: [&str; 9] = [
    "resource.hasTagKey",
    "resource.hasTagKeyId",
    "resource.matchTag",
    "resource.matchTagId",
    "api.getAttribute",
    "compute.isForwardingRuleCreationOperation",
    "compute.matchLoadBalancingSchemes",
    "device.versionAtLeast",
    "device.chrome.versionAtLeast",
];

pub(super) fn methods() -> impl Iterator<Item = &'static str> {
    METHODS.into_iter().chain(ACCESSORS.iter().map(|(name, _)| *name))
}

impl Type {
    pub(super) fn of(attribute: Attribute) -> Self {
        match attribute {
            Attribute::Time => Self::Timestamp,
            Attribute::DestinationPort => Self::Int,
            Attribute::AccessLevels => Self::List(Box::new(Self::String)),
            Attribute::Headers => Self::Map(Box::new(Self::String)),
            Attribute::Claims | Attribute::Device => Self::Map(Box::new(Self::Dynamic)),
            _ => Self::String,
        }
    }

    pub(super) fn fits(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Dynamic, _) | (_, Self::Dynamic) => true,
            (Self::List(one), Self::List(other)) | (Self::Map(one), Self::Map(other)) => one.fits(other),
            _ => self == other,
        }
    }

    pub(super) fn common(self, other: Self) -> Self {
        if self == other { self } else { Self::Dynamic }
    }
}

/// The result of a call, with a method's target as its first operand. `None` when no overload fits.
pub(super) fn result(name: &str, operands: &[Type]) -> Option<Type> {
    use Type::*;
    let takes = |wanted: &[Type]| {
        operands.len() == wanted.len() && operands.iter().zip(wanted).all(|(given, wanted)| given.fits(wanted))
    };
    let takes_one_of = |wanted: &[Type]| wanted.iter().any(|wanted| takes(std::slice::from_ref(wanted)));
    let list = || List(Box::new(Dynamic));
    let strings = || List(Box::new(String));
    let arithmetic = |overloads: &[[Type; 3]]| {
        let numbers = [Int, Uint, Double].map(|number| [number.clone(), number.clone(), number]);
        let mut fitting = numbers
            .iter()
            .chain(overloads)
            .filter(|overload| takes(&overload[..2]))
            .map(|overload| overload[2].clone());
        fitting.next().map(|first| if operands.contains(&Dynamic) { Dynamic } else { first })
    };
    match (name, operands) {
        ("startsWith" | "endsWith" | "contains" | "matches", _) => takes(&[String, String]).then_some(Bool),
        (op::EQUALS | op::NOT_EQUALS, [left, right]) => left.fits(right).then_some(Bool),
        (op::LOGICAL_AND | op::LOGICAL_OR | op::LOGICAL_NOT, _) => {
            operands.iter().all(|operand| operand.fits(&Bool)).then_some(Bool)
        }
        (op::LESS | op::LESS_EQUALS | op::GREATER | op::GREATER_EQUALS, [left, right]) => {
            let is_ordered = |operand: &Type| !matches!(operand, List(_) | Map(_) | Null | Kind);
            let are_numbers = operands.iter().all(|operand| matches!(operand, Int | Uint | Double));
            (are_numbers || (left.fits(right) && is_ordered(left) && is_ordered(right))).then_some(Bool)
        }
        (op::IN, [item, List(items)]) => item.fits(items).then_some(Bool),
        (op::IN, [_, Map(_) | Dynamic]) => Some(Bool),
        (op::INDEX, [List(item), index]) => index.fits(&Int).then(|| (**item).clone()),
        (op::INDEX, [Map(value), _]) => Some((**value).clone()),
        (op::INDEX, [Dynamic, _]) => Some(Dynamic),
        (op::CONDITIONAL, [test, yes, no]) => {
            (test.fits(&Bool) && yes.fits(no)).then(|| yes.clone().common(no.clone()))
        }
        (op::NEGATE, [operand]) => takes_one_of(&[Int, Double]).then(|| operand.clone()),
        (op::ADD, [List(left), List(right)]) => Some(List(Box::new((**left).clone().common((**right).clone())))),
        (op::ADD, _) => arithmetic(&[
            [String, String, String],
            [Bytes, Bytes, Bytes],
            [list(), list(), list()],
            [Timestamp, Duration, Timestamp],
            [Duration, Timestamp, Timestamp],
            [Duration, Duration, Duration],
        ]),
        (op::SUBSTRACT, _) => arithmetic(&[
            [Timestamp, Duration, Timestamp],
            [Timestamp, Timestamp, Duration],
            [Duration, Duration, Duration],
        ]),
        (op::MULTIPLY | op::DIVIDE, _) => arithmetic(&[]),
        (op::MODULO, _) => arithmetic(&[]).filter(|result| *result != Double),
        ("size", _) => takes_one_of(&[String, Bytes, list(), Map(Box::new(Dynamic))]).then_some(Int),
        ("extract", _) => takes(&[String, String]).then_some(String),
        ("hasOnly", _) => takes(&[list(), list()]).then_some(Bool),
        ("inIpRange", _) => (takes(&[String, String]) || takes(&[String, strings()])).then_some(Bool),
        ("timestamp", _) => takes_one_of(&[String, Int, Timestamp]).then_some(Timestamp),
        ("date", _) => takes(&[String]).then_some(Timestamp),
        ("duration", _) => takes_one_of(&[String, Duration]).then_some(Duration),
        ("int", _) => takes_one_of(&[Int, Uint, Double, String, Timestamp]).then_some(Int),
        ("uint", _) => takes_one_of(&[Int, Uint, Double, String]).then_some(Uint),
        ("double", _) => takes_one_of(&[Int, Uint, Double, String]).then_some(Double),
        ("string", _) => takes_one_of(&[Bool, Int, Uint, Double, String, Bytes, Timestamp, Duration]).then_some(String),
        ("bytes", _) => takes_one_of(&[String, Bytes]).then_some(Bytes),
        ("bool", _) => takes_one_of(&[Bool, String]).then_some(Bool),
        ("dyn", [_]) => Some(Dynamic),
        ("type", [_]) => Some(Kind),
        (
            "resource.hasTagKey" | "resource.hasTagKeyId" | "device.versionAtLeast" | "device.chrome.versionAtLeast",
            _,
        ) => takes(&[String]).then_some(Bool),
        ("resource.matchTag" | "resource.matchTagId", _) => takes(&[String, String]).then_some(Bool),
        ("api.getAttribute", _) => takes(&[String, Dynamic]).then_some(Dynamic),
        ("compute.isForwardingRuleCreationOperation", []) => Some(Bool),
        ("compute.matchLoadBalancingSchemes", _) => takes(&[strings()]).then_some(Bool),
        _ => {
            let part = Part::of_accessor(name)?;
            let of_duration =
                matches!(part, Part::Hours | Part::Minutes | Part::Seconds | Part::Milliseconds) && takes(&[Duration]);
            (takes(&[Timestamp]) || takes(&[Timestamp, String]) || of_duration).then_some(Int)
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bool => "bool",
            Self::Int => "int",
            Self::Uint => "uint",
            Self::Double => "double",
            Self::String => "string",
            Self::Bytes => "bytes",
            Self::Null => "null",
            Self::Timestamp => "timestamp",
            Self::Duration => "duration",
            Self::Kind => "type",
            Self::List(item) if **item != Self::Dynamic => return write!(f, "list of {item}"),
            Self::List(_) => "list",
            Self::Map(_) => "map",
            Self::Dynamic => "any value",
        })
    }
}
