//! A statement on the path, evaluated again with the path and its literals encoded alike.

use cel::common::ast::{EntryExpr, Expr, IdedExpr, LiteralValue, operators as op};

use super::classify_characters;
use crate::condition::lower::lower_statement;
use crate::condition::syntax::{for_each_child, has_node, string_literal};
use crate::condition::{Facts, Scope, Test, Truth};
use crate::request::PathReadings;
use crate::request::escapes::{self, Character};

/// Variants of a path test, so that percent-encoding cannot change its result in the caller's favour.
#[derive(Debug)]
pub(crate) struct Variants {
    /// The value that prevails if any spelling gives it. `None` for a plain grant, which takes the path as it is.
    prevailing: Option<Truth>,
    /// The test with its literals decoded, where that changes one.
    decoded: Option<Test>,
    /// The test with only its escaped slashes decoded, where it counts for the caller.
    unslashed: Option<Test>,
    /// A literal has an escape that cannot be decoded, such as `%3[Aa]`, so the path is escaped to meet it.
    needs_escapes: bool,
    has_parameter: bool,
}

impl Variants {
    pub(super) fn of(tree: &IdedExpr, scope: Scope<'_>, budget: i64, restricts: bool) -> Option<Self> {
        let variant = |wanted: fn(&Character<'_>) -> bool| {
            let mut variant = tree.clone();
            let mut literals = Vec::new();
            for_each_literal(&mut variant, false, &mut |text, is_pattern| {
                *text = decode(text, is_pattern, wanted);
                literals.push(text.clone());
            });
            ((variant != *tree).then(|| lower_statement(&variant, scope, budget).0), literals)
        };
        let prevailing = if restricts { Some(Truth::True) } else { may_restrict(tree).then_some(Truth::False) };
        let unslashed = if restricts { None } else { variant(|character| character.is_slash()).0 };
        let (decoded, literals) = if prevailing.is_some() { variant(|_| true) } else { (None, Vec::new()) };
        let has_escape = |text: &String| {
            text.split('%').skip(1).any(|rest| rest.starts_with(|digit: char| digit.is_ascii_hexdigit()))
        };
        (prevailing.is_some() || unslashed.is_some()).then(|| Self {
            prevailing,
            decoded,
            unslashed,
            needs_escapes: literals.iter().any(has_escape),
            has_parameter: literals.iter().any(|text| text.contains(';')),
        })
    }

    pub(crate) fn prevailing(&self) -> Option<Truth> {
        self.prevailing
    }

    /// Whether only a path with a `%` has a spelling that could prevail.
    pub(crate) fn needs_escaped_path(&self) -> bool {
        self.decoded.is_none() && !self.has_parameter && !self.needs_escapes
    }

    pub(crate) fn grants_escaped_slash(&self) -> bool {
        self.unslashed.is_some()
    }

    pub(super) fn evaluate(&self, original: &Test, facts: &Facts<'_>, reading: &str, path: &PathReadings<'_>) -> Truth {
        let truth = self.on_each_spelling(original, facts, reading, path);
        let sent = path.as_sent();
        let holds_as_sent = |unslashed: &Test| {
            reading != sent
                && escapes::has_escaped_slash(sent)
                && self.on_each_spelling(original, facts, sent, path) == Truth::True
                && self.on_each_spelling(unslashed, facts, reading, path) == Truth::True
        };
        if truth != Truth::True && self.unslashed.as_ref().is_some_and(holds_as_sent) { Truth::True } else { truth }
    }

    fn on_each_spelling(&self, test: &Test, facts: &Facts<'_>, reading: &str, path: &PathReadings<'_>) -> Truth {
        let run = |test: &Test, path: &str| test.evaluate(&facts.with_path(path));
        let mut truth = if facts.path == Some(reading) { test.evaluate(facts) } else { run(test, reading) };
        let Some(prevailing) = self.prevailing else { return truth };
        let mut try_spelling = |test: &Test, path: &str| {
            if truth != prevailing {
                truth = Some(run(test, path)).filter(|other| *other != !prevailing).unwrap_or(truth);
            }
        };
        let decoded = self.decoded.as_ref().unwrap_or(test);
        if self.decoded.is_some() || reading.contains('%') {
            try_spelling(decoded, &escapes::decoded(reading));
        }
        if self.has_parameter && path.raw() != reading {
            try_spelling(decoded, &escapes::decoded(path.raw()));
        }
        if self.needs_escapes {
            for case in [str::to_ascii_uppercase, str::to_ascii_lowercase] {
                let escaped = escaped(reading, case);
                if escaped != reading {
                    try_spelling(test, &escaped);
                }
            }
        }
        truth
    }
}

