//! Finds a `//` comment that swallows the next line because YAML joined the two.

use super::Finding;
use super::usage::{Clause, ConditionUse};
use crate::policy::Sources;

pub(super) fn swallowed_lines(usage: &ConditionUse<'_>, clauses: &[Clause<'_>], sources: &Sources) -> Option<Finding> {
    let text = usage.condition.text();
    let starts = std::iter::once(0).chain(clauses.iter().map(|clause| clause.bytes.end));
    let ends = clauses.iter().map(|clause| clause.bytes.start).chain([text.len()]);
    // Between statements there are no strings, so `//` can only start a comment.
    let between = starts.zip(ends).filter_map(|(start, end)| Some((start, text.get(start..end)?)));
    let lines = between.flat_map(|(start, gap)| {
        gap.split_inclusive('\n').scan(start, |at, line| Some((std::mem::replace(at, *at + line.len()), line)))
    });
    let mut comments = lines.filter_map(|(start, line)| Some(start + line.find("//")?..start + line.trim_end().len()));
    let comment = comments.find(|comment| {
        let written = sources.text(sources.within(&usage.written.expression, comment.clone()));
        let lines: Vec<_> = written.lines().map(|line| line.trim_matches([' ', '\t', '\\'])).collect();
        lines.iter().skip(1).any(|line| !line.starts_with("//") && (line.contains("&&") || line.contains("||")))
    })?;
    let message = "YAML joins these lines, so this comment swallows the tests below it";
    Some(Finding::new("folded-comment", &comment, message, "write `expression: |`, which keeps line breaks"))
}
