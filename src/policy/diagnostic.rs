//! Errors and warnings for a policy's author.

use std::collections::BTreeSet;
use std::fmt::{self, Write};

use foldhash::{HashMap, HashSet};
use serde_json::{Value, json};

use super::{Sources, Span};

/// The limit on errors, and on each kind of warning. More would help nobody.
const MAX_KEPT_DIAGNOSTICS: usize = 1000;
const MAX_DISPLAYED_ERRORS: usize = 50;
/// Characters of a long line that are shown on each side of the error.
const MAX_CONTEXT_CHARS: usize = 100;
const MAX_MESSAGE_BYTES: usize = 600;

#[derive(Clone, Debug, Default)]
pub(crate) struct Diagnostic {
    /// The name by which a warning is silenced. An error has none.
    pub code: Option<&'static str>,
    pub span: Span,
    pub message: String,
    pub hint: Option<String>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Diagnostics {
    errors: Vec<Diagnostic>,
    warnings: Vec<Diagnostic>,
    /// What was already reported, since aliases and shared files bring one place up several times.
    seen: HashSet<(Span, Option<&'static str>, String)>,
    /// For each code, spans that do not overlap.
    silenced: HashMap<String, BTreeSet<Span>>,
    counts: HashMap<Option<&'static str>, usize>,
    dropped: Diagnostic,
}

/// Diagnostics in source order, with the text that they point into.
#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    pub sources: Sources,
    pub diagnostics: Vec<Diagnostic>,
}

impl Diagnostics {
    pub(crate) fn error(&mut self, span: Span, message: impl Into<String>) -> &mut Diagnostic {
        self.add(None, span, message.into())
    }

    pub(crate) fn warning(&mut self, code: &'static str, span: Span, message: impl Into<String>) -> &mut Diagnostic {
        if self.is_silenced(code, span) {
            return &mut self.dropped;
        }
        self.add(Some(code), span, message.into())
    }

    /// Drops later warnings of this code that start within the span.
    pub(crate) fn silence(&mut self, within: Span, code: &str) {
        if !self.is_silenced(code, within) {
            let spans = self.silenced.entry(code.to_owned()).or_default();
            spans.extract_if(within..Span { start: within.end, ..within }, |_| true).for_each(drop);
            spans.insert(within);
        }
    }

    fn is_silenced(&self, code: &str, span: Span) -> bool {
        let nearest = |spans: &BTreeSet<Span>| spans.range(..=Span { end: u32::MAX, ..span }).next_back().copied();
        self.silenced.get(code).and_then(nearest).is_some_and(|within| within.contains(span))
    }

    pub(crate) fn has_errors(&self) -> bool {
        !self.errors.is_empty()
    }

    /// Whether a further error would be dropped, so that the search for its hint can be spared.
    pub(crate) fn is_full(&self) -> bool {
        self.errors.len() >= MAX_KEPT_DIAGNOSTICS
    }

    pub(crate) fn warnings(&self) -> &[Diagnostic] {
        &self.warnings
    }

    pub(crate) fn into_report(self, sources: Sources) -> Report {
        let mut diagnostics = [self.errors, self.warnings].concat();
        diagnostics.sort_by_key(|diagnostic| diagnostic.span);
        Report { sources, diagnostics }
    }

    fn add(&mut self, code: Option<&'static str>, span: Span, mut message: String) -> &mut Diagnostic {
        if message.len() > MAX_MESSAGE_BYTES {
            message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
            message.push('…');
        }
        let kept = if code.is_some() { &mut self.warnings } else { &mut self.errors };
        let count = self.counts.entry(code).or_default();
        if *count >= MAX_KEPT_DIAGNOSTICS || !self.seen.insert((span, code, message.clone())) {
            return &mut self.dropped;
        }
        *count += 1;
        kept.push_mut(Diagnostic { code, span, message, hint: None })
    }
}

impl Diagnostic {
    pub(crate) fn hint(&mut self, hint: impl Into<String>) {
        self.hint = Some(hint.into());
    }

    /// False for one that was silenced, repeated or past the limit, so that the search for a hint can be spared.
    pub(crate) fn is_kept(&self) -> bool {
        !self.message.is_empty()
    }

    pub(crate) fn is_error(&self) -> bool {
        self.code.is_none()
    }

