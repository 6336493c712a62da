//! Declares a document's keys once, for its reader and its JSON Schema alike.
//!
//! Unlike a `serde` derive, the reader goes on after an error and keeps positions.

use serde_json::{Map, Value, json};

use super::node::{Node, Shape};
use super::value::{is_special_space, mismatch, special_space_error};
use super::{Read, Reader, did_you_mean};

/// The key that silences warnings within the map that holds it.
const SILENCE_KEY: &str = "x-iamgate-allow";

/// Lists whose loss takes no restriction away. Any other blank may be a file cut short.
const MAY_BE_BLANK: [&str; 8] = [
    "bindings",
    "audit_configs",
    "exempted_members",
    "roles",
    "included_permissions",
    "exception_principals",
    "exception_permissions",
    "tag_keys",
];

/// A struct read from a map. A key is its field's name in camelCase or snake_case; `span` is the whole map.
macro_rules! record {
    ($(#[doc = $about:literal])* $name:ident $noun:literal { $($(#[doc = $doc:literal])* $field:ident: $kind:ty,)* }) => {
        $(#[doc = $about])*
        #[derive(Clone, Debug, Default)]
        #[allow(dead_code, reason = "a format has keys that decide nothing")]
        pub(crate) struct $name {
            pub span: $crate::policy::Span,
            $($(#[doc = $doc])* pub $field: $kind,)*
        }

        impl $crate::policy::Read for $name {
            fn read(node: &$crate::policy::Node, reader: &mut $crate::policy::Reader<'_>) -> Option<Self> {
                let [$($field),*] = $crate::policy::record::find_keys(node, $noun, [$(stringify!($field)),*], reader)?;
                $(let $field = $crate::policy::record::field::<$kind>($field, stringify!($field), node, $noun, reader);)*
                Some(Self { span: node.span, $($field: $field?),* })
            }

            fn schema() -> serde_json::Value {
                $crate::policy::record::schema(concat!($($about),*), vec![$((
                    stringify!($field),
                    concat!($($doc),*),
                    <$kind as $crate::policy::Read>::absent().is_none(),
                    <$kind as $crate::policy::Read>::schema(),
                )),*])
            }
        }
    };
}

/// An enum read from one of its names, or from the number that Google's exports may use instead.
macro_rules! choice {
    ($name:ident { $($variant:ident $text:literal $(= $number:literal)?,)* }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub(crate) enum $name {
            $($variant,)*
        }

        impl $name {
            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }

        impl $crate::policy::Read for $name {
            fn read(node: &$crate::policy::Node, reader: &mut $crate::policy::Reader<'_>) -> Option<Self> {
                match <String as $crate::policy::Read>::read(node, reader)?.as_str() {
                    $($text $(| stringify!($number))? => Some(Self::$variant),)*
                    other => {
                        let hint = format!("write one of {}", [$(Self::$variant.name()),*].join(", "));
                        reader.fail(node.span, format!("{other:?} is not a value that this key takes"), hint)
                    }
                }
            }

            fn schema() -> serde_json::Value {
                serde_json::json!({"enum": [$($text),*]})
            }
        }
    };
}

pub(crate) use {choice, record};

pub(super) fn is_comment(key: &str) -> bool {
    key.starts_with('_') || key.starts_with("x-")
}

/// The value of each field. Any other key, and a field given twice, is an error.
pub(crate) fn find_keys<'a, const N: usize>(
    node: &'a Node,
    noun: &str,
    fields: [&str; N],
    reader: &mut Reader<'_>,
) -> Option<[Option<&'a Node>; N]> {
    let Shape::Map(entries) = &node.shape else { return mismatch(node, noun, reader) };
    let mut found = [None; N];
    for (position, (key, value)) in entries.iter().enumerate() {
        match fields.iter().position(|field| is_spelling_of(field, key)) {
            Some(index) if found[index].is_none() => found[index] = Some(value),
            // The parser has reported a key that is repeated exactly.
            Some(_) if entries[..position].iter().rev().any(|(earlier, _)| earlier.value == key.value) => {}
            Some(_) => reader
                .diagnostics
                .error(key.span, format!("the key {:?} is repeated in another spelling", key.value))
                .hint("keep one"),
            None if *key.value == *SILENCE_KEY => {
                for code in super::OneOrMore::<String>::read(value, reader).map(|codes| codes.0).unwrap_or_default() {
                    reader.diagnostics.silence(node.span, &code);
                }
            }
            None if is_comment(key) || reader.diagnostics.is_full() => {}
            None if key.contains(is_special_space) => special_space_error(key.span, reader).unwrap_or(()),
            None => {
                let known = fields.map(camel_case);
                let hint = did_you_mean(key, &known).unwrap_or_else(|| format!("its keys are {}", known.join(", ")));
                reader.diagnostics.error(key.span, format!("{noun} has no key {:?}", key.value)).hint(hint);
            }
        }
    }
    Some(found)
}

pub(crate) fn field<T: Read>(
    value: Option<&Node>,
    name: &str,
    within: &Node,
    noun: &str,
    reader: &mut Reader<'_>,
) -> Option<T> {
    let is_nothing = |value: &Node| match value.shape {
        Shape::Blank => MAY_BE_BLANK.contains(&name),
        _ => matches!(value.shape, Shape::Null),
    };
    match value.filter(|value| !is_nothing(value)) {
        // The error stands. Going on without the value lets the rest be checked in the same run.
        Some(value) => T::read(value, reader).or_else(T::absent),
        None => T::absent().or_else(|| {
            let name = camel_case(name);
            reader.fail(within.span, format!("{noun} needs the key {name:?}"), format!("add `{name}`"))
        }),
    }
}

pub(crate) fn schema(about: &str, fields: Vec<(&str, &str, bool, Value)>) -> Value {
    let (mut properties, mut required, mut also_allowed) = (Map::new(), Vec::new(), "^_|^x-".to_owned());
    for (field, doc, is_required, mut schema) in fields {
        let name = camel_case(field);
        if let Some(schema) = schema.as_object_mut().filter(|_| !doc.is_empty()) {
            schema.insert("description".to_owned(), doc.trim().into());
        }
        if field.contains('_') {
            also_allowed.push_str(&format!("|^{field}$"));
        } else if is_required {
            required.push(name.clone());
        }
        properties.insert(name, schema);
    }
    json!({
        "type": "object", "description": about.trim(), "properties": properties, "required": required,
        "patternProperties": {also_allowed: {}}, "additionalProperties": false,
    })
}

fn is_spelling_of(field: &str, key: &str) -> bool {
    snake_case(field) == key || camel_characters(field).eq(key.chars())
}

fn snake_case(field: &str) -> &str {
    field.strip_prefix("r#").unwrap_or(field)
}

fn camel_case(field: &str) -> String {
    camel_characters(field).collect()
}

fn camel_characters(field: &str) -> impl Iterator<Item = char> {
    let mut characters = snake_case(field).chars();
    std::iter::from_fn(move || match characters.next()? {
        '_' => characters.next().map(|initial| initial.to_ascii_uppercase()),
        character => Some(character),
    })
}
