//! The functions that we add to the interpreter, and its work budget.
//! Their names start with `@`, which no condition can write.

use std::cell::Cell;
use std::sync::{Arc, LazyLock};

use cel::common::ast::{Expr, IdedExpr};
use cel::common::functions::Function;
use cel::common::types::{
    self, CelBool, CelBytes, CelDouble, CelDuration, CelInt, CelList, CelMap, CelString, CelTimestamp, Kind, Type,
};
use cel::common::value::{CowVal, StaticVal, Val};
use cel::{Env, ExecutionError};
use chrono::{DateTime, SecondsFormat, Utc};

use super::attribute::{ENUMS, ORDERED_ENUMS};
use super::pattern::Pattern;
use super::syntax::for_each_child;
use super::time::{Part, Zone};
use super::{literal, printing, version_of};
use crate::request::parse_ip;

/// Calls that [`super::rewrite`] sends here. `cel` has `timestamp` and `duration`, but the first
/// keeps its offset for `getHours()`, and the second ignores what it cannot read.
pub(super) const OVERRIDDEN: [&str; 7] =
    ["timestamp", "date", "duration", "matches", "extract", "hasOnly", "inIpRange"];

/// The work budget of one statement, in values touched. Spending all of it takes tens of milliseconds.
pub(super) const MAX_STATEMENT_COST: i64 = 500_000;
/// How many loops and patterns in one condition get a full budget each. More of them share.
const MAX_FULL_BUDGETS: i64 = 4;
const REGEX_COMPILE_COST: i64 = MAX_STATEMENT_COST / 10;

thread_local! {
    static REMAINING_BUDGET: Cell<i64> = const { Cell::new(0) };
}

type Args<'b, 'v> = Vec<CowVal<'b, 'v>>;
type CallResult<'b, 'v> = Result<CowVal<'b, 'v>, ExecutionError>;

pub(super) fn environment() -> Arc<Env> {
    static ENVIRONMENT: LazyLock<Arc<Env>> = LazyLock::new(|| {
        let added: [(&str, usize, Function); 16] = [
            ("@read", 1, read),
            ("@loop", 2, enter_loop),
            ("@timestamp", 1, timestamp),
            ("@date", 1, date),
            ("@duration", 1, duration),
            ("@matches", 2, matches),
            ("@extract", 2, extract),
            ("@hasOnly", 2, has_only),
            ("@inIpRange", 2, in_ip_range),
            ("@getAttribute", 3, get_attribute),
            ("@versionAtLeast", 2, version_at_least),
            ("@rank", 2, rank),
            ("@addend", 1, addend),
            ("@printed", 1, printed),
            ("@part", 2, part),
            ("@partIn", 3, part_in_zone),
        ];
        let mut environment = Env::stdlib();
        for (name, arity, function) in added {
            // A function that failed to register is undeclared: an error, which grants nothing.
            let _ = environment.add_overload(name, name, (0..arity).map(|_| types::DYN_TYPE).collect(), function);
        }
        Arc::new(environment)
    });
    Arc::clone(&ENVIRONMENT)
}

/// Each statement's share of the budget. It is fixed, so that no value depends on the order of evaluation.
pub(super) fn statement_budget(condition: &IdedExpr) -> i64 {
    fn costly_parts(tree: &IdedExpr) -> i64 {
        let mut found = i64::from(matches!(&tree.expr, Expr::Call(call) if call.func_name == "matches"));
        for_each_child(tree, &mut |child| found += costly_parts(child));
        if matches!(tree.expr, Expr::Comprehension(_)) { 1 } else { found }
    }
    MAX_STATEMENT_COST * MAX_FULL_BUDGETS / costly_parts(condition).max(MAX_FULL_BUDGETS)
}

/// Runs an evaluation under a budget. `None` when it ran out, even if `||` absorbed that error.
pub(super) fn within_budget<T>(budget: i64, run: impl FnOnce() -> T) -> Option<T> {
    REMAINING_BUDGET.set(budget);
    let outcome = run();
    (REMAINING_BUDGET.get() >= 0).then_some(outcome)
}

pub(super) fn text_cost(bytes: usize) -> i64 {
    1 + count(bytes / 32)
}

