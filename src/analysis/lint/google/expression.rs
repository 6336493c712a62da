//! The part of CEL that Google accepts in each place.

use std::ops::Range;

use cel::parser::pratt_parser::{Token, TokenKind as Kind};

use super::Violations;
use crate::analysis::lint::usage::{ConditionUse, Owner};
use crate::condition::syntax;
use crate::policy::Sources;

const TAG_FUNCTIONS: &str = "resource.hasTagKey resource.hasTagKeyId resource.matchTag resource.matchTagId";
const IN_BINDINGS: &str = "request.time request.host request.path request.auth.access_levels destination.ip \
    destination.port resource.name resource.type resource.service api.getAttribute timestamp date duration \
    compute.isForwardingRuleCreationOperation compute.matchLoadBalancingSchemes";
const METHODS_IN_BINDINGS: &str = "startsWith endsWith extract hasOnly getFullYear getMonth getDate getDayOfMonth \
    getDayOfWeek getDayOfYear getHours getMinutes getSeconds getMilliseconds";
const MAX_HAS_ONLY_ITEMS: usize = 10;

/// What is refused, where in its statement, and a hint.
type Violation = (String, Range<usize>, &'static str);

pub(super) fn check(usage: &ConditionUse<'_>, sources: &Sources, errors: &mut Violations<'_>) {
    let (text, whole) = (usage.condition.text(), usage.written.expression.span);
    let operators = syntax::logical_operators(text);
    match usage.owner {
        Owner::Binding | Owner::DenyRule => errors.limit(whole, operators, 12, "logical operators in one condition"),
        Owner::Boundary => {
            errors.limit(whole, operators, 10, "logical operators in a boundary binding's condition");
            errors.limit(whole, text.chars().count(), 250, "characters in a boundary binding's condition");
        }
        Owner::Level => {}
    }
    for clause in usage.clauses() {
        let tokens: Vec<_> = syntax::tokens(clause.text).collect();
        let violation = match usage.owner {
            Owner::Level => in_level(clause.text, &tokens),
            owner => unknown_name(clause.text, owner)
                .or_else(|| operator(clause.text, &tokens))
                .or_else(|| has_only(clause.text, &tokens))
                .or_else(|| grants_default(clause.text, &tokens)),
        };
        if let Some((what, bytes, hint)) = violation {
            let bytes = clause.bytes.start + bytes.start..clause.bytes.start + bytes.end;
            errors.add(sources.within(&usage.written.expression, bytes), &what, hint);
        }
    }
}

fn unknown_name(text: &str, owner: Owner) -> Option<Violation> {
    let (names, methods, hint) = match owner {
        Owner::DenyRule => ([TAG_FUNCTIONS, ""], "", "a deny rule there reads only tags"),
        Owner::Boundary => (
            ["principal.type principal.subject", ""],
            "startsWith endsWith",
            "a boundary binding there uses ==, !=, in, startsWith and endsWith",
        ),
        _ => ([TAG_FUNCTIONS, IN_BINDINGS], METHODS_IN_BINDINGS, "docs/conditions.md marks what Google has"),
    };
    let is_name = |name: &str| names.iter().any(|list| lists(list, name));
    syntax::names(text).into_iter().find_map(|(name, bytes)| {
        let (subject, last) = name.rsplit_once('.').unwrap_or(("", &name));
        let follows_value = text[..bytes.start].trim_end().ends_with('.');
        let is_call = text[bytes.end..].trim_start().starts_with('(');
        let (culprit, start) = match (follows_value || is_name(subject), is_call) {
            _ if is_name(&name) => return None,
            // A key of an API attribute.
            (true, false) => return None,
            (true, true) if lists(methods, last) => return None,
            (true, true) => (format!("{last}()"), bytes.end - last.len()),
            (false, true) if subject.is_empty() || !lists(METHODS_IN_BINDINGS, last) => {
                (format!("{name}()"), bytes.start)
            }
            (false, true) => (subject.to_owned(), bytes.start),
            (false, false) => (name.clone(), bytes.start),
        };
        Some((format!("{culprit} in this condition"), start..bytes.end, hint))
    })
}

/// Finds an operator that Google lacks. Its only arithmetic is on times and durations.
fn operator(text: &str, tokens: &[Token]) -> Option<Violation> {
    let has_duration = tokens.iter().any(|token| written(text, token) == "duration");
    let token = tokens.iter().enumerate().find_map(|(index, token)| {
        let follows_operand = tokens[..index].last().is_some_and(|before| {
            matches!(
                before.kind,
                Kind::TokIdent | Kind::TokInt | Kind::TokString | Kind::TokRightParen | Kind::TokRightBracket
            )
        });
        match token.kind {
            Kind::TokAsterisk | Kind::TokSlash | Kind::TokPercent | Kind::TokQuestion => Some(token),
            Kind::TokPlus | Kind::TokMinus if follows_operand && !has_duration => Some(token),
            _ => None,
        }
    })?;
    let hint = "conditions there have comparisons, &&, || and !, and can add a duration to a time";
    Some((format!("the operator {}", written(text, token)), token.start..token.end, hint))
}

fn has_only(text: &str, tokens: &[Token]) -> Option<Violation> {
    calls(text, tokens, "hasOnly").find_map(|(name, arguments)| {
        let is_item =
            |token: &&Token| !matches!(token.kind, Kind::TokComma | Kind::TokLeftBracket | Kind::TokRightBracket);
        let mut items = arguments.iter().filter(is_item);
        let what = match items.clone().count() {
            _ if items.any(|token| token.kind == Kind::TokIdent) => {
                "hasOnly with items that are not constants".to_owned()
            }
            count if count > MAX_HAS_ONLY_ITEMS => format!("hasOnly with {count} items"),
            _ => return None,
        };
        Some((what, name.start..name.end, "give it a list of at most 10 constants"))
    })
}

fn grants_default(text: &str, tokens: &[Token]) -> Option<Violation> {
    calls(text, tokens, "getAttribute").find_map(|(_, arguments)| {
        let [name, _, default @ ..] = arguments else { return None };
        let is_empty_list = default.iter().map(|token| token.kind).eq([Kind::TokLeftBracket, Kind::TokRightBracket]);
        let bytes = default.first()?.start..default.last()?.end;
        (written(text, name).contains("iam.googleapis.com/modifiedGrantsByRole") && !is_empty_list)
            .then(|| ("this default for modifiedGrantsByRole".to_owned(), bytes, "write []"))
    })
}

/// Checks a statement of an access level. Access Context Manager has a CEL of its own, with macros but without IAM's
/// functions.
fn in_level(text: &str, tokens: &[Token]) -> Option<Violation> {
    let by_name = syntax::names(text).into_iter().find_map(|(name, bytes)| {
        let is_other_claim =
            name.starts_with("request.auth.claims") && !name.starts_with("request.auth.claims.crd_str");
        let hint = match name.rsplit('.').next() {
            _ if is_other_claim => "the only claims there are request.auth.claims.crd_str.*",
            Some("extract" | "hasOnly" | "date") if text[bytes.end..].trim_start().starts_with('(') => {
                "only role bindings have that function there"
            }
            _ => return None,
        };
        Some((format!("{name} in an access level"), bytes, hint))
    });
    by_name.or_else(|| {
        let mut ranges = calls(text, tokens, "inIpRange").filter_map(|(_, arguments)| arguments.last());
        let range = ranges.find(|last| last.kind == Kind::TokString)?;
        Some(("inIpRange with one range".to_owned(), range.start..range.end, "put it in a list"))
    })
}

/// Each call of a function: its name, and the tokens between its brackets.
fn calls<'a>(text: &'a str, tokens: &'a [Token], function: &'a str) -> impl Iterator<Item = (&'a Token, &'a [Token])> {
    let named = tokens.iter().enumerate().filter(move |(_, token)| written(text, token) == function);
    named.filter_map(|(index, name)| {
        let [open, rest @ ..] = &tokens[index + 1..] else { return None };
        let mut depth = 1;
        let close = rest.iter().position(|token| {
            depth += i32::from(token.kind == Kind::TokLeftParen) - i32::from(token.kind == Kind::TokRightParen);
            depth == 0
        })?;
        (open.kind == Kind::TokLeftParen).then(|| (name, &rest[..close]))
    })
}

fn written<'a>(text: &'a str, token: &Token) -> &'a str {
    text.get(token.start..token.end).unwrap_or_default()
}

fn lists(words: &str, wanted: &str) -> bool {
    words.split_whitespace().any(|word| word == wanted)
}
