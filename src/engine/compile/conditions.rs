//! Conditions in their documents: errors with file positions, and the names that they depend on.

use std::collections::BTreeSet;

use super::Compiler;
use crate::condition::{Attribute, Condition, Input, JsonRoot, Keys, Scope, Statement, Test};
use crate::engine::model::Reads;
use crate::policy::{Expr, Span, did_you_mean};

/// Whether a condition grants or restricts, which determines how an undeclared name in it is reported.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Grant,
    /// An undeclared name would silently miss, so it is an error.
    Restrict,
}

/// The limit on undeclared names reported for one condition. Locating each costs a pass over the expression.
const MAX_REPORTED_NAMES: usize = 10;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Level,
    TagKey,
    TagKeyId,
    TagValue,
    TagValueId,
}

type Name<'a> = (Kind, &'a str);

impl Compiler<'_> {
    pub(super) fn condition(&mut self, parsed: &Expr, scope: Scope<'_>, purpose: Purpose) -> Option<Condition> {
        let expression = &parsed.expression;
        let known = self.compiled.get(expression.text.as_str()).filter(|_| scope == Scope::RoleBinding).cloned();
        match known
            .map_or_else(|| Condition::compile_with_warnings(&expression.text, scope), |known| Ok((known, Vec::new())))
        {
            Ok((condition, warnings)) => {
                if scope == Scope::RoleBinding && warnings.is_empty() {
                    self.compiled.entry(condition.shared_text()).or_insert_with(|| condition.clone());
                }
                for warning in warnings {
                    let span = self.sources.within(expression, warning.span);
                    self.diagnostics.warning("cannot-be-evaluated", span, warning.message).hint = warning.hint;
                }
                self.check_names(&condition, parsed, purpose);
                Some(if purpose == Purpose::Restrict { condition.restricting(scope) } else { condition })
            }
            Err(errors) => {
                for error in errors {
                    self.diagnostics.error(self.sources.within(expression, error.span), error.message).hint =
                        error.hint;
                }
                None
            }
        }
    }

    fn check_names(&mut self, condition: &Condition, parsed: &Expr, purpose: Purpose) {
        let mut missing = BTreeSet::new();
        condition.visit(&mut |statement, is_negated| {
            for name @ (kind, _) in names(statement).into_iter().filter(|name| !self.is_declared(*name)) {
                let may_be_negated =
                    is_negated || matches!(&statement.test, Test::Interpreted(program) if program.may_negate());
                missing.insert((purpose == Purpose::Grant && !(kind == Kind::Level && may_be_negated), name));
            }
        });
        // Errors sort first.
        for (is_warning, (kind, text)) in missing.into_iter().take(MAX_REPORTED_NAMES) {
            let span = self.span_of(text, parsed);
            let message = match kind {
                Kind::Level if !is_warning && purpose == Purpose::Grant => {
                    format!("the access level {text} is not declared, so negating its test would always grant")
                }
                Kind::Level => format!("the access level {text} is not declared"),
                Kind::TagKey => format!("no resource has the tag key {text}"),
                Kind::TagKeyId => format!("no resource has the tag key id {text}"),
                Kind::TagValue => format!("no resource has the tag value {text}"),
                Kind::TagValueId => format!("no resource has the tag value id {text}"),
            };
            let code = if kind == Kind::Level { "undeclared-level" } else { "undeclared-tag" };
            let diagnostic = if is_warning {
                self.diagnostics.warning(code, span, message)
            } else {
                self.diagnostics.error(span, message)
            };
            if diagnostic.is_kept() {
                diagnostic.hint(match kind {
                    Kind::Level => {
                        did_you_mean(text, &self.declared_levels).unwrap_or("add it under `accessLevels:`".to_owned())
                    }
                    _ if tag_kind(text) != kind => {
                        "write matchTag('PARENT/KEY', 'VALUE'), or matchTagId('tagKeys/N', 'tagValues/N')".to_owned()
                    }
                    _ => did_you_mean(text, &self.declared_tags)
                        .unwrap_or("list it under `tagKeys:` if none has it yet".to_owned()),
                });
            }
        }
    }

    /// Where some text first stands in a condition; the whole expression if it is spelt with escapes.
    pub(super) fn span_of(&self, text: &str, parsed: &Expr) -> Span {
        let expression = &parsed.expression;
        let bytes = expression.text.find(text).map_or(0..expression.text.len(), |at| at..at + text.len());
        self.sources.within(expression, bytes)
    }

    fn is_declared(&self, (kind, text): Name<'_>) -> bool {
        match kind {
            Kind::Level => self.declared_levels.contains(text),
            // No resource need have the value yet, but one with a `/` is an id or a full name.
            Kind::TagValue => {
                !text.contains('/') || (self.declared_tags.contains(text) && tag_kind(text) == Kind::TagKey)
            }
            _ => self.declared_tags.contains(text) && tag_kind(text) == kind,
        }
    }
}