fn count(number: usize) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}

fn charge(cost: impl FnOnce() -> i64) -> Result<(), ExecutionError> {
    if REMAINING_BUDGET.get() >= 0 {
        REMAINING_BUDGET.set(REMAINING_BUDGET.get().saturating_sub(cost()));
    }
    if REMAINING_BUDGET.get() >= 0 { Ok(()) } else { Err(function_error("condition", "too much work")) }
}

fn size(value: &dyn Val) -> i64 {
    if let Some(text) = value.downcast_ref::<CelString>() {
        text_cost(text.inner().len())
    } else if let Some(bytes) = value.downcast_ref::<CelBytes>() {
        text_cost(bytes.inner().len())
    } else if let Some(list) = value.downcast_ref::<CelList>() {
        1 + list.inner().iter().map(|item| size(item.as_ref())).sum::<i64>()
    } else if let Some(map) = value.downcast_ref::<CelMap>() {
        1 + map.inner().iter().map(|(key, value)| size(key.inner()) + size(value.as_ref())).sum::<i64>()
    } else {
        1
    }
}

fn read<'b, 'v>(args: Args<'b, 'v>) -> CallResult<'b, 'v> {
    let [value] = take(args)?;
    charge(|| size(value.as_ref()))?;
    Ok(value)
}

fn enter_loop<'b, 'v>(args: Args<'b, 'v>) -> CallResult<'b, 'v> {
    let [range, weight] = take(args)?;
    let iterations = range.as_sizer().map_or(0, |sizer| *sizer.size().inner());
    charge(|| {
        iterations.saturating_mul(weight.downcast_ref::<CelInt>().map_or(MAX_STATEMENT_COST, |weight| *weight.inner()))
    })?;
    Ok(range)
}

fn timestamp<'b, 'v>(args: Args<'b, 'v>) -> CallResult<'b, 'v> {
    let [value] = take(args)?;
    if value.downcast_ref::<CelTimestamp>().is_some() {
        return Ok(value);
    }
    time_value(
        "timestamp",
        match value.downcast_ref::<CelInt>() {
            Some(seconds) => DateTime::from_timestamp(*seconds.inner(), 0).and_then(literal::in_range),
            None => literal::timestamp(text("timestamp", value.as_ref())?),
        },
    )
}

fn date<'b, 'v>(args: Args<'b, 'v>) -> CallResult<'b, 'v> {
    let [value] = take(args)?;
    time_value("date", literal::date(text("date", value.as_ref())?))
}

fn time_value<'b, 'v>(function: &str, time: Option<DateTime<Utc>>) -> CallResult<'b, 'v> {
    let time = time.ok_or_else(|| function_error(function, "not a valid time"))?;
    Ok(CowVal::owned(CelTimestamp::from(time.fixed_offset())))
}

fn duration<'b, 'v>(args: Args<'b, 'v>) -> CallResult<'b, 'v> {
    let [value] = take(args)?;
    if value.downcast_ref::<CelDuration>().is_some() {
        return Ok(value);
    }
    let duration = literal::cel_duration(text("duration", value.as_ref())?)
        .ok_or_else(|| function_error("duration", "not a valid duration"))?;
    Ok(CowVal::owned(CelDuration::from(duration)))
}

fn matches<'b, 'v>(args: Args<'b, 'v>) -> CallResult<'b, 'v> {
    let [subject, pattern] = take(args)?;
    let subject = text("matches", subject.as_ref())?;
    let pattern = match pattern.downcast_ref::<CompiledPattern>() {
        Some(compiled) => Arc::clone(&compiled.0),
        None => {
            let pattern = text("matches", pattern.as_ref())?;
            charge(|| REGEX_COMPILE_COST + count(pattern.len()) * 10)?;
            let compiled = Pattern::of_request(pattern);
            Arc::new(
                compiled
                    .map_err(|error| function_error("matches", &format!("not a valid regular expression: {error}")))?,
            )
        }
    };
    let per_chunk = text_cost(pattern.source.len()).saturating_add(count(pattern.repeats.saturating_mul(2)));
    charge(|| text_cost(subject.len()).saturating_mul(per_chunk))?;
    boolean(pattern.is_match(subject))
}

