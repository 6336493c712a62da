//! What a test of the path makes of percent-escapes, beyond what CEL does.
//!
//! A test that counts against the caller matches every spelling of what it names. One that counts for the caller
//! matches only the spelling that it has.

mod literal;
#[cfg(test)]
mod tests;
mod variants;

use cel::common::ast::IdedExpr;

use super::{Attribute, Facts, Input, Scope, Test, TextOp, Truth};
use crate::request::{PathReadings, escapes};
pub(crate) use literal::Literal;
use variants::Variants;

/// The other percent-encodings that a test of the path must take into account.
#[derive(Debug)]
pub(crate) enum Spellings {
    /// The literals of an anchored test that counts against the caller.
    Every(Vec<Literal>),
    /// Each literal with an escaped slash, and its normal form, of an anchored test that counts for the caller.
    /// The normal reading of a path that was sent with the first has the second.
    Slashed(Vec<[TextOp; 2]>),
    /// Any other test: one that is interpreted, or that looks inside the path.
    Variants(Box<Variants>),
}

impl Spellings {
    /// The spellings of a test, or `None` if it needs none. `restricts`: true counts against the caller.
    pub(super) fn of(test: &Test, tree: &IdedExpr, scope: Scope<'_>, budget: i64, restricts: bool) -> Option<Self> {
        match test {
            Test::Text(Attribute::Path, op) if op.is_anchored() && restricts => {
                let escapable = op.literals().iter().filter(|text| !text.chars().all(escapes::is_plain));
                let literals: Vec<_> = escapable.map(|text| Literal::new(op, text)).collect();
                (!literals.is_empty()).then_some(Self::Every(literals))
            }
            Test::Text(Attribute::Path, op) if op.is_anchored() => {
                let slashed = op.literals().iter().filter(|text| escapes::has_escaped_slash(text));
                let pairs = slashed.filter_map(|text| Some([op.with(text), op.with(&normal_form(op, text)?)]));
                let pairs: Vec<_> = pairs.collect();
                (!pairs.is_empty()).then_some(Self::Slashed(pairs))
            }
            _ if reads_path(test) => Variants::of(tree, scope, budget, restricts).map(Box::new).map(Self::Variants),
            _ => None,
        }
    }

    #[inline(never)]
    pub(super) fn evaluate(&self, test: &Test, facts: &Facts<'_>) -> Truth {
        let Some((reading, web)) = facts.path.zip(facts.access.web.as_ref()) else { return test.evaluate(facts) };
        let matches_otherwise = match self {
            Self::Every(literals) => literals.iter().any(|literal| {
                literal.matches(reading) || (literal.has_parameter() && literal.matches(web.path.raw()))
            }),
            Self::Slashed(pairs) => {
                pairs.iter().any(|[original, normal]| original.matches(web.path.as_sent()) && normal.matches(reading))
            }
            Self::Variants(spellings) => return spellings.evaluate(test, facts, reading, &web.path),
        };
        if matches_otherwise { Truth::True } else { test.evaluate(facts) }
    }
}

pub(crate) fn reads_path(test: &Test) -> bool {
    let is_path = |input: &Input| matches!(input, Input::Attribute(Attribute::Path, _));
    match test {
        Test::Text(attribute, _) => *attribute == Attribute::Path,
        Test::Interpreted(program) => program.inputs().iter().any(is_path),
        _ => false,
    }
}

/// What the normal reading has where the path as sent has this literal of `op`.
pub(crate) fn normal_form(op: &TextOp, text: &str) -> Option<String> {
    let (before, after) = match op {
        TextOp::OneOf(_) => ("", ""),
        TextOp::Prefix(_) => ("", "x"),
        TextOp::Suffix(_) => ("/x", ""),
        TextOp::Contains(_) | TextOp::Extract(_) => ("/x", "x"),
    };
    let whole = [before, text, after].concat();
    let path = PathReadings::of("GET", &whole).ok().filter(|path| path.as_sent() == whole)?;
    let normal = path.second().unwrap_or(&whole);
    Some(normal.strip_prefix(before)?.strip_suffix(after)?.to_owned())
}

/// The characters of a literal, each with whether it matches in any encoding. An escaped dot or slash that touches no
/// name does not: `contains('%2F')` looks for the escape, and not for every slash.
fn classify_characters(text: &str) -> Vec<(escapes::Character<'_>, bool)> {
    let characters: Vec<_> = escapes::characters(text).collect();
    let is_separator = |character: &escapes::Character<'_>| {
        character.is_escape() && (character.is_slash() || character.value == Some('.'))
    };
    let is_name = |run: Option<&escapes::Character<'_>>| {
        run.and_then(|character| character.value).is_some_and(char::is_alphanumeric)
    };
    let mut classified = Vec::with_capacity(characters.len());
    for run in characters.chunk_by(|one, next| is_separator(one) && is_separator(next)) {
        let before = classified.len().checked_sub(1).and_then(|index| characters.get(index));
        let touches_name = is_name(before) || is_name(characters.get(classified.len() + run.len()));
        classified
            .extend(run.iter().map(|character| {
                (*character, character.value.is_some() && (touches_name || !is_separator(character)))
            }));
    }
    classified
}
