//! Lowers a checked tree to logic over statements. What has no typed form stays with the interpreter.

mod json;

use std::sync::Arc;

use cel::common::ast::{CallExpr, Expr, IdedExpr, LiteralValue, operators as op};
use chrono::{DateTime, TimeDelta, Utc};
use ipnetwork::IpNetwork;

use super::syntax::{dotted_name, is_presence_test, string_literal};
use super::time::{Part, Zone};
use super::{
    Attribute, DeviceTest, Extraction, Facts, JsonOp, Levels, Logic, Number, Program, Ranges, ResourceFacts, Scope,
    Spellings, Statement, TagTest, Test, TextOp, literal, version_of,
};
use crate::request::{Access, parse_ip};

/// Lowers a checked tree to [`Logic`]. `restricts` means that its being true counts against the caller.
pub(super) fn lower(tree: &IdedExpr, scope: Scope<'_>, budget: i64, restricts: bool) -> Logic {
    if let Expr::Call(call) = &tree.expr {
        let parts = || call.args.iter().map(|part| lower(part, scope, budget, restricts)).collect();
        match (call.func_name.as_str(), call.args.as_slice()) {
            (op::LOGICAL_AND, _) => return Logic::All(parts()),
            (op::LOGICAL_OR, _) => return Logic::Any(parts()),
            (op::LOGICAL_NOT, [inner]) => return Logic::Not(Box::new(lower(inner, scope, budget, !restricts))),
            _ => {}
        }
    }
    let (test, negated) = lower_statement(tree, scope, budget);
    let spellings = Spellings::of(&test, tree, scope, budget, restricts != negated).map(Arc::new);
    Logic::Statement(Statement { test, negated, spellings })
}

/// Lowers one statement to its test, and whether that is negated.
pub(super) fn lower_statement(tree: &IdedExpr, scope: Scope<'_>, budget: i64) -> (Test, bool) {
    let negated = matches!(&tree.expr, Expr::Call(call) if call.func_name == op::NOT_EQUALS);
    match typed_test(tree, scope).or_else(|| json::typed_test(tree)) {
        Some(Test::Text(Attribute::Path, TextOp::Extract(extraction))) => {
            (Test::Text(Attribute::Path, TextOp::Extract(Box::new(Extraction { negated, ..*extraction }))), false)
        }
        Some(test) => (test, negated),
        None => (interpreted(Program::new(tree, scope, budget)), false),
    }
}

/// The `S` of a statement `S.matches('…')`.
pub(super) fn pattern_subject(tree: &IdedExpr) -> Option<&IdedExpr> {
    let Expr::Call(call) = &tree.expr else { return None };
    let is_literal_pattern = call.func_name == "matches" && call.args.last().and_then(string_literal).is_some();
    call.target.as_deref().or(call.args.first()).filter(|_| is_literal_pattern)
}

/// Wraps a program as a test. A constant is folded, unless it fails: then the interpreter can still say why.
fn interpreted(program: Program) -> Test {
    let (access, levels) = (Access::default(), Levels::default());
    let constant =
        program.inputs().is_empty().then(|| program.run(&Facts::new(&access, ResourceFacts::default(), &levels)));
    match constant {
        Some(Ok(value)) => Test::Constant(Some(value).into()),
        _ => Test::Interpreted(Arc::new(program)),
    }
}

fn typed_test(tree: &IdedExpr, scope: Scope<'_>) -> Option<Test> {
    match &tree.expr {
        Expr::Literal(LiteralValue::Boolean(value)) => Some(Test::Constant(Some(*value.inner()).into())),
        Expr::Select(select) if select.test => Attribute::named(&dotted_name(tree)?)
            .map(Test::Present)
            .or_else(|| has_header(&select.operand, &select.field)),
        Expr::Select(_) => match (dotted_name(tree)?.as_slice(), scope) {
            (["levels", name], Scope::AccessLevel { prefix }) => Some(Test::Level([prefix, name].concat().into())),
            (["device", flag], _) => Some(Test::Device(Box::new(DeviceTest::Flag((*flag).to_owned())))),
            _ => None,
        },
        Expr::Call(call) => match &call.target {
            Some(target) => method(target, call),
            None => function(call),
        },
        _ => None,
    }
}

