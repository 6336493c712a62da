//! The text of a policy's files, and places in it.

use std::borrow::Cow;
use std::fmt;
use std::ops::{Deref, Range};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use aws_lc_rs::digest;

/// The most bytes whose characters are counted to find a column.
const BLOCK_BYTES: usize = 4096;

/// Bytes of one file. Spans sort in source order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Span {
    pub file: u32,
    pub start: u32,
    pub end: u32,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Spanned<T> {
    pub value: T,
    pub span: Span,
}

/// How a scalar was written.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Style {
    /// Without quotes, so it may stand for a number or a boolean.
    #[default]
    Plain,
    Block,
    SingleQuoted,
    DoubleQuoted,
}

/// Text kept exactly as written, so that a place in it can be found in the file.
#[derive(Clone, Debug, Default)]
pub(crate) struct Verbatim {
    pub text: String,
    pub span: Span,
    pub style: Style,
}

#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub path: PathBuf,
    /// What messages call it.
    pub name: String,
    pub text: String,
    /// Whether it may hold key material, so that no message may quote it.
    pub is_secret: bool,
    line_starts: Vec<u32>,
    /// The characters before each block of the text. Only a place far into a line needs them.
    block_starts: OnceLock<Vec<usize>>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Sources(Vec<Source>);

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub(crate) struct Location {
    pub file: String,
    pub line: usize,
    pub column: usize,
}

impl Span {
    pub(crate) fn new(file: u32, bytes: Range<usize>) -> Self {
        let offset = |at: usize| u32::try_from(at).unwrap_or(u32::MAX);
        Self { file, start: offset(bytes.start), end: offset(bytes.end.max(bytes.start)) }
    }

    pub(crate) fn bytes(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    pub(crate) fn contains(self, inner: Self) -> bool {
        self.file == inner.file && self.start <= inner.start && inner.start < self.end
    }
}

impl<T> Deref for Spanned<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl Source {
    /// The line, from 1, that holds this byte.
    pub(crate) fn line_at(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|start| *start as usize <= offset)
    }

    pub(crate) fn line_start(&self, line: usize) -> usize {
        self.line_starts.get(line.saturating_sub(1)).map_or(self.text.len(), |start| *start as usize)
    }

    pub(crate) fn line(&self, line: usize) -> &str {
        self.text[self.line_start(line)..self.line_start(line + 1)].trim_end_matches('\n')
    }

    fn characters_in(&self, bytes: Range<usize>) -> usize {
        let text = &self.text;
        let count = |from, to| text[text.floor_char_boundary(from)..text.floor_char_boundary(to)].chars().count();
        if bytes.len() <= BLOCK_BYTES {
            return text.get(bytes).map_or(0, |short| short.chars().count());
        }
        let starts = self.block_starts.get_or_init(|| {
            let blocks = (0..=text.len()).step_by(BLOCK_BYTES);
            blocks.scan(0, |total, at| Some(std::mem::replace(total, *total + count(at, at + BLOCK_BYTES)))).collect()
        });
        let before =
            |at: usize| starts.get(at / BLOCK_BYTES).map_or(0, |start| start + count(at - at % BLOCK_BYTES, at));
        before(bytes.end).saturating_sub(before(bytes.start))
    }
}

impl Sources {
    /// Adds a file, and gives the number that its spans carry.
    pub(crate) fn add(&mut self, path: &Path, text: String) -> u32 {
        self.add_named(path, path.display().to_string(), text)
    }

