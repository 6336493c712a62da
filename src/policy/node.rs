//! JSON and YAML as one tree, with positions.

use std::rc::Rc;

use foldhash::HashSet;

use super::{Diagnostics, Source, Span, Spanned, Style, json, yaml};

pub(super) const MAX_DEPTH: usize = 64;
/// The keys and values of one file. Each takes 40 bytes in the tree, and may take two in the file.
const MAX_VALUES: usize = if cfg!(test) { 200_000 } else { 8_000_000 };

/// A JSON or YAML value with its span. It is cheap to clone, which is all that a YAML alias does.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub span: Span,
    pub shape: Shape,
}

#[derive(Clone, Debug)]
pub(crate) enum Shape {
    /// JSON's `null`: the writer says that there is nothing.
    Null,
    /// YAML's null, which is also what a truncated file or wrong indentation leaves.
    Blank,
    Scalar(Rc<str>, Style),
    List(Rc<[Node]>),
    Map(Rc<[Entry]>),
}

pub(crate) type Entry = (Spanned<Rc<str>>, Node);

/// A string interner. Keys, roles and members repeat all through a policy, and a whole tree is in memory at once.
#[derive(Default)]
pub(super) struct Strings(HashSet<Rc<str>>);

impl Strings {
    pub(super) fn share(&mut self, text: &str) -> Rc<str> {
        self.0.get(text).cloned().unwrap_or_else(|| {
            let shared = Rc::<str>::from(text);
            self.0.insert(Rc::clone(&shared));
            shared
        })
    }
}

/// The keys and values that a parser has met so far.
#[derive(Default)]
pub(super) struct ValueCount(usize);

impl ValueCount {
    /// Counts the one at this span. `None` once it has reported that there are too many.
    pub(super) fn add(&mut self, span: Span, diagnostics: &mut Diagnostics) -> Option<()> {
        self.0 += 1;
        if self.0 > MAX_VALUES {
            diagnostics
                .error(span, "the file has more than 8 million keys and values")
                .hint("move policies into files of their own");
            return None;
        }
        Some(())
    }
}

impl Node {
    /// Parses a file as JSON if it is named so or is valid JSON, else as YAML.
    pub(crate) fn parse(source: &Source, file: u32, diagnostics: &mut Diagnostics) -> Option<Self> {
        let is_named_json = source.path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"));
        let node = match json::syntax_error(&source.text) {
            None => json::parse(&source.text, file, diagnostics)?,
            Some(error) if is_named_json && !source.text.trim().is_empty() => {
                json::report(&error, source, file, diagnostics);
                return None;
            }
            Some(_) => yaml::parse(source, file, diagnostics)?,
        };
        if matches!(node.shape, Shape::Blank | Shape::Null) {
            diagnostics
                .error(Span::new(file, 0..0), "the file is empty")
                .hint("a document with nothing in it is written {}");
            return None;
        }
        Some(node)
    }

    /// Builds a map, reporting each repeated key.
    pub(super) fn map(entries: Vec<Entry>, span: Span, diagnostics: &mut Diagnostics) -> Self {
        let mut seen = HashSet::default();
        for (index, (key, _)) in entries.iter().enumerate() {
            let is_repeat = match entries.len() {
                ..=8 => entries[..index].iter().any(|(earlier, _)| earlier.value == key.value),
                _ => !seen.insert(&key.value),
            };
            if is_repeat {
                diagnostics
                    .error(key.span, format!("the key {:?} is repeated", key.value))
                    .hint("keep one, or is a `- ` missing before a new item?");
            }
        }
        Self { span, shape: Shape::Map(entries.into()) }
    }

    /// A map whose one key holds this node.
    pub(super) fn under(self, key: &str) -> Self {
        let span = self.span;
        Self { span, shape: Shape::Map([(Spanned { value: key.into(), span }, self)].into()) }
    }

    pub(crate) fn entries(&self) -> &[Entry] {
        if let Shape::Map(entries) = &self.shape { entries } else { &[] }
    }

    pub(crate) fn get(&self, wanted: &str) -> Option<&Self> {
        self.entries().iter().find(|(key, _)| *key.value == *wanted).map(|(_, value)| value)
    }

    pub(crate) fn items(&self) -> Option<&[Self]> {
        if let Shape::List(items) = &self.shape { Some(items) } else { None }
    }

    /// The number of values in it, itself included.
    pub(super) fn count_values(&self) -> usize {
        let children = self.items().into_iter().flatten().chain(self.entries().iter().map(|(_, value)| value));
        1 + children.map(Self::count_values).sum::<usize>()
    }

    pub(crate) fn text(&self) -> Option<&str> {
        if let Shape::Scalar(text, _) = &self.shape { Some(text) } else { None }
    }

    pub(crate) fn to_json(&self) -> serde_json::Value {
        match &self.shape {
            Shape::Null | Shape::Blank => serde_json::Value::Null,
            Shape::Scalar(text, Style::Plain) => match &**text {
                "true" | "True" | "TRUE" => true.into(),
                "false" | "False" | "FALSE" => false.into(),
                _ => text.parse().map_or_else(|_| (**text).into(), serde_json::Value::Number),
            },
            Shape::Scalar(text, _) => (**text).into(),
            Shape::List(items) => items.iter().map(Self::to_json).collect(),
            Shape::Map(entries) => {
                entries.iter().map(|(key, value)| (key.value.to_string(), value.to_json())).collect()
            }
        }
    }

    pub(super) fn describe(&self) -> String {
        match &self.shape {
            Shape::Null => "null".to_owned(),
            Shape::Blank => "nothing".to_owned(),
            Shape::Scalar(text, _) => format!("{text:?}"),
            Shape::List(_) => "a list".to_owned(),
            Shape::Map(_) => "a map".to_owned(),
        }
    }
}
