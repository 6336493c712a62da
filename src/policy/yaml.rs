//! YAML with positions, and with bounds on the memory that reading it takes.

use std::borrow::Cow;

use foldhash::HashMap;
use saphyr_parser::{Event, Marker, Parser, ScalarStyle, ScanError, StrInput, Tag};

use super::node::{Entry, MAX_DEPTH, Node, Shape, Strings, ValueCount};
use super::value::is_special_space;
use super::yaml_input::{BoundedInput, Lookahead};
use super::{Diagnostics, Source, Span, Spanned, Style};

/// Roughly the bytes of memory that all anchors and aliases of a file may stand for.
const MAX_ALIASED_BYTES: usize = 64 * 1024 * 1024;
const NODE_OVERHEAD_BYTES: usize = 64;
/// Put before a bracket that holds the whole file. It then cannot be a key, so the scanner need not read ahead.
const DOCUMENT_START: &str = "--- ";

pub(super) fn parse(source: &Source, file: u32, diagnostics: &mut Diagnostics) -> Option<Node> {
    let cursor = Cursor { line: 1, column: 0, offset: 0 };
    let marked_line = line_of_root_bracket(&source.text);
    let text = marked_line.map_or(Cow::from(&source.text), |line| {
        let (before, rest) = source.text.split_at(source.line_start(line));
        [before, DOCUMENT_START, rest].concat().into()
    });
    let mut builder = Builder {
        source,
        file,
        diagnostics,
        cursor,
        open: Vec::new(),
        anchors: HashMap::default(),
        aliased: 0,
        root: None,
        strings: Strings::default(),
        values: ValueCount::default(),
        marked_line,
    };
    let lookahead = Lookahead::default();
    for event in Parser::new(BoundedInput { text: StrInput::new(&text), lookahead: &lookahead }) {
        if lookahead.is_too_long() {
            let at = builder.offset(event.map_or_else(|error| *error.marker(), |(_, span)| span.start));
            let hint = "write the outer list or map with indentation instead, or the file as JSON";
            return builder.fail(Span::new(file, at..at), "these brackets hold more than 8 million tokens", hint);
        }
        lookahead.reset();
        match event {
            Ok((event, span)) => {
                let bytes = builder.offset(span.start)..builder.offset(span.end);
                builder.on_event(event, Span::new(file, bytes))?;
            }
            Err(error) => return builder.syntax_error(&error),
        }
    }
    Some(builder.root.unwrap_or(Node { span: Span::new(file, 0..0), shape: Shape::Blank }))
}

/// The line, from 1, of a bracket that the document starts with.
fn line_of_root_bracket(text: &str) -> Option<usize> {
    let is_preamble = |line: &str| line == "---" || matches!(line.trim_ascii_start().bytes().next(), None | Some(b'#'));
    let (line, number) = text.lines().zip(1..).find(|(line, _)| !is_preamble(line))?;
    line.trim_start_matches(' ').starts_with(['[', '{']).then_some(number)
}

/// Whether a special space indents the line, or follows its dash or the colon of its key.
fn has_special_space_as_syntax(line: &str) -> bool {
    let Some((before, _)) = line.split_once(is_special_space) else { return false };
    let before = before.trim_start_matches([' ', '-']);
    before.is_empty() || before.strip_suffix(':').is_some_and(|key| !key.contains([' ', '#', '"', '\'']))
}

struct Builder<'a> {
    source: &'a Source,
    file: u32,
    diagnostics: &'a mut Diagnostics,
    cursor: Cursor,
    open: Vec<OpenCollection>,
    anchors: HashMap<usize, (Node, Size)>,
    aliased: usize,
    root: Option<Node>,
    strings: Strings,
    values: ValueCount,
    /// The line that the parser sees with [`DOCUMENT_START`] before it.
    marked_line: Option<usize>,
}

/// The last position converted to bytes. The parser counts characters; moving from here keeps a long line linear.
struct Cursor {
    line: usize,
    column: usize,
    offset: usize,
}

struct OpenCollection {
    span: Span,
    anchor: usize,
    children: Vec<Node>,
    size: Size,
}

#[derive(Clone, Copy)]
struct Size {
    bytes: usize,
    depth: usize,
}