fn method(target: &IdedExpr, call: &CallExpr) -> Option<Test> {
    let name = call.func_name.as_str();
    let first = call.args.first().and_then(string_literal);
    let namespace = if let Expr::Ident(name) = &target.expr { name.as_str() } else { "" };
    match (namespace, name, call.args.as_slice()) {
        (_, "startsWith", _) if attribute(target).is_some_and(is_address) => {
            Some(Test::Address(attribute(target)?, [whole_octets(first?)?].into()))
        }
        (_, "startsWith", _) => text_test(target, TextOp::Prefix(first?.into())),
        (_, "endsWith", _) => text_test(target, TextOp::Suffix(first?.into())),
        (_, "contains", _) => substring_test(target, TextOp::Contains(first?.into())),
        ("resource", _, [_]) => Some(Test::Tag(Box::new(TagTest::of_function(name, first?, None)))),
        ("resource", _, [_, value]) => {
            Some(Test::Tag(Box::new(TagTest::of_function(name, first?, Some(string_literal(value)?)))))
        }
        ("compute", _, []) => Some(Test::Present(Attribute::ForwardingRuleScheme)),
        ("compute", _, [schemes]) => {
            Some(Test::Text(Attribute::ForwardingRuleScheme, TextOp::one_of(strings(schemes)?)))
        }
        ("device", "versionAtLeast", _) => {
            Some(Test::Device(Box::new(DeviceTest::VersionAtLeast(version_of(first?)?))))
        }
        _ => None,
    }
}

fn function(call: &CallExpr) -> Option<Test> {
    let [left, right] = call.args.as_slice() else { return None };
    match call.func_name.as_str() {
        "inIpRange" => {
            let ranges = string_literal(right).map(|one| vec![one]).or_else(|| strings(right))?;
            let networks = ranges.into_iter().map(|range| literal::network(range).ok()).collect::<Option<_>>()?;
            Some(Test::Address(attribute(left).filter(|attribute| is_address(*attribute))?, networks))
        }
        op::IN if attribute(right) == Some(Attribute::AccessLevels) => Some(Test::Level(string_literal(left)?.into())),
        op::IN => match &right.expr {
            Expr::List(list) => one_of(left, &list.elements),
            _ => has_header(right, string_literal(left)?),
        },
        op::EQUALS | op::NOT_EQUALS => {
            one_of(left, std::slice::from_ref(right)).or_else(|| one_of(right, std::slice::from_ref(left)))
        }
        op::LESS => ordered(left, right, true),
        op::LESS_EQUALS => ordered(left, right, false),
        op::GREATER => ordered(right, left, true),
        op::GREATER_EQUALS => ordered(right, left, false),
        _ => None,
    }
}

fn one_of(subject: &IdedExpr, constants: &[IdedExpr]) -> Option<Test> {
    if let Some(quantity) = Quantity::of(subject) {
        let ranges = constants
            .iter()
            .map(|constant| quantity.floor_and_ceiling(constant).map(|(floor, ceiling)| (ceiling, floor)));
        return Some(Test::Number(quantity.number, Ranges(ranges.collect::<Option<_>>()?)));
    }
    let texts: Vec<&str> = constants.iter().map(string_literal).collect::<Option<_>>()?;
    match attribute(subject) {
        Some(attribute) if is_address(attribute) => {
            // The comparison is one of text, so another spelling of an address equals nothing.
            let ips = texts.iter().map(|text| parse_ip(text).filter(|ip| ip.to_string() == *text).map(IpNetwork::from));
            Some(Test::Address(attribute, ips.collect::<Option<_>>()?))
        }
        _ => text_test(subject, TextOp::one_of(texts)),
    }
}

/// `lesser < greater`, or `<=` when not strict.
fn ordered(lesser: &IdedExpr, greater: &IdedExpr, strict: bool) -> Option<Test> {
    if let Some(quantity) = Quantity::of(lesser) {
        let (floor, ceiling) = quantity.floor_and_ceiling(greater)?;
        let greatest = if strict { ceiling.checked_sub(1)? } else { floor };
        return Some(Test::Number(quantity.number, Ranges::between(i64::MIN, greatest)));
    }
    let quantity = Quantity::of(greater)?;
    let (floor, ceiling) = quantity.floor_and_ceiling(lesser)?;
    let least = if strict { floor.checked_add(1)? } else { ceiling };
    Some(Test::Number(quantity.number, Ranges::between(least, i64::MAX)))
}

/// A number that a request supplies, plus a constant.
struct Quantity {
    number: Number,
    shift: TimeDelta,
}

impl Quantity {
    fn of(tree: &IdedExpr) -> Option<Self> {
        let plain = |number| Some(Self { number, shift: TimeDelta::zero() });
        let Expr::Call(call) = &tree.expr else {
            return match attribute(tree)? {
                Attribute::DestinationPort => plain(Number::Port),
                Attribute::Time => plain(Number::Time),
                _ => None,
            };
        };
        if let Some(target) = &call.target {
            let zone = call.args.first().map_or(Some(Zone::UTC), |zone| Zone::parse(string_literal(zone)?))?;
            attribute(target).filter(|attribute| *attribute == Attribute::Time)?;
            return plain(Number::TimePart(Part::of_accessor(&call.func_name)?, zone));
        }
        let (time, shift) = shifted(call)?;
        (attribute(time)? == Attribute::Time).then_some(Self { number: Number::Time, shift })
    }

