//! Finds who gains or loses access from one policy to another.
//!
//! Both policies become formulas over one request ([`super::encoding`]). Each edit becomes a question for the solver
//! (`questions`), and each model is confirmed by the engine before it is listed (`examples`).

mod attribution;
mod authentication;
mod counterparts;
mod entitlements;
mod examples;
mod gap;
mod lemmas;
mod listings;
mod questions;
mod replay;
mod report;
mod statements;
#[cfg(test)]
mod tests;

use serde::Serialize;

pub(crate) use replay::Replay;

use super::encoding::{Side, on_solver_stack};
use crate::engine::{Decision, Snapshot};
use crate::policy::Span;
use crate::request::{Millis, RequestFields};
use gap::{Gap, GapKind};

const MAX_TEXT_CHARS: usize = 160;

/// The result of comparing two policies.
#[derive(Debug, Default)]
pub(crate) struct Comparison {
    pub changes: Vec<Change>,
    /// Why changes may be missing. With none, every edit has an example or is proved harmless.
    gaps: Vec<Gap>,
    /// How many requests were replayed, if this is a replay.
    pub replayed: Option<usize>,
}

/// A request that exactly one of the policies allows.
#[derive(Debug, Serialize)]
pub(crate) struct Change {
    #[serde(rename = "change")]
    pub direction: Direction,
    pub request: RequestFields,
    old: Outcome,
    new: Outcome,
    lines: Vec<Line>,
    /// This edit changes only requests in the past.
    #[serde(rename = "past", skip_serializing_if = "std::ops::Not::not")]
    is_past: bool,
    #[serde(rename = "inputLine", skip_serializing_if = "Option::is_none")]
    input_line: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Direction {
    Gains,
    Loses,
}

/// What the engine decided under one policy.
#[derive(Debug, PartialEq, Eq, Hash, Serialize)]
struct Outcome {
    allowed: bool,
    reason: &'static str,
    resource: Option<String>,
    /// `FILE:LINE`.
    rule: Option<String>,
}

/// A source line of one of the policies.
#[derive(Debug, PartialEq, Serialize)]
struct Line {
    policy: Side,
    file: String,
    line: usize,
    text: String,
}

/// Compares two policies, with at most `effort` steps for each question. `progress` gets (done, total).
pub(crate) fn compare(
    old: &Snapshot,
    new: &Snapshot,
    now: Millis,
    effort: u64,
    progress: &mut (dyn FnMut(usize, usize) + Send),
) -> std::io::Result<Comparison> {
    let mut comparison = on_solver_stack(&[old, new], || examples::find([old, new], now, effort, progress))?;
    comparison.changes.sort_by_key(|change| change.direction == Direction::Loses);
    comparison.gaps.extend(authentication::identity([old, new]));
    Ok(comparison)
}

impl Comparison {
    pub(crate) fn is_complete(&self) -> bool {
        self.gaps.is_empty()
    }
}

impl Change {
    /// Decides the request under both policies, and returns a change if they disagree.
    fn of(snapshots: [&Snapshot; 2], request: &RequestFields, now: Millis) -> Result<Option<Self>, String> {
        let Ok(access) = request.to_access(now)? else { return Ok(None) };
        let [old, new] = snapshots.map(|snapshot| snapshot.decide(&access));
        Ok((old.allowed() != new.allowed()).then(|| Self {
            direction: if new.allowed() { Direction::Gains } else { Direction::Loses },
            request: request.clone(),
            old: Outcome::of(snapshots[0], old),
            new: Outcome::of(snapshots[1], new),
            lines: Vec::new(),
            is_past: false,
            input_line: None,
        }))
    }
}

impl Direction {
    fn allowed_by(side: Side) -> Self {
        if side == Side::New { Self::Gains } else { Self::Loses }
    }

    fn allowing(self) -> Side {
        if self == Self::Gains { Side::New } else { Side::Old }
    }
}

impl Outcome {
    fn of(snapshot: &Snapshot, decision: Decision<'_>) -> Self {
        let place = decision.rule.map(|rule| snapshot.sources().file_and_line(rule.kind.span()));
        Self {
            allowed: decision.allowed(),
            reason: decision.reason.as_str(),
            resource: decision.resource.map(|resource| resource.name.clone()).filter(|name| !name.is_empty()),
            rule: place.map(|(file, line)| format!("{file}:{line}")),
        }
    }
}

impl Line {
    fn at(snapshot: &Snapshot, policy: Side, span: Span) -> Self {
        let Some(source) = snapshot.sources().get(span.file) else {
            return Self { policy, file: String::new(), line: 0, text: String::new() };
        };
        let line = source.line_at(span.bytes().start);
        // A line of minified JSON is too long to point at anything, and a brace alone says nothing.
        let whole = source.line(line).trim();
        let text = if (3..=MAX_TEXT_CHARS).contains(&whole.len()) { whole } else { snapshot.sources().text(span) };
        Self { policy, file: source.name.clone(), line, text: shortened(text) }
    }
}

/// Puts a text on one line and truncates it.
fn shortened(text: &str) -> String {
    let mut characters = text.split_whitespace().flat_map(|word| [" ", word]).skip(1).flat_map(str::chars);
    let start: String = characters.by_ref().take(MAX_TEXT_CHARS).collect();
    if characters.next().is_some() { start + "…" } else { start }
}