    pub(super) fn add_named(&mut self, path: &Path, name: String, text: String) -> u32 {
        let starts = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1));
        let line_starts = starts.map(|at| u32::try_from(at).unwrap_or(u32::MAX)).collect();
        self.0.push(Source {
            path: path.to_owned(),
            name,
            text,
            is_secret: false,
            line_starts,
            block_starts: OnceLock::new(),
        });
        u32::try_from(self.0.len() - 1).unwrap_or(u32::MAX)
    }

    pub(super) fn keep_secret(&mut self, path: &Path) {
        self.0.iter_mut().filter(|source| source.path == path).for_each(|source| source.is_secret = true);
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Source> {
        self.0.iter()
    }

    pub(crate) fn get(&self, file: u32) -> Option<&Source> {
        self.0.get(file as usize)
    }

    pub(crate) fn text(&self, span: Span) -> &str {
        self.get(span.file).and_then(|source| source.text.get(span.bytes())).unwrap_or_default()
    }

    pub(crate) fn locate(&self, span: Span) -> Location {
        let Some(source) = self.get(span.file) else { return Location::default() };
        let line = source.line_at(span.bytes().start);
        let column = source.characters_in(source.line_start(line)..span.bytes().start) + 1;
        Location { file: source.name.clone(), line, column }
    }

    pub(crate) fn file_and_line(&self, span: Span) -> (Cow<'_, str>, usize) {
        self.get(span.file)
            .map(|source| (Cow::from(&source.name), source.line_at(span.bytes().start)))
            .unwrap_or_default()
    }

    /// Where some bytes of a string stand in its file.
    /// Quoting and folding change only spaces and escapes, so the other characters are counted.
    pub(crate) fn within(&self, string: &Verbatim, bytes: Range<usize>) -> Span {
        let visible =
            |end: usize| string.text.get(..end).map_or(0, |text| text.chars().filter(|c| !c.is_whitespace()).count());
        let raw = visible_characters(self.text(string.span), string.style);
        let (first, last) = (visible(bytes.start), visible(bytes.end));
        let Some(final_one) = raw.last() else { return string.span };
        let start = raw.get(first).map_or(final_one.end, |bytes| bytes.start);
        let end = last.checked_sub(1).and_then(|last| raw.get(last)).map_or(start, |bytes| bytes.end);
        let base = string.span.bytes().start;
        Span::new(string.span.file, base + start..base + end)
    }

    /// A hash of the files' content, whatever their paths, and of `more`.
    pub(super) fn version(&self, more: impl Iterator<Item = String>) -> String {
        let mut hash = digest::Context::new(&digest::SHA256);
        for text in self.0.iter().map(|source| Cow::from(&source.text)).chain(more.map(Cow::from)) {
            hash.update(text.as_bytes());
            hash.update(&[0]);
        }
        hash.finish().as_ref().iter().take(8).map(|byte| format!("{byte:02x}")).collect()
    }
}

/// The bytes that spell each character of a scalar, white space aside.
fn visible_characters(raw: &str, style: Style) -> Vec<Range<usize>> {
    let quote = usize::from(matches!(style, Style::SingleQuoted | Style::DoubleQuoted));
    let mut found = Vec::new();
    let mut at = quote;
    while let Some(rest) = raw.get(at..raw.len().saturating_sub(quote)).filter(|rest| !rest.is_empty()) {
        let mut characters = rest.chars();
        let first = characters.next().unwrap_or_default();
        let coded = |digits: usize| {
            let code = rest.get(2..2 + digits).and_then(|hex| u32::from_str_radix(hex, 16).ok()).unwrap_or_default();
            let is_second_surrogate = (0xdc00..0xe000).contains(&code);
            (2 + digits, !is_second_surrogate && !char::from_u32(code).is_some_and(char::is_whitespace))
        };
        let (length, is_visible) = match (style, first, characters.next()) {
            (Style::SingleQuoted, '\'', _) => (2, true),
            (Style::DoubleQuoted, '\\', Some('x')) => coded(2),
            (Style::DoubleQuoted, '\\', Some('u')) => coded(4),
            (Style::DoubleQuoted, '\\', Some('U')) => coded(8),
            (Style::DoubleQuoted, '\\', Some(next)) => (1 + next.len_utf8(), !"ntrfvN_LP \t\n".contains(next)),
            _ => (first.len_utf8(), !first.is_whitespace()),
        };
        if is_visible {
            found.push(at..at + length);
        }
        at += length;
    }
    found
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", self.file, self.line, self.column)
    }
}
