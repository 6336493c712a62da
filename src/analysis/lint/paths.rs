//! Tests of `request.path` that match less, or more, than they seem to.

use cel::parser::pratt_parser::TokenKind;

use super::Finding;
use super::usage::Clause;
use crate::condition::{Attribute, Test, TextOp, normal_form, syntax};
use crate::request::{PathReadings, escapes};

pub(super) fn literal(clause: &Clause<'_>, op: &TextOp) -> Option<Finding> {
    op.literals()
        .iter()
        .filter(|text| !(text.is_empty() && matches!(op, TextOp::Prefix(_) | TextOp::Suffix(_))))
        .find_map(|text| {
            // A part of a path is checked with something that makes it whole. Digits also complete an escape.
            let (before, after, verb) = match op {
                TextOp::OneOf(_) => ("", "", "is"),
                TextOp::Prefix(_) if text.ends_with('%') => ("", "20", "starts with"),
                TextOp::Prefix(_) if text.chars().rev().nth(1) == Some('%') => return None,
                TextOp::Prefix(_) => ("", "0", "starts with"),
                TextOp::Suffix(_) => ("/a", "", "ends with"),
                // Some spelling of a path has any other text.
                TextOp::Contains(_) | TextOp::Extract(_) if text.contains(['?', '#']) => ("/a", "", "contains"),
                TextOp::Contains(_) | TextOp::Extract(_) => return None,
            };
            let (cause, hint) = literal_error(text, before, after, op, clause.excludes)?;
            Some(Finding::new("path-literal", &clause.bytes, format!("no path {verb} {text:?}: {cause}"), hint))
        })
}

pub(super) fn open_prefix(clause: &Clause<'_>) -> Option<Finding> {
    let Test::Text(Attribute::Path, TextOp::Prefix(prefix)) = clause.test else { return None };
    // One that ends in a hyphen or a dot is meant to stop inside a segment.
    let last = escapes::characters(prefix).last().and_then(|character| character.value);
    (!clause.excludes && last.is_some_and(char::is_alphanumeric)).then(|| {
        let message = format!("this also matches longer names, such as {prefix}-private");
        let hint = format!("write request.path == '{prefix}' || request.path.startsWith('{prefix}/')");
        Finding::new("path-prefix", &clause.bytes, message, hint)
    })
}

pub(super) fn exclusion(clause: &Clause<'_>) -> Option<Finding> {
    let excludes = match clause.test {
        Test::Text(Attribute::Path, op) if op.is_anchored() => clause.excludes,
        _ if clause.reads(Attribute::Path) => {
            let is_text_test = |name: &str| name.starts_with("request.path.") && name != "request.path.size";
            let inverts =
                |kind| matches!(kind, TokenKind::TokExclamation | TokenKind::TokExclamationEqual | TokenKind::TokFalse);
            let is_inverted = syntax::tokens(clause.text).filter(|token| inverts(token.kind)).count() % 2 == 1;
            // `path.extract(…) != ''` asks for a match, where `!= 'admin'` refuses one.
            let is_inverted = is_inverted != (clause.text.ends_with(" ''") || clause.text.ends_with(" \"\""));
            syntax::names(clause.text).iter().any(|(name, _)| is_text_test(name)) && clause.excludes != is_inverted
        }
        _ => false,
    };
    excludes.then(|| {
        let message =
            "excluding a path is fragile: other capitals, a suffix or a double escape may reach the same page";
        Finding::new("path-exclusion", &clause.bytes, message, "list the paths that are allowed instead")
    })
}

/// Why the text is not part of a normal path as clients send it, and what to write.
fn literal_error(text: &str, before: &str, after: &str, op: &TextOp, excludes: bool) -> Option<(String, String)> {
    let found = |cause: &str, hint: &str| Some((cause.to_owned(), hint.to_owned()));
    let whole = [before, text, after].concat();
    if text.contains("/*") || (text.starts_with('*') && whole != "*") {
        return found("there are no wildcards", "use startsWith or endsWith, without the *");
    }
    if text.contains("://") {
        return found("a path has no scheme or host", "test request.host for the host");
    }
    if text.contains(['?', '#']) {
        return found("the query and fragment are cut off", "leave them out");
    }
    if !whole.starts_with('/') && whole != "*" {
        return found("a path starts with /", &format!("write '/{}'", text.trim_start()));
    }
    let readings = match PathReadings::of("OPTIONS", &whole) {
        Ok(readings) => readings,
        Err(cause) => return found(&cause.to_string(), "a request with such a path is answered with 400"),
    };
    // A restriction matches every spelling, so only what is wrong in every spelling is reported.
    let has_dots = whole.split('/').any(|segment| matches!(segment, "." | ".."));
    if excludes && !has_dots && !whole.contains("//") {
        return None;
    }
    let unescaped = "clients escape spaces and what is not ASCII";
    if escapes::has_escaped_slash(text) && normal_form(op, text).is_some() {
        return if escaped(text) == text { None } else { found(unescaped, &format!("write '{}'", escaped(text))) };
    }
    let normal = escaped(readings.second().unwrap_or(readings.as_sent()));
    let hint = match normal.strip_prefix(before).and_then(|rest| rest.strip_suffix(after)) {
        // Listed beside its normal form, it is there for the reading as sent.
        Some(part) if op.literals().iter().any(|listed| **listed == *part) => return None,
        Some(part) => format!("write '{part}'"),
        None => "leave out dot segments and parameters".to_owned(),
    };
    let is_unescaped = escaped(text) != text;
    found(if is_unescaped { unescaped } else { "it is not in normal form" }, &hint)
}

fn escaped(path: &str) -> String {
    let spelling =
        |byte: u8| if byte.is_ascii_graphic() { char::from(byte).to_string() } else { format!("%{byte:02X}") };
    path.bytes().map(spelling).collect()
}