fn tag_kind(text: &str) -> Kind {
    match text.split_once('/') {
        Some(("tagKeys", _)) => Kind::TagKeyId,
        Some(("tagValues", _)) => Kind::TagValueId,
        _ => Kind::TagKey,
    }
}

/// The levels that a condition tests.
pub(super) fn levels_tested(condition: &Condition) -> Vec<&str> {
    let mut levels = Vec::new();
    condition.visit(&mut |statement, _| {
        levels.extend(names(statement).into_iter().filter(|(kind, _)| *kind == Kind::Level).map(|(_, level)| level));
    });
    levels
}

fn names(statement: &Statement) -> Vec<Name<'_>> {
    fn of_test(test: &Test) -> Vec<Name<'_>> {
        match test {
            Test::Level(level) => vec![(Kind::Level, level)],
            Test::Tag(tag) => {
                let kinds = if tag.by_id { [Kind::TagKeyId, Kind::TagValueId] } else { [Kind::TagKey, Kind::TagValue] };
                kinds.into_iter().zip(std::iter::once(tag.key.as_str()).chain(tag.value.as_deref())).collect()
            }
            Test::Interpreted(program) => (program.inputs().iter())
                .flat_map(|input| match input {
                    Input::Test(test) => of_test(test),
                    Input::Level(level) => vec![(Kind::Level, level.as_str())],
                    // A macro over the whole list names its levels only as strings.
                    Input::Attribute(Attribute::AccessLevels, _) => {
                        let is_level = |text: &&str| text.contains("/accessLevels/") && !text.ends_with('/');
                        program
                            .string_literals()
                            .into_iter()
                            .filter(is_level)
                            .map(|level| (Kind::Level, level))
                            .collect()
                    }
                    Input::Attribute(..) | Input::Api => Vec::new(),
                })
                .collect(),
            _ => Vec::new(),
        }
    }
    of_test(&statement.test)
}

pub(super) fn reads<'a>(conditions: impl Iterator<Item = &'a Condition>) -> Reads {
    let mut reads = Reads::default();
    for condition in conditions {
        condition.visit(&mut |statement, _| add_test_reads(&statement.test, &mut reads));
    }
    reads
}

fn add_test_reads(test: &Test, reads: &mut Reads) {
    match test {
        Test::Header(header) => reads.headers.add(&Keys::one(&header.0)),
        Test::HasHeader(name) => reads.headers.add(&Keys::one(name)),
        Test::Json(test) if test.path.root == JsonRoot::Claims => reads.claims.add(&Keys::one(test.path.name())),
        Test::Present(attribute) | Test::Text(attribute, _) => add_attribute_reads(*attribute, &Keys::default(), reads),
        Test::Interpreted(program) => {
            for input in program.inputs() {
                match input {
                    Input::Attribute(Attribute::Headers, Keys::All) => {
                        reads.every_header = true;
                        program.string_literals().into_iter().for_each(|name| reads.headers.add(&Keys::one(name)));
                    }
                    Input::Attribute(attribute, keys) => add_attribute_reads(*attribute, keys, reads),
                    Input::Test(test) => add_test_reads(test, reads),
                    Input::Level(_) | Input::Api => {}
                }
            }
        }
        _ => {}
    }
}

fn add_attribute_reads(attribute: Attribute, keys: &Keys, reads: &mut Reads) {
    match attribute {
        Attribute::Headers => reads.headers.add(keys),
        Attribute::Claims => reads.claims.add(keys),
        Attribute::ClientId => ["azp", "client_id"].into_iter().for_each(|claim| reads.claims.add(&Keys::one(claim))),
        Attribute::AuthPrincipal => reads.claims.add(&Keys::one("sub")),
        _ => {}
    }
}