    /// The values of `number` at or below, and at or above, which this quantity meets the constant.
    fn floor_and_ceiling(&self, constant: &IdedExpr) -> Option<(i64, i64)> {
        match (self.number, &constant.expr) {
            (Number::Time, _) => {
                let time = instant(constant)?.checked_sub_signed(self.shift)?;
                let floor = time.timestamp_millis();
                Some((floor, floor + i64::from(time.timestamp_subsec_nanos() % 1_000_000 != 0)))
            }
            (_, Expr::Literal(LiteralValue::Int(value))) => Some((*value.inner(), *value.inner())),
            _ => None,
        }
    }
}

fn instant(tree: &IdedExpr) -> Option<DateTime<Utc>> {
    let Expr::Call(call) = &tree.expr else { return None };
    match (call.func_name.as_str(), call.args.as_slice()) {
        ("timestamp", [text]) => literal::timestamp(string_literal(text)?),
        ("date", [text]) => literal::date(string_literal(text)?),
        _ => {
            let (time, shift) = shifted(call)?;
            literal::in_range(instant(time)?.checked_add_signed(shift)?)
        }
    }
}

/// `time + duration('…')` or `time - duration('…')`.
fn shifted(call: &CallExpr) -> Option<(&IdedExpr, TimeDelta)> {
    let duration = |tree: &IdedExpr| match &tree.expr {
        Expr::Call(call) if call.func_name == "duration" => literal::cel_duration(string_literal(call.args.first()?)?),
        _ => None,
    };
    match (call.func_name.as_str(), call.args.as_slice()) {
        (op::ADD, [left, right]) => Some(left).zip(duration(right)).or_else(|| Some(right).zip(duration(left))),
        (op::SUBSTRACT, [left, right]) => Some((left, -duration(right)?)),
        _ => None,
    }
}

fn text_test(subject: &IdedExpr, test: TextOp) -> Option<Test> {
    if let Expr::Call(call) = &subject.expr
        && let ("extract", Some(target), [template]) = (call.func_name.as_str(), &call.target, call.args.as_slice())
    {
        let (prefix, suffix) = literal::template(string_literal(template)?)?;
        let extraction = Extraction { prefix: prefix.into(), suffix: suffix.into(), op: test, negated: false };
        return substring_test(target, TextOp::Extract(Box::new(extraction)));
    }
    match (attribute(subject), map_entry(subject)) {
        (Some(attribute), _) => attribute.is_text().then_some(Test::Text(attribute, test)),
        (_, Some((map, name))) if attribute(map) == Some(Attribute::Headers) => {
            Some(Test::Header(Box::new((name.to_owned(), test))))
        }
        // Equality needs no string, and has a test of its own.
        _ if matches!(test, TextOp::OneOf(_)) => None,
        _ => json::test_of(subject, JsonOp::Text(test)),
    }
}

/// A test of a part of a string. A boundary's stay interpreted: it checks and respells the literals of its typed ones.
pub(super) fn substring_test(subject: &IdedExpr, test: TextOp) -> Option<Test> {
    text_test(subject, test)
        .filter(|test| !matches!(test, Test::Text(Attribute::PrincipalSubject | Attribute::PrincipalType, _)))
}

fn has_header(map: &IdedExpr, name: &str) -> Option<Test> {
    (attribute(map)? == Attribute::Headers).then(|| Test::HasHeader(name.into()))
}

/// The parts of `MAP.key` or `MAP['key']`.
fn map_entry(tree: &IdedExpr) -> Option<(&IdedExpr, &str)> {
    match &tree.expr {
        Expr::Select(select) if !select.test => Some((&select.operand, &select.field)),
        Expr::Call(call) if let (op::INDEX, [map, key]) = (call.func_name.as_str(), call.args.as_slice()) => {
            Some((map, string_literal(key)?))
        }
        _ => None,
    }
}

/// Reads `10.11.` as `10.11.0.0/16`: Google's conditions have no other way to write a network.
fn whole_octets(prefix: &str) -> Option<IpNetwork> {
    let count = prefix.strip_suffix('.')?.split('.').count();
    let zeros = ["0.0.0", "0.0", "0"].get(count - 1)?;
    format!("{prefix}{zeros}").parse::<std::net::Ipv4Addr>().ok()?;
    literal::network(&format!("{prefix}{zeros}/{}", count * 8)).ok()
}

fn attribute(tree: &IdedExpr) -> Option<Attribute> {
    if is_presence_test(tree) { None } else { Attribute::named(&dotted_name(tree)?) }
}

fn is_address(attribute: Attribute) -> bool {
    matches!(attribute, Attribute::DestinationIp | Attribute::OriginIp)
}

fn strings(tree: &IdedExpr) -> Option<Vec<&str>> {
    match &tree.expr {
        Expr::List(list) => list.elements.iter().map(string_literal).collect(),
        _ => None,
    }
}