    pub(crate) fn severity(&self) -> &'static str {
        if self.is_error() { "error" } else { "warning" }
    }

    /// Formats `FILE:LINE:COLUMN: error: …`, the source line, a caret under the error, and the hint.
    pub(crate) fn render(&self, sources: &Sources, in_colour: bool) -> String {
        let paint =
            |colour: &str, text: &str| if in_colour { format!("\x1b[{colour}m{text}\x1b[0m") } else { text.to_owned() };
        let colour = if self.is_error() { "1;31" } else { "1;33" };
        let location = sources.locate(self.span);
        let label = self.code.map_or("error".to_owned(), |code| format!("warning[{code}]"));
        let mut text =
            format!("{}: {}: {}\n", printable(&location.to_string()), paint(colour, &label), printable(&self.message));
        let source = sources.get(self.span.file).filter(|source| !source.is_secret);
        let (start, line) = source.map_or((0, ""), |it| (it.line_start(location.line), it.line(location.line)));
        if !line.trim().is_empty() {
            let before = &line[..line.floor_char_boundary(self.span.bytes().start.saturating_sub(start))];
            let first = before.char_indices().nth_back(MAX_CONTEXT_CHARS - 1).map_or(0, |(at, _)| at);
            let shown: String = line[first..].chars().take(2 * MAX_CONTEXT_CHARS).collect();
            let width = sources.text(self.span).chars().take_while(|c| *c != '\n').take(MAX_CONTEXT_CHARS).count();
            let number = location.line.to_string();
            let indent = " ".repeat(before[first..].chars().count());
            let carets = paint(colour, &"^".repeat(width.max(1)));
            let _ =
                writeln!(text, "  {number} | {}\n  {} | {indent}{carets}", printable(&shown), " ".repeat(number.len()));
        }
        if let Some(hint) = &self.hint {
            let _ = writeln!(text, "  {} {}", paint("1", "hint:"), printable(hint));
        }
        text
    }

    pub(crate) fn to_json(&self, sources: &Sources) -> Value {
        let location = sources.locate(self.span);
        json!({
            "severity": self.severity(), "code": self.code, "message": self.message, "hint": self.hint,
            "file": location.file, "line": location.line, "column": location.column,
        })
    }
}

/// The errors alone: warnings would bury why the policy did not load.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut errors = self.diagnostics.iter().filter(|diagnostic| diagnostic.is_error());
        let shown: Vec<_> =
            errors.by_ref().take(MAX_DISPLAYED_ERRORS).map(|error| error.render(&self.sources, false)).collect();
        f.write_str(shown.join("\n").trim_end())?;
        match errors.count() {
            0 => Ok(()),
            more => write!(f, "\n\n{more} more errors; `iamgate validate` lists them"),
        }
    }
}

impl std::error::Error for Report {}

/// Makes text safe to print: it cannot steer a terminal or start a line. Each character stays one character.
pub(crate) fn printable(text: &str) -> String {
    let safe = |character| match character {
        '\t' | '\n' => ' ',
        '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => char::REPLACEMENT_CHARACTER,
        _ if character.is_control() => char::REPLACEMENT_CHARACTER,
        _ => character,
    };
    text.chars().map(safe).collect()
}

/// `did you mean …?`, if one of the known names is close to the written one.
pub(crate) fn did_you_mean<S: AsRef<str>>(raw: &str, known: impl IntoIterator<Item = S>) -> Option<String> {
    const MAX_COMPARED_BYTES: usize = 200;
    const MAX_COMPARED_NAMES: usize = 200;
    let folded = raw.get(..raw.len().min(MAX_COMPARED_BYTES))?.to_lowercase();
    let close =
        known.into_iter().take(50 * MAX_COMPARED_NAMES).filter(|name| name.as_ref().len().abs_diff(raw.len()) <= 3);
    let distances =
        close.take(MAX_COMPARED_NAMES).map(|name| (strsim::osa_distance(&folded, &name.as_ref().to_lowercase()), name));
    let (distance, nearest) =
        distances.min_by(|one, other| (one.0, one.1.as_ref()).cmp(&(other.0, other.1.as_ref())))?;
    (distance <= 3.min(raw.len() / 2)).then(|| format!("did you mean {:?}?", nearest.as_ref()))
}