fn extract<'b, 'v>(args: Args<'b, 'v>) -> CallResult<'b, 'v> {
    let [subject, template] = take(args)?;
    let (prefix, suffix) = literal::template(text("extract", template.as_ref())?)
        .ok_or_else(|| function_error("extract", "not a valid template"))?;
    let found = super::extract(text("extract", subject.as_ref())?, prefix, suffix);
    Ok(CowVal::owned(CelString::from(found.to_owned())))
}

fn has_only<'b, 'v>(args: Args<'b, 'v>) -> CallResult<'b, 'v> {
    let [subject, allowed] = take(args)?;
    let lists = subject.downcast_ref::<CelList>().zip(allowed.downcast_ref::<CelList>());
    let (items, permitted) = lists.ok_or_else(|| function_error("hasOnly", "needs two lists"))?;
    let (mut texts, mut others) = (foldhash::HashSet::default(), Vec::new());
    for value in permitted.inner() {
        match value.downcast_ref::<CelString>() {
            Some(text) => drop(texts.insert(text.inner())),
            None => others.push(value),
        }
    }
    charge(|| {
        count(items.inner().len()).saturating_mul(1 + others.iter().map(|other| size(other.as_ref())).sum::<i64>())
    })?;
    boolean(items.inner().iter().all(|item| match item.downcast_ref::<CelString>() {
        Some(text) => texts.contains(text.inner()),
        None => others.iter().any(|other| other.equals(item.as_ref())),
    }))
}

fn in_ip_range<'b, 'v>(args: Args<'b, 'v>) -> CallResult<'b, 'v> {
    let [ip, ranges] = take(args)?;
    let ip =
        parse_ip(text("inIpRange", ip.as_ref())?).ok_or_else(|| function_error("inIpRange", "not an IP address"))?;
    let holds = |range: &dyn Val| match literal::network(text("inIpRange", range)?) {
        Ok(network) => Ok(network.contains(ip)),
        Err(cause) => Err(function_error("inIpRange", &cause)),
    };
    boolean(match ranges.downcast_ref::<CelList>() {
        Some(list) => {
            list.inner().iter().try_fold(false, |found, range| holds(range.as_ref()).map(|holds| found || holds))?
        }
        None => holds(ranges.as_ref())?,
    })
}

/// `api.getAttribute`. A value of another type than the default is an error, or `'true' != true` would hold.
fn get_attribute<'b, 'v>(args: Args<'b, 'v>) -> CallResult<'b, 'v> {
    let [attributes, name, default] = take(args)?;
    text("getAttribute", name.as_ref())?;
    let Some(Ok(value)) = attributes.as_indexer().map(|map| map.get(name.as_ref())) else { return Ok(default) };
    let family = |value: &dyn Val| match value.get_type().kind() {
        Kind::Int | Kind::UInt => Kind::Double,
        kind => kind,
    };
    if family(value.as_ref()) != family(default.as_ref()) && family(default.as_ref()) != Kind::NullType {
        return Err(function_error("getAttribute", "the attribute has another type than its default"));
    }
    Ok(CowVal::Owned(value.into_owned()))
}

fn version_at_least<'b, 'v>(args: Args<'b, 'v>) -> CallResult<'b, 'v> {
    let [actual, least] = take(args)?;
    let version = |value: &dyn Val| {
        version_of(text("versionAtLeast", value)?).ok_or_else(|| function_error("versionAtLeast", "not a version"))
    };
    boolean(version(actual.as_ref())? >= version(least.as_ref())?)
}

/// An enum value's number, by which values are ordered.
fn rank<'b, 'v>(args: Args<'b, 'v>) -> CallResult<'b, 'v> {
    let [kind, value] = take(args)?;
    let (kind, value) = (text("enum", kind.as_ref())?, text("enum", value.as_ref())?);
    let values = ENUMS[..ORDERED_ENUMS].iter().find(|(name, _)| *name == kind).map(|(_, values)| values);
    let rank = values.and_then(|values| values.iter().position(|known| *known == value));
    integer(count(rank.ok_or_else(|| function_error(kind, "the value has no place in an order"))?))
}

