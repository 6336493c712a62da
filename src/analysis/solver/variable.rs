//! The solver's variables, their predicates, and the dispatch to each one's theory solver.

use std::net::IpAddr;

use super::intervals::{self, Intervals};
use super::spelling::Respelling;
use super::text::{self, Field};
use super::{DualRail, NoValue, json, path, time};
use crate::condition::time::{Part, Zone};
use crate::condition::{Attribute, JsonPath, Scalar, Scalars, Test, TextOp};
use crate::request::{Millis, PathReadings};

/// An independent part of a request. It always has a value; a separate [`Flag`] says whether it is present.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Variable {
    Flag(Flag),
    Text(Field),
    Path,
    Port,
    Address(Attribute),
    Time,
    /// A [`super::caller::Kind`].
    CallerKind,
    /// The [`super::encode::FactKind`] of one device fact.
    DeviceFactKind(String),
    DeviceVersion,
    /// The [`json::JsonKind`] of a claim or an API attribute.
    JsonKind(JsonPath),
    /// Its rank, if it is a number.
    JsonNumber(JsonPath),
    /// Its items, if it is a list.
    JsonItems(JsonPath),
}

/// A Boolean variable.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Flag {
    Web,
    Destination,
    DestinationIsName,
    Origin,
    Given(Field),
    Device,
    DeviceFact(String),
    SubjectClaim,
    /// There is an integer past 2^53 below this path, so nothing there can be read.
    InexactInteger(JsonPath),
    GroupsUnknown,
    DomainUnverified,
    Group(String),
    PoolGroup(String),
    PoolAttribute(String, String),
    /// The request itself lists this level as met.
    Level(String),
    Opaque(Opaque),
}

/// One bit of the outcome of a statement that the solver treats as uninterpreted.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Opaque {
    pub test: Test,
    /// Tells apart evaluations of one statement that may see different inputs.
    pub copy: u8,
    /// If set, this is the outcome on other spellings of the path, for the evaluation with these rails.
    pub respelt: Option<(Respelling, DualRail)>,
    pub on_normal_path: bool,
    /// This bit says that the outcome is known, rather than that it is true.
    pub is_known_bit: bool,
}

/// A test of one variable.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Predicate {
    IsTrue,
    Within(Intervals),
    /// On a text, or on the path as sent.
    Text(TextOp),
    NormalPath(TextOp),
    /// On the path as sent, whichever reading is being evaluated.
    SentPath(TextOp),
    NamesDestinationGroup,
    Clock(Part, Zone, Intervals),
    AtLeast(Vec<u64>),
    Has(Scalar),
    HasOnly(Scalars),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Value {
    Flag(bool),
    Number(i128),
    Text(String),
    Path(PathReadings<'static>),
    Version(Vec<u64>),
    /// Sorted.
    Items(Vec<Scalar>),
}

/// A predicate, and whether it must hold or must not.
pub(super) type Constraint<'a> = (&'a Predicate, bool);

impl Variable {
    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Text(field) => field.name(),
            Self::Path => Attribute::Path.name(),
            Self::Time => Attribute::Time.name(),
            _ => "the request",
        }
    }
}

impl Predicate {
    /// Whether every value that satisfies this gives `other` that outcome. It may fail to notice.
    pub(super) fn implies(&self, other: &Self, outcome: bool) -> bool {
        use TextOp::{OneOf, Prefix, Suffix};
        match (self, other) {
            (Self::Within(given), Self::Within(other)) => given.restricted(other, !outcome).is_empty(),
            (Self::Text(given), Self::Text(other)) => match (given, other) {
                (OneOf(texts), _) => texts.iter().all(|text| other.matches(text) == outcome),
                (_, OneOf(texts)) => !outcome && !texts.iter().any(|text| given.matches(text)),
                (Prefix(one), Prefix(another)) | (Suffix(one), Suffix(another)) => {
                    other.matches(one) == outcome && (outcome || !given.matches(another))
                }
                _ => false,
            },
            _ => false,
        }
    }