impl Builder<'_> {
    fn on_event(&mut self, event: Event<'_>, span: Span) -> Option<()> {
        match event {
            Event::Scalar(text, style, anchor, tag) => {
                let is_string = self.is_tagged_as_string(tag.as_deref(), span)?;
                let size = Size { bytes: NODE_OVERHEAD_BYTES + text.len(), depth: 0 };
                let text = self.strings.share(&text);
                let span = self.without_preamble(span, style);
                let shape = match style {
                    ScalarStyle::Plain if !is_string && matches!(&*text, "" | "~" | "null" | "Null" | "NULL") => {
                        Shape::Blank
                    }
                    ScalarStyle::Plain if !is_string => Shape::Scalar(text, Style::Plain),
                    ScalarStyle::SingleQuoted => Shape::Scalar(text, Style::SingleQuoted),
                    ScalarStyle::DoubleQuoted => Shape::Scalar(text, Style::DoubleQuoted),
                    _ => Shape::Scalar(text, Style::Block),
                };
                self.finish(Node { span, shape }, size, anchor)
            }
            Event::SequenceStart(anchor, tag) | Event::MappingStart(anchor, tag) => {
                self.is_tagged_as_string(tag.as_deref(), span)?;
                self.open.push(OpenCollection {
                    span,
                    anchor,
                    children: Vec::new(),
                    size: Size { bytes: NODE_OVERHEAD_BYTES, depth: 0 },
                });
                if self.open.len() > MAX_DEPTH { self.too_deep(span) } else { Some(()) }
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let OpenCollection { span: start, anchor, children, size } = self.open.pop()?;
                let whole = Span { end: span.end.max(start.end), ..start };
                let node = match event {
                    Event::SequenceEnd => Node { span: whole, shape: Shape::List(children.into()) },
                    _ => self.map(children, whole)?,
                };
                self.finish(node, size, anchor)
            }
            Event::Alias(anchor) => {
                let Some((node, size)) = self.anchors.get(&anchor).cloned() else {
                    return self.fail(span, "this alias is inside its own anchor", "write the value out");
                };
                self.add_aliased(size.bytes, span)?;
                if size.depth + self.open.len() > MAX_DEPTH { self.too_deep(span) } else { self.finish(node, size, 0) }
            }
            _ => Some(()),
        }
    }

    fn add_aliased(&mut self, bytes: usize, span: Span) -> Option<()> {
        self.aliased += bytes;
        if self.aliased > MAX_ALIASED_BYTES {
            let hint = "put what is shared in a file, or on a parent resource";
            return self.fail(span, "the aliases in this file expand too far", hint);
        }
        Some(())
    }

    fn finish(&mut self, node: Node, size: Size, anchor: usize) -> Option<()> {
        self.values.add(node.span, self.diagnostics)?;
        if anchor != 0 {
            self.add_aliased(NODE_OVERHEAD_BYTES, node.span)?;
            self.anchors.insert(anchor, (node.clone(), size));
        }
        if let Some(parent) = self.open.last_mut() {
            parent.size = Size { bytes: parent.size.bytes + size.bytes, depth: parent.size.depth.max(size.depth + 1) };
            parent.children.push(node);
        } else if !matches!(node.shape, Shape::Blank) {
            if self.root.is_some() {
                return self.fail(
                    node.span,
                    "the file has a second YAML document",
                    "put each document in a file of its own",
                );
            }
            self.root = Some(node);
        }
        Some(())
    }

    fn map(&mut self, children: Vec<Node>, span: Span) -> Option<Node> {
        let mut entries: Vec<Entry> = Vec::with_capacity(children.len() / 2);
        let mut merged = Vec::new();
        let mut children = children.into_iter();
        while let (Some(key), Some(mut value)) = (children.next(), children.next()) {
            let Shape::Scalar(name, style) = key.shape else {
                return self.fail(key.span, "a key must be text", "put it in quotes");
            };
            if matches!(value.shape, Shape::Blank) {
                value.span = key.span;
            }
            match (&*name, style, &value.shape) {
                ("<<", Style::Plain, Shape::Map(more)) => merged.extend(more.iter().cloned()),
                ("<<", Style::Plain, Shape::List(maps))
                    if maps.iter().all(|map| matches!(map.shape, Shape::Map(_))) =>
                {
                    merged.extend(maps.iter().flat_map(Node::entries).cloned());
                }
                _ => entries.push((Spanned { value: name, span: key.span }, value)),
            }
        }
        if !merged.is_empty() {
            let mut taken: foldhash::HashSet<_> = entries.iter().map(|(key, _)| key.value.clone()).collect();
            entries.extend(merged.into_iter().filter(|(key, _)| taken.insert(key.value.clone())));
        }
        Some(Node::map(entries, span, self.diagnostics))
    }

    /// Narrows a scalar's span. The parser's also covers its anchor and tag, and the `|` or `>` line of a block.
    fn without_preamble(&self, span: Span, style: ScalarStyle) -> Span {
        let mut rest = self.source.text.get(span.bytes()).unwrap_or_default();
        while rest.starts_with(['&', '!']) {
            rest = rest.trim_start_matches(|c: char| !c.is_whitespace()).trim_start();
        }
        if matches!(style, ScalarStyle::Literal | ScalarStyle::Folded) {
            rest = rest.split_once('\n').map_or("", |(_, content)| content.trim_start());
        }
        Span::new(span.file, span.bytes().end - rest.len()..span.bytes().end)
    }

    /// Whether the tag is `!!str`. An unknown tag is an error: YAML reads the `!a` of `expression: !a || b` as one, and
    /// dropping it would change the condition.
    fn is_tagged_as_string(&mut self, tag: Option<&Tag>, span: Span) -> Option<bool> {
        match tag {
            None => Some(false),
            Some(tag)
                if tag.is_yaml_core_schema()
                    && matches!(tag.suffix.as_str(), "str" | "seq" | "map" | "int" | "bool" | "binary") =>
            {
                Some(tag.suffix == "str")
            }
            Some(_) => self.fail(
                span,
                "YAML reads a value that starts with ! as a tag",
                "put the whole value in double quotes",
            ),
        }
    }

    fn syntax_error(&mut self, error: &ScanError) -> Option<Node> {
        let source = self.source;
        let indentation_of =
            |number| source.line(number).split(|c: char| !c.is_whitespace()).next().unwrap_or_default();
        let (mut number, mut at) = (error.marker().line(), None);
        // A tab is reported at the start of the value that runs into it.
        if error.info().contains("tab") {
            number = (number..number + 100).find(|number| indentation_of(*number).contains('\t')).unwrap_or(number);
            at = (number != error.marker().line()).then(|| self.source.line_start(number));
        }
        // The parser takes a special space for text, and stumbles only on a later line.
        if let Some(first) = (1..=number).find(|number| has_special_space_as_syntax(source.line(*number))) {
            (number, at) = (first, source.line(first).find(is_special_space).map(|at| source.line_start(first) + at));
        }
        let (line, indentation) = (source.line(number), indentation_of(number));
        let at = at.unwrap_or_else(|| self.offset(*error.marker()));
        let (cause, hint) = match error.info() {
            _ if indentation.contains('\t') => ("the line is indented with a tab", "YAML is indented with spaces"),
            _ if line.contains(is_special_space) => {
                ("the line has a special space, such as a no-break space", "replace it with a plain one")
            }
            _ if line.starts_with("```") => ("this line is Markdown", "remove the ``` lines"),
            cause if line.contains(": !") || line.contains("- !") => {
                (cause, "put a value that starts with ! in double quotes")
            }
            cause if line.contains('*') && cause.contains("anchor") => {
                (cause, "put a value that starts with * in double quotes")
            }
            cause => (
                cause,
                "check the indentation; a value that holds `: ` or ` #`, or starts with a quote, needs quotes around it",
            ),
        };
        self.fail(Span::new(self.file, at..at), &format!("this is not valid YAML: {cause}"), hint)
    }

    fn offset(&mut self, marker: Marker) -> usize {
        let inserted = if self.marked_line == Some(marker.line()) { DOCUMENT_START.len() } else { 0 };
        let marker = Marker::new(marker.index(), marker.line(), marker.col().saturating_sub(inserted));
        let text = &self.source.text;
        let cursor = &mut self.cursor;
        if cursor.line != marker.line() {
            *cursor = Cursor { line: marker.line(), column: 0, offset: self.source.line_start(marker.line()) };
        }
        let ahead = marker.col().saturating_sub(cursor.column);
        if text.get(cursor.offset..cursor.offset + ahead).is_some_and(str::is_ascii) {
            (cursor.column, cursor.offset) = (cursor.column + ahead, cursor.offset + ahead);
        }
        let (before, after) = text.split_at(cursor.offset);
        for character in after.chars().take(marker.col().saturating_sub(cursor.column)) {
            (cursor.column, cursor.offset) = (cursor.column + 1, cursor.offset + character.len_utf8());
        }
        for character in before.chars().rev().take(cursor.column.saturating_sub(marker.col())) {
            (cursor.column, cursor.offset) = (cursor.column - 1, cursor.offset - character.len_utf8());
        }
        cursor.offset
    }

    fn too_deep(&mut self, span: Span) -> Option<()> {
        self.fail(span, "this is nested more than 64 levels deep", "no document needs that many")
    }

    fn fail<T>(&mut self, span: Span, message: &str, hint: &str) -> Option<T> {
        self.diagnostics.error(span, message).hint(hint);
        None
    }
}