/// Rejects a map as the right operand of `+`: `cel` would add its keys to a list.
fn addend<'b, 'v>(args: Args<'b, 'v>) -> CallResult<'b, 'v> {
    let [value] = take(args)?;
    if value.get_type().kind() == Kind::Map { Err(function_error("+", "a map cannot be added")) } else { Ok(value) }
}

/// Turns into text what `cel`'s `string` would write in another way than Google's.
fn printed<'b, 'v>(args: Args<'b, 'v>) -> CallResult<'b, 'v> {
    let [value] = take(args)?;
    let text = if let Some(number) = value.downcast_ref::<CelDouble>() {
        printing::double(*number.inner()).ok_or_else(|| function_error("string", "not a number"))?
    } else if let Some(length) = value.downcast_ref::<CelDuration>() {
        printing::duration(*length.inner())
    } else if let Some(time) = value.downcast_ref::<CelTimestamp>() {
        time.inner().to_utc().to_rfc3339_opts(SecondsFormat::AutoSi, true)
    } else {
        return Ok(value);
    };
    Ok(CowVal::owned(CelString::from(text)))
}

fn part<'b, 'v>(args: Args<'b, 'v>) -> CallResult<'b, 'v> {
    let [accessor, value] = take(args)?;
    let accessor = text("accessor", accessor.as_ref())?;
    match value.downcast_ref::<CelDuration>() {
        Some(length) => {
            let part = Part::of_accessor(accessor).and_then(|part| part.of_duration(*length.inner()));
            integer(part.ok_or_else(|| function_error(accessor, "needs a timestamp"))?)
        }
        None => part_of_time(accessor, value.as_ref(), Zone::UTC),
    }
}

fn part_in_zone<'b, 'v>(args: Args<'b, 'v>) -> CallResult<'b, 'v> {
    let [accessor, value, zone] = take(args)?;
    let accessor = text("accessor", accessor.as_ref())?;
    let zone =
        Zone::parse(text(accessor, zone.as_ref())?).ok_or_else(|| function_error(accessor, "not a valid time zone"))?;
    part_of_time(accessor, value.as_ref(), zone)
}

fn part_of_time<'b, 'v>(accessor: &str, value: &dyn Val, zone: Zone) -> CallResult<'b, 'v> {
    let time = value.downcast_ref::<CelTimestamp>().map(|time| time.inner().timestamp_millis());
    let part = time.and_then(|time| Part::of_accessor(accessor)?.of(time + zone.offset_at(time)));
    integer(part.ok_or_else(|| function_error(accessor, "needs a timestamp"))?)
}

fn integer<'b, 'v>(value: i64) -> CallResult<'b, 'v> {
    Ok(CowVal::owned(CelInt::from(value)))
}

fn take<'b, 'v, const N: usize>(args: Args<'b, 'v>) -> Result<[CowVal<'b, 'v>; N], ExecutionError> {
    args.try_into().map_err(|args: Vec<_>| ExecutionError::invalid_argument_count(N, args.len()))
}

fn text<'a, 'v>(function: &str, value: &'a (dyn Val + 'v)) -> Result<&'a str, ExecutionError> {
    value.downcast_ref::<CelString>().map(CelString::inner).ok_or_else(|| function_error(function, "needs a string"))
}

fn boolean<'b, 'v>(value: bool) -> CallResult<'b, 'v> {
    Ok(CowVal::owned(CelBool::from(value)))
}

fn function_error(function: &str, cause: &str) -> ExecutionError {
    ExecutionError::function_error(function, cause)
}

/// A regular expression that was compiled at load.
#[derive(Clone, Debug)]
pub(super) struct CompiledPattern(pub Arc<Pattern>);

impl Val for CompiledPattern {
    fn get_type(&self) -> &Type {
        Self::cel_type()
    }

    fn cel_type() -> &'static Type {
        static PATTERN: Type = Type::simple_type(Kind::Opaque, "pattern");
        &PATTERN
    }

    fn clone_as_boxed<'v>(&self) -> Box<dyn Val + 'v> {
        Box::new(self.clone())
    }

    fn as_any(&self) -> Option<&dyn std::any::Any> {
        Some(self)
    }
}

impl StaticVal for CompiledPattern {}
