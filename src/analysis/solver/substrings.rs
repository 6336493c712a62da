//! The part of the string theory that looks between the ends: `contains` and `extract`.
//!
//! It is incomplete. It rules out the plain contradictions and tries the plain strings, and the rest is unknown.

use super::NoValue;
use super::text::{self, ANY, Constraint, Language};
use crate::condition::{Extraction, TextOp, extract};

/// What goes between the required parts, besides a language's fillers.
const SEPARATORS: [&str; 5] = ["", "/", "-", "z", "0"];
/// How many orders of the required parts are tried.
const MAX_ORDERS: usize = 4;

/// Returns strings to try that have this prefix and suffix, or `Unsat` if no string can satisfy the constraints.
pub(super) fn candidates(
    language: Language,
    constraints: &[Constraint<'_>],
    (start, end): (&str, &str),
    work: &mut u64,
) -> Result<Vec<String>, NoValue> {
    let mut parts = Vec::new();
    // Of each list, the string has at least one.
    let mut required = vec![vec![start.to_owned()], vec![end.to_owned()]];
    let mut templates: Vec<(&Extraction, Vec<Constraint<'_>>)> = Vec::new();
    for &(op, wanted) in constraints {
        match op {
            TextOp::Contains(part) if wanted => {
                parts.push(part.to_string());
                required.push(vec![part.to_string()]);
            }
            TextOp::Extract(extraction) => {
                let negated = extraction.negated == wanted;
                required.push(Extraction { negated, ..(**extraction).clone() }.required_substrings());
                let is_same =
                    |other: &Extraction| other.prefix == extraction.prefix && other.suffix == extraction.suffix;
                match templates.iter_mut().find(|(other, _)| is_same(other)) {
                    Some((_, inner)) => inner.push((&extraction.op, !negated)),
                    None => templates.push((extraction, vec![(&extraction.op, !negated)])),
                }
            }
            _ => {}
        }
    }
    *work += (constraints.len() * required.len()) as u64;
    let is_forced = |op: &TextOp| required.iter().any(|texts| texts.iter().all(|text| op.matches(text)));
    if constraints.iter().any(|(op, wanted)| !wanted && matches!(op, TextOp::Contains(_)) && is_forced(op)) {
        return Err(NoValue::Unsat);
    }
    // One that runs to the end of the string comes last.
    templates.sort_by_key(|(extraction, _)| extraction.suffix.is_empty());
    for (extraction, inner) in templates {
        parts.extend(filled_template(extraction, &inner, start, work)?);
    }
    let mut found = Vec::new();
    for _ in 0..parts.len().clamp(1, MAX_ORDERS) {
        for between in std::iter::once(None).chain(language.fillers.iter().chain(&SEPARATORS).map(Some)) {
            let join = |before: String, after: &str| match between {
                Some(between) if !before.is_empty() && !after.is_empty() => [&before, *between, after].concat(),
                _ => overlapped(before, after),
            };
            let inner = parts.iter().fold(start.to_owned(), |text, part| join(text, part));
            let (whole, pad) = (join(inner.clone(), end), between.copied().unwrap_or("x"));
            let padded = [format!("{inner}{pad}{end}"), format!("{pad}{whole}"), format!("{pad}{whole}{pad}")];
            found.extend(std::iter::once(whole).chain(padded));
        }
        parts.extend(parts.first().cloned());
        parts.drain(..parts.len().min(1));
    }
    Ok(found)
}

/// The template around a value that satisfies `inner`. `None` if the string can do without it.
fn filled_template(
    Extraction { prefix, suffix, .. }: &Extraction,
    inner: &[Constraint<'_>],
    start: &str,
    work: &mut u64,
) -> Result<Option<String>, NoValue> {
    let accepts = |value: &str| inner.iter().all(|(op, wanted)| op.matches(value) == *wanted);
    let begun = start.split_once(prefix.as_str()).map(|(_, rest)| rest);
    if begun.is_some_and(|rest| !suffix.is_empty() && rest.contains(suffix.as_str())) {
        return if accepts(extract(start, prefix, suffix)) { Ok(None) } else { Err(NoValue::Unsat) };
    }
    if accepts("") && (begun.is_none() || !suffix.is_empty()) {
        return Ok(None);
    }
    let value = text::find_value(ANY, inner, work)?;
    let continues = TextOp::Prefix(begun.unwrap_or_default().into());
    let value = match text::find_value(ANY, &[inner, &[(&continues, true)]].concat(), work) {
        // Without a suffix, the value is all that follows the prefix.
        Err(NoValue::Unsat) if suffix.is_empty() => return Err(NoValue::Unsat),
        continued => continued.unwrap_or(value),
    };
    Ok(Some(format!("{prefix}{value}{suffix}")))
}

/// Appends `after`, without repeating what `before` already ends with.
fn overlapped(before: String, after: &str) -> String {
    let splits = (0..=after.len().min(before.len())).rev().filter_map(|length| after.split_at_checked(length));
    let rest = splits.into_iter().find(|(shared, _)| before.ends_with(shared)).map_or(after, |(_, rest)| rest);
    before + rest
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Rng;

    fn word(rng: &mut Rng, longest: usize) -> String {
        rng.several(0..=longest, |rng| rng.pick(&["a", "b", "/", "é"])).concat()
    }

    fn op(rng: &mut Rng, depth: usize) -> TextOp {
        match rng.below(if depth == 0 { 4 } else { 7 }) {
            0 => TextOp::one_of([word(rng, 2).as_str()]),
            1 => TextOp::Prefix(word(rng, 3).into()),
            2 => TextOp::Suffix(word(rng, 2).into()),
            3 | 4 => TextOp::Contains(word(rng, 2).into()),
            _ => {
                let (prefix, suffix) = (word(rng, 1).into(), word(rng, 1).into());
                TextOp::Extract(Box::new(Extraction { prefix, suffix, op: op(rng, depth - 1), negated: rng.one_in(2) }))
            }
        }
    }

    /// A wrong `Unsat` would be a false proof.
    #[test]
    fn constraints_that_a_real_string_meets_are_never_unsat() {
        let (rng, mut found) = (&mut Rng(1), 0);
        for _ in 0..20_000 {
            let (text, ops) = (word(rng, 6), rng.several(1..=4, |rng| op(rng, 2)));
            let constraints = Vec::from_iter(ops.iter().map(|op| (op, op.matches(&text))));
            match text::find_value(ANY, &constraints, &mut 0) {
                Ok(value) => {
                    assert!(constraints.iter().all(|(op, wanted)| op.matches(&value) == *wanted), "{constraints:?}");
                    found += 1;
                }
                Err(failure) => assert_eq!(failure, NoValue::Unknown, "{text:?} meets {constraints:?}"),
            }
        }
        assert!(found > 19_500, "only {found} were found");
    }
}