/// Whether the statement can hold because the path lacks something.
fn may_restrict(tree: &IdedExpr) -> bool {
    const NEGATING_OPERATORS: [&str; 4] = [op::LOGICAL_NOT, op::NOT_EQUALS, op::CONDITIONAL, "size"];
    const ORDERING_OPERATORS: [&str; 4] = [op::LESS, op::LESS_EQUALS, op::GREATER, op::GREATER_EQUALS];
    let mut found = match &tree.expr {
        // The rest of a macro is the parser's.
        Expr::Comprehension(fold) => return may_restrict(&fold.iter_range) || may_restrict(&fold.loop_step),
        Expr::Call(call) => [NEGATING_OPERATORS, ORDERING_OPERATORS].as_flattened().contains(&call.func_name.as_str()),
        Expr::Literal(LiteralValue::Boolean(value)) => !*value.inner(),
        // `extract(…) == ''` and `[^:]` negate. `[^/]` only says "a segment".
        _ => string_literal(tree)
            .is_some_and(|text| text.is_empty() || text.split("[^").skip(1).any(|class| !class.starts_with("/]"))),
    };
    for_each_child(tree, &mut |child| found |= may_restrict(child));
    found
}

fn decode(text: &str, is_pattern: bool, wanted: fn(&Character<'_>) -> bool) -> String {
    let mut decoded = String::with_capacity(text.len());
    for (character, is_decodable) in classify_characters(text) {
        let Some(value) = character.value.filter(|_| character.is_escape() && is_decodable && wanted(&character))
        else {
            decoded.push_str(character.raw);
            continue;
        };
        let value = if character.is_slash() { '/' } else { value };
        if !is_pattern || decoded.rfind("\\Q") > decoded.rfind("\\E") {
            decoded.push(value);
        } else {
            // `\%` is a percent sign too.
            if (decoded.len() - decoded.trim_end_matches('\\').len()) % 2 == 1 {
                decoded.pop();
            }
            if value.is_ascii_punctuation() && !"/;".contains(value) {
                decoded.push_str(&format!("\\x{:02X}", u32::from(value)));
            } else {
                decoded.push(value);
            }
        }
    }
    decoded
}

/// The path with all but the plain characters escaped, and every escape in one case.
fn escaped(path: &str, case: fn(&str) -> String) -> String {
    let spelling = |character: Character<'_>| match character.value {
        _ if character.is_escape() => case(character.raw),
        Some(value) if !escapes::is_plain(value) => case(&escapes::escape(value)),
        _ => character.raw.to_owned(),
    };
    escapes::characters(path).map(spelling).collect()
}

/// Lets `edit` change each string literal, and tells it whether the string is part of a pattern.
fn for_each_literal(tree: &mut IdedExpr, is_pattern: bool, edit: &mut impl FnMut(&mut String, bool)) {
    match &mut tree.expr {
        Expr::Literal(LiteralValue::String(literal)) => {
            let mut text = literal.inner().to_owned();
            edit(&mut text, is_pattern);
            *literal = text.into();
        }
        Expr::Call(call) => {
            let pattern_at = (call.func_name == "matches").then(|| call.args.len().saturating_sub(1));
            call.target.iter_mut().for_each(|target| for_each_literal(target, is_pattern, edit));
            for (index, argument) in call.args.iter_mut().enumerate() {
                for_each_literal(argument, is_pattern || pattern_at == Some(index), edit);
            }
        }
        Expr::Comprehension(fold) => {
            let lists_patterns = matches_on(&fold.loop_step, &fold.iter_var);
            for_each_literal(&mut fold.iter_range, is_pattern || lists_patterns, edit);
            for_each_literal(&mut fold.loop_step, is_pattern, edit);
        }
        Expr::Select(select) => for_each_literal(&mut select.operand, is_pattern, edit),
        Expr::List(list) => list.elements.iter_mut().for_each(|item| for_each_literal(item, is_pattern, edit)),
        Expr::Map(map) => {
            for entry in &mut map.entries {
                if let EntryExpr::MapEntry(entry) = &mut entry.expr {
                    for_each_literal(&mut entry.key, is_pattern, edit);
                    for_each_literal(&mut entry.value, is_pattern, edit);
                }
            }
        }
        _ => {}
    }
}

/// Whether the variable is part of a pattern.
fn matches_on(tree: &IdedExpr, variable: &str) -> bool {
    let is_variable = |node: &IdedExpr| matches!(&node.expr, Expr::Ident(name) if name == variable);
    has_node(tree, &|node| match &node.expr {
        Expr::Call(call) if call.func_name == "matches" => {
            call.args.last().is_some_and(|last| has_node(last, &is_variable))
        }
        _ => false,
    })
}
