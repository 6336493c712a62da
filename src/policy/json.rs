//! JSON with positions. `serde_json` checks the syntax, so the parser here can trust it.

use std::rc::Rc;

use serde::de::IgnoredAny;

use super::node::{MAX_DEPTH, Node, Shape, Strings, ValueCount};
use super::{Diagnostics, Source, Span, Spanned, Style};

pub(super) fn syntax_error(text: &str) -> Option<serde_json::Error> {
    serde_json::from_str::<IgnoredAny>(text).err()
}

pub(super) fn report(error: &serde_json::Error, source: &Source, file: u32, diagnostics: &mut Diagnostics) {
    let at = source.text.floor_char_boundary(source.line_start(error.line()) + error.column().saturating_sub(1));
    let (before, rest) = source.text.split_at(at);
    let before = before.trim_end();
    if before.ends_with(',') && rest.starts_with([']', '}']) {
        let comma = Span::new(file, before.len() - 1..before.len());
        return diagnostics.error(comma, "JSON allows no trailing comma").hint("remove it");
    }
    let hint = match rest.chars().next() {
        _ if error.is_eof() => "the file ends too early; was it cut short?",
        Some('`') => "remove Markdown's ``` lines",
        Some('/' | '#') => "JSON has no comments; use a key that starts with _, or write the file as .yaml",
        Some('\'' | '“' | '”' | '‘' | '’') => "JSON takes straight double quotes",
        Some(character) if super::value::is_special_space(character) => {
            "this is a special space; replace it with a plain one"
        }
        _ => "check the commas, quotes and brackets; a YAML file must not be named .json",
    };
    let message = error.to_string();
    let cause = message.split(" at line ").next().unwrap_or_default();
    diagnostics.error(Span::new(file, at..at), format!("this is not valid JSON: {cause}")).hint(hint);
}

/// Builds the tree of a text in which [`syntax_error`] found nothing.
pub(super) fn parse(text: &str, file: u32, diagnostics: &mut Diagnostics) -> Option<Node> {
    Parser { text, at: 0, file, diagnostics, strings: Strings::default(), values: ValueCount::default() }.value(0)
}

struct Parser<'a> {
    text: &'a str,
    at: usize,
    file: u32,
    diagnostics: &'a mut Diagnostics,
    strings: Strings,
    values: ValueCount,
}

impl Parser<'_> {
    fn value(&mut self, depth: usize) -> Option<Node> {
        let first = self.next_token()?;
        let start = self.at;
        if depth > MAX_DEPTH {
            self.diagnostics.error(self.span_from(start), "this is nested more than 64 levels deep");
            return None;
        }
        self.values.add(self.span_from(start), self.diagnostics)?;
        let shape = match first {
            b'"' => Shape::Scalar(self.string()?, Style::DoubleQuoted),
            b'[' => Shape::List(self.items(|parser| parser.value(depth + 1))?.into()),
            b'{' => {
                let entries = self.items(|parser| {
                    let start = parser.at;
                    let key = Spanned { value: parser.string()?, span: parser.span_from(start) };
                    parser.values.add(key.span, parser.diagnostics)?;
                    Some((key, parser.value(depth + 1)?))
                })?;
                return Some(Node::map(entries, self.span_from(start), self.diagnostics));
            }
            _ => {
                let rest = &self.text[start..];
                let word = &rest[..rest.find([',', ']', '}', ' ', '\t', '\n']).unwrap_or(rest.len())];
                self.at += word.len();
                if word == "null" { Shape::Null } else { Shape::Scalar(self.strings.share(word), Style::Plain) }
            }
        };
        Some(Node { span: self.span_from(start), shape })
    }

    fn items<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut items = Vec::new();
        self.at += 1;
        while !matches!(self.next_token()?, b']' | b'}') {
            items.push(item(self)?);
        }
        self.at += 1;
        Some(items)
    }

    fn string(&mut self) -> Option<Rc<str>> {
        let start = self.at;
        let mut has_escape = false;
        self.at += 1;
        loop {
            match self.text.as_bytes().get(self.at)? {
                b'"' => break,
                b'\\' => (self.at, has_escape) = (self.at + 2, true),
                _ => self.at += 1,
            }
        }
        self.at += 1;
        if !has_escape {
            return Some(self.strings.share(&self.text[start + 1..self.at - 1]));
        }
        let decoded = serde_json::from_str::<String>(&self.text[start..self.at]).ok();
        if decoded.is_none() {
            self.diagnostics.error(self.span_from(start), "this string has a \\u escape that is no character");
        }
        decoded.map(|text| self.strings.share(&text))
    }

    fn next_token(&mut self) -> Option<u8> {
        let rest = self.text.as_bytes().get(self.at..)?;
        let skipped = rest.iter().position(|byte| !matches!(byte, b' ' | b'\t' | b'\n' | b'\r' | b',' | b':'))?;
        self.at += skipped;
        rest.get(skipped).copied()
    }

    fn span_from(&self, start: usize) -> Span {
        Span::new(self.file, start..self.at)
    }
}