    pub(super) fn holds(&self, value: &Value) -> bool {
        match (self, value) {
            (Self::IsTrue, Value::Flag(flag)) => *flag,
            (Self::Within(intervals), Value::Number(number)) => intervals.contains(*number),
            (Self::Text(op), Value::Text(text)) => op.matches(text),
            (Self::Text(op) | Self::SentPath(op), Value::Path(path)) => op.matches(path.as_sent()),
            (Self::NormalPath(op), Value::Path(path)) => op.matches(path::normal(path)),
            (Self::NamesDestinationGroup, Value::Text(name)) => text::names_destination_group(name),
            (Self::Clock(part, zone, intervals), Value::Number(time)) => {
                time::clock_matches(*time, *part, *zone, intervals)
            }
            (Self::AtLeast(least), Value::Version(version)) => version >= least,
            (Self::Has(item), Value::Items(items)) => items.binary_search(item).is_ok(),
            (Self::HasOnly(allowed), Value::Items(items)) => items.iter().all(|item| allowed.contains(item.borrowed())),
            _ => false,
        }
    }
}

/// Finds the simplest value that satisfies every constraint. With no constraints there always is one.
pub(super) fn find_value(
    variable: &Variable,
    constraints: &[Constraint<'_>],
    now: Millis,
    work: &mut u64,
) -> Result<Value, NoValue> {
    *work += 16 + 4 * constraints.len() as u64;
    let texts = |normal: bool| -> Vec<text::Constraint<'_>> {
        let of_reading = constraints.iter().filter_map(|&(predicate, wanted)| match (predicate, normal) {
            (Predicate::Text(op) | Predicate::SentPath(op), false) | (Predicate::NormalPath(op), true) => {
                Some((op, wanted))
            }
            _ => None,
        });
        of_reading.collect()
    };
    let first_fit = |candidates: Vec<Value>| {
        let fits = |value: &Value| constraints.iter().all(|(predicate, wanted)| predicate.holds(value) == *wanted);
        candidates.into_iter().find(fits).ok_or(NoValue::Unsat)
    };
    match variable {
        Variable::Flag(_) => first_fit(vec![Value::Flag(false), Value::Flag(true)]),
        Variable::CallerKind | Variable::DeviceFactKind(_) => first_fit((0..5).map(Value::Number).collect()),
        Variable::JsonKind(_) => first_fit(json::JsonKind::ALL.map(|kind| Value::Number(kind as i128)).into()),
        Variable::JsonNumber(_) => json::find_number(constraints).map(Value::Number),
        Variable::JsonItems(_) => json::find_items(constraints).map(Value::Items),
        Variable::DeviceVersion => {
            let thresholds = constraints.iter().filter_map(|(predicate, _)| match predicate {
                Predicate::AtLeast(least) => Some(least.clone()),
                _ => None,
            });
            first_fit([Vec::new()].into_iter().chain(thresholds).map(Value::Version).collect())
        }
        Variable::Text(field) => {
            let of_group = constraints.iter().find(|(predicate, _)| **predicate == Predicate::NamesDestinationGroup);
            let language = of_group.map_or_else(|| field.language(), |(_, wanted)| text::resource_names(*wanted));
            text::find_value(language, &texts(false), work).map(Value::Text)
        }
        Variable::Path => path::find_value(&texts(false), &texts(true), work).map(Value::Path),
        Variable::Time => time::find_value(constraints, now, work).map(|time| Value::Number(time.into())),
        Variable::Port => {
            let ports = intersect_all(Intervals::between(0, u16::MAX), constraints);
            let usual = [22, 443].into_iter().find(|port| ports.contains(*port));
            usual.or(ports.first_from(1)).or(ports.first_from(0)).map(Value::Number).ok_or(NoValue::Unsat)
        }
        Variable::Address(_) => {
            address(&intersect_all(Intervals::between(i128::MIN, i128::MAX), constraints)).map(Value::Number)
        }
    }
}

pub(super) fn intersect_all(intervals: Intervals, constraints: &[Constraint<'_>]) -> Intervals {
    constraints.iter().fold(intervals, |intervals, (predicate, wanted)| match predicate {
        Predicate::Within(other) => intervals.restricted(other, *wanted),
        _ => intervals,
    })
}

fn address(allowed: &Intervals) -> Result<i128, NoValue> {
    let usual = [[192, 0, 2, 1], [10, 0, 0, 1]].map(|octets| intervals::position(IpAddr::from(octets)));
    let host_in =
        |intervals: &Intervals| intervals.iter().next().map(|(first, last)| last.min(first.saturating_add(1)));
    let usual = usual.into_iter().find(|position| allowed.contains(*position));
    usual.or_else(|| host_in(&allowed.restricted(&Intervals::ipv4(), true))).or(host_in(allowed)).ok_or(NoValue::Unsat)
}
