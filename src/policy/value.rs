//! Reading the values that documents are made of. Each type also gives its JSON Schema.

use std::sync::Arc;

use serde_json::{Value, json};

use super::node::{Node, Shape};
use super::{Reader, Span, Spanned, Style, Verbatim};
use crate::request::MAX_JSON_VALUES;

/// The room made for a list before its items are read. They may be large, and all turn out to be wrong.
const MAX_RESERVED_ITEMS: usize = 4096;

/// A type that can be read from a [`Node`], and that has a JSON Schema.
pub(crate) trait Read: Sized {
    /// Reads the value. `None` only after an error has been reported.
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self>;

    /// What a missing key stands for. `None` makes the key required.
    fn absent() -> Option<Self> {
        None
    }

    fn schema() -> Value;
}

/// Text that no decision depends on. It may be missing or empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Note(pub String);

/// A key that Google writes and that nothing here reads.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Ignored;

/// A map whose keys are the user's, in the order written.
#[derive(Clone, Debug)]
pub(crate) struct Table<T>(pub Vec<(Spanned<String>, T)>);

/// A list, or its one item alone.
#[derive(Clone, Debug)]
pub(crate) struct OneOrMore<T>(pub Vec<T>);

/// Whether it is a space that YAML and JSON take for text. Text copied from a web page often has them.
pub(super) fn is_special_space(character: char) -> bool {
    character.is_whitespace() && !character.is_ascii()
}

/// Reports a special space as the cause of an error.
pub(super) fn special_space_error<T>(span: Span, reader: &mut Reader<'_>) -> Option<T> {
    reader.fail(span, "this has a special space, such as a no-break space", "replace it with a plain one")
}

pub(super) fn mismatch<T>(node: &Node, expected: &str, reader: &mut Reader<'_>) -> Option<T> {
    if matches!(&node.shape, Shape::Scalar(text, Style::Plain) if text.contains(is_special_space)) {
        return special_space_error(node.span, reader);
    }
    let hint = match (&node.shape, expected) {
        (Shape::Blank, "a list") => "is the next line indented under it? An empty list is written []",
        (Shape::Blank, _) => "give it a value or remove the key; is the next line indented under it?",
        (Shape::Scalar(..), "a list") => "put it in brackets: [ITEM, ITEM]",
        (Shape::Map(_), "text") => "remove the space after the colon, or put the value in quotes",
        _ => "docs/policy.md describes the format",
    };
    let found = match node.shape {
        Shape::Blank => format!("`{}` has no value", reader.sources.text(node.span)),
        _ => format!("found {}", node.describe()),
    };
    reader.fail(node.span, format!("expected {expected}, but {found}"), hint)
}

/// Without the spaces around it, and never empty.
impl Read for String {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let text = node.text().map(str::trim).filter(|text| !text.is_empty());
        text.map(str::to_owned).or_else(|| mismatch(node, "text", reader))
    }

    fn schema() -> Value {
        json!({"type": "string"})
    }
}

impl Read for Verbatim {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        match &node.shape {
            Shape::Scalar(text, style) => Some(Self { text: text.to_string(), span: node.span, style: *style }),
            _ => mismatch(node, "text", reader),
        }
    }

    fn schema() -> Value {
        String::schema()
    }
}

impl Read for Note {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        match node.shape {
            Shape::Blank => Self::absent(),
            _ => Verbatim::read(node, reader).map(|verbatim| Self(verbatim.text)),
        }
    }

    fn absent() -> Option<Self> {
        Some(Self::default())
    }

    fn schema() -> Value {
        json!({"type": ["string", "null"]})
    }
}

impl Read for Ignored {
    fn read(_: &Node, _: &mut Reader<'_>) -> Option<Self> {
        Some(Self)
    }

    fn absent() -> Option<Self> {
        Some(Self)
    }

    fn schema() -> Value {
        json!({})
    }
}

impl Read for bool {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let plain = matches!(node.shape, Shape::Scalar(_, Style::Plain)).then(|| node.to_json().as_bool());
        plain.flatten().or_else(|| mismatch(node, "true or false", reader))
    }

    fn absent() -> Option<Self> {
        Some(false)
    }

    fn schema() -> Value {
        json!({"type": "boolean"})
    }
}

impl Read for u32 {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        node.text().and_then(|text| text.trim().parse().ok()).or_else(|| mismatch(node, "a whole number", reader))
    }

    fn schema() -> Value {
        json!({"type": "integer"})
    }
}

impl Read for Value {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        if node.count_values() > MAX_JSON_VALUES {
            return reader.fail(node.span, "this has more than a million values", "remove what is not needed");
        }
        Some(node.to_json())
    }

    fn schema() -> Value {
        json!({})
    }
}

/// The key may be left out. A blank value is still an error: it may be a restriction that got lost.
impl<T: Read> Read for Option<T> {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        match node.shape {
            Shape::Blank => mismatch(node, "a value", reader),
            _ => T::read(node, reader).map(Some),
        }
    }

    fn absent() -> Option<Self> {
        Some(None)
    }

    fn schema() -> Value {
        T::schema()
    }
}

impl<T: Read> Read for Spanned<T> {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { value: T::read(node, reader)?, span: node.span })
    }

    fn schema() -> Value {
        T::schema()
    }
}

impl<T: Read> Read for Arc<T> {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        T::read(node, reader).map(Arc::new)
    }

    fn schema() -> Value {
        T::schema()
    }
}

impl<T: Read> Read for Vec<T> {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        match &node.shape {
            Shape::List(items) => {
                let mut read = Self::with_capacity(items.len().min(MAX_RESERVED_ITEMS));
                read.extend(items.iter().filter_map(|item| T::read(item, reader)));
                read.shrink_to_fit();
                Some(read)
            }
            Shape::Null => Self::absent(),
            _ => mismatch(node, "a list", reader),
        }
    }

    fn absent() -> Option<Self> {
        Some(Self::new())
    }

    fn schema() -> Value {
        json!({"type": "array", "items": T::schema()})
    }
}

impl<T: Read> Read for OneOrMore<T> {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        match node.shape {
            Shape::List(_) => Vec::read(node, reader).map(Self),
            Shape::Blank | Shape::Null => mismatch(node, "a value", reader),
            _ => T::read(node, reader).map(|item| Self(vec![item])),
        }
    }

    fn schema() -> Value {
        json!({"anyOf": [T::schema(), Vec::<T>::schema()]})
    }
}

impl<T: Read> Read for Table<T> {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        if !matches!(node.shape, Shape::Map(_)) {
            return mismatch(node, "a map", reader);
        }
        let entries = node.entries().iter().filter_map(|(key, value)| {
            Some((Spanned { value: key.trim().to_owned(), span: key.span }, T::read(value, reader)?))
        });
        Some(Self(entries.collect()))
    }

    fn absent() -> Option<Self> {
        Some(Self::default())
    }

    fn schema() -> Value {
        json!({"type": "object", "additionalProperties": T::schema()})
    }
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}
