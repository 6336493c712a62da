//! Writes YAML in block style. Text is quoted unless no YAML reader could take it for anything else.

use std::fmt::Write;

use serde_json::Value;

const KEYWORDS: [&str; 9] = ["null", "true", "false", "yes", "no", "on", "off", "y", "n"];

pub(crate) fn render(document: &Value) -> String {
    let mut text = String::new();
    write_value(&mut text, document, 0);
    text + "\n"
}

/// Begins where the text ends, which is at column `indent` if the value is a block.
fn write_value(text: &mut String, value: &Value, indent: usize) {
    let new_line = |text: &mut String, indent: usize| text.extend(["\n", &" ".repeat(indent)]);
    match value {
        Value::String(string) => write_string(text, string),
        Value::Array(items) if !items.is_empty() => {
            for (index, item) in items.iter().enumerate() {
                if index > 0 {
                    new_line(text, indent);
                }
                text.push_str("- ");
                write_value(text, item, indent + 2);
            }
        }
        Value::Object(entries) if !entries.is_empty() => {
            for (index, (key, item)) in entries.iter().enumerate() {
                if index > 0 {
                    new_line(text, indent);
                }
                write_string(text, key);
                text.push(':');
                if is_block(item) {
                    new_line(text, indent + 2)
                } else {
                    text.push(' ')
                }
                write_value(text, item, indent + 2);
            }
        }
        other => text.push_str(&other.to_string()),
    }
}

fn is_block(value: &Value) -> bool {
    value.as_array().is_some_and(|items| !items.is_empty()) || value.as_object().is_some_and(|map| !map.is_empty())
}

fn write_string(text: &mut String, string: &str) {
    let is_plain = string.starts_with(|first: char| first.is_ascii_alphabetic())
        && string.bytes().all(|byte| byte.is_ascii_alphanumeric() || b" ./:@_-".contains(&byte))
        && !string.ends_with([':', ' '])
        && !string.contains(": ")
        && !KEYWORDS.iter().any(|keyword| keyword.eq_ignore_ascii_case(string));
    if is_plain {
        return text.push_str(string);
    }
    text.push('"');
    for character in string.chars() {
        match character {
            '"' | '\\' => text.extend(['\\', character]),
            '\n' => text.push_str("\\n"),
            // Controls, line separators, and the marks that reorder what a reviewer sees.
            '\0'..='\u{1f}'
            | '\u{7f}'..='\u{a0}'
            | '\u{2028}'..='\u{202e}'
            | '\u{2066}'..='\u{2069}'
            | '\u{feff}'
            | '\u{fffe}'
            | '\u{ffff}' => {
                let _ = write!(text, "\\u{:04x}", u32::from(character));
            }
            _ => text.push(character),
        }
    }
    text.push('"');
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;
    use crate::policy::{Diagnostics, Node, Sources, decode};

    fn text() -> impl Strategy<Value = String> {
        let awkward = "(a|1|null|No|~|<<|---|\\.\\.\\.|\
                       [ \t\r\n:#&*!|>'\"%@`,?\\[\\]{}\\\\\u{0}\u{1a}\u{85}\u{2028}\u{feff}-]){0,6}";
        prop_oneof![awkward, "[a-b :.-]{0,6}", prop::collection::vec(any::<char>(), 0..8).prop_map(String::from_iter)]
    }

    fn values() -> impl Strategy<Value = Value> {
        let leaf = prop_oneof![4 => text().prop_map(Value::from), 1 => any::<i32>().prop_map(Value::from)];
        leaf.prop_recursive(4, 24, 4, |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
                prop::collection::vec((text(), inner), 0..4).prop_map(Value::from_iter),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]

        #[test]
        fn any_document_reads_back_exactly(value in values()) {
            let document = json!({"key": value, "after": true});
            let (mut sources, mut diagnostics) = (Sources::default(), Diagnostics::default());
            let file = sources.add(Path::new("policy.yaml"), decode(render(&document).as_bytes()).unwrap());
            let read = Node::parse(sources.get(file).unwrap(), file, &mut diagnostics);
            prop_assert!(!diagnostics.has_errors(), "{}", render(&document));
            prop_assert_eq!(read.unwrap().to_json(), document);
        }
    }
}
