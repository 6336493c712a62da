//! Conditions in their documents: mistakes with file positions, and the names that they depend on.

use super::Compiler;
use crate::condition::{Attribute, Condition, Input, Keys, Place, Statement, Test};
use crate::engine::model::Reads;
use crate::policy::{Expr, did_you_mean};

/// What a condition does when a name in it is not declared, and so never matches.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Grant,
    /// It would silently miss, so that is an error.
    Restrict,
}

enum Name<'a> {
    Tag(&'a str),
    Level(&'a str),
}

impl Compiler<'_> {
    pub(super) fn condition(&mut self, written: &Expr, place: Place<'_>, purpose: Purpose) -> Option<Condition> {
        let expression = &written.expression;
        let known = self.compiled.get(expression.text.as_str()).filter(|_| place == Place::RoleBinding).cloned();
        match known.map_or_else(|| Condition::compile(&expression.text, place), Ok) {
            Ok(condition) => {
                if place == Place::RoleBinding {
                    self.compiled.entry(condition.shared_text()).or_insert_with(|| condition.clone());
                }
                self.check_names(&condition, written, purpose);
                Some(condition)
            }
            Err(mistakes) => {
                for mistake in mistakes {
                    self.diagnostics.error(self.sources.within(expression, mistake.span), mistake.message).hint =
                        mistake.hint;
                }
                None
            }
        }
    }

    fn check_names(&mut self, condition: &Condition, written: &Expr, purpose: Purpose) {
        let mut undeclared = Vec::new();
        condition.visit(&mut |statement, is_negated| {
            // Inside an interpreted statement a test may count either way.
            let may_be_negated = is_negated || matches!(statement.test, Test::Interpreted(_));
            let missing = names(statement).into_iter().filter(|name| match name {
                Name::Tag(tag) => !self.declared_tags.contains(*tag),
                Name::Level(level) => !self.declared_levels.contains(level),
            });
            undeclared.extend(missing.map(|name| (name, may_be_negated)));
        });
        for (name, may_be_negated) in undeclared {
            let (Name::Tag(text) | Name::Level(text)) = name;
            let at = condition.text().find(text).map_or(0..condition.text().len(), |at| at..at + text.len());
            let span = self.sources.within(&written.expression, at);
            let (code, message, is_error) = match name {
                Name::Tag(_) => ("undeclared-tag", format!("no resource has the tag {text}"), false),
                Name::Level(_) if may_be_negated && purpose == Purpose::Grant => (
                    "undeclared-level",
                    format!("the access level {text} is not declared, so negating its test would always grant"),
                    true,
                ),
                Name::Level(_) => ("undeclared-level", format!("the access level {text} is not declared"), false),
            };
            let diagnostic = if is_error || purpose == Purpose::Restrict {
                self.diagnostics.error(span, message)
            } else {
                self.diagnostics.warning(code, span, message)
            };
            if diagnostic.is_kept() {
                diagnostic.hint(match name {
                    Name::Tag(_) => did_you_mean(text, &self.declared_tags)
                        .unwrap_or("list it under `tagKeys:` if none has it yet".to_owned()),
                    Name::Level(_) => {
                        did_you_mean(text, &self.declared_levels).unwrap_or("add it under `accessLevels:`".to_owned())
                    }
                });
            }
        }
    }
}

/// The levels that a condition tests.
pub(super) fn levels_tested(condition: &Condition) -> Vec<&str> {
    let mut levels = Vec::new();
    condition.visit(&mut |statement, _| {
        levels.extend(
            names(statement)
                .into_iter()
                .filter_map(|name| if let Name::Level(level) = name { Some(level) } else { None }),
        );
    });
    levels
}

fn names(statement: &Statement) -> Vec<Name<'_>> {
    fn of_test(test: &Test) -> Vec<Name<'_>> {
        match test {
            Test::Level(level) => vec![Name::Level(level)],
            Test::Tag(tag) => [Some(&tag.key), tag.value.as_ref().filter(|_| tag.by_id)]
                .into_iter()
                .flatten()
                .map(|name| Name::Tag(name))
                .collect(),
            Test::Interpreted(program) => (program.inputs().iter())
                .flat_map(|input| match input {
                    Input::Test(test) => of_test(test),
                    Input::Level(level) => vec![Name::Level(level)],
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
        condition.visit(&mut |statement, _| note_test(&statement.test, &mut reads));
    }
    reads
}

fn note_test(test: &Test, reads: &mut Reads) {
    match test {
        Test::Header(header) => reads.headers.add(&Keys::one(&header.0)),
        Test::Present(attribute) | Test::Text(attribute, _) => note_attribute(*attribute, &Keys::default(), reads),
        Test::Interpreted(program) => {
            for input in program.inputs() {
                match input {
                    Input::Attribute(attribute, keys) => note_attribute(*attribute, keys, reads),
                    Input::Test(test) => note_test(test, reads),
                    Input::Level(_) | Input::Api => {}
                }
            }
        }
        _ => {}
    }
}

fn note_attribute(attribute: Attribute, keys: &Keys, reads: &mut Reads) {
    match attribute {
        Attribute::Headers => reads.headers.add(keys),
        Attribute::Claims => reads.claims.add(keys),
        Attribute::ClientId => ["azp", "client_id"].into_iter().for_each(|claim| reads.claims.add(&Keys::one(claim))),
        Attribute::AuthPrincipal => reads.claims.add(&Keys::one("sub")),
        _ => {}
    }
}
