//! A request as text to paste: into a shell, or into a file for `iamgate test`.
//! Whoever sent the request chose its contents, so nothing in it may act on the shell or the terminal.

use serde_json::{Value, json};

use super::recent::target;
use crate::request::{JsonMap, RequestFields};

const FLAGS: [(&str, &str); 10] = [
    ("principal", "--principal"),
    ("groups", "--group"),
    ("url", "--url"),
    ("method", "--method"),
    ("destination", "--destination"),
    ("sourceIp", "--source-ip"),
    ("time", "--time"),
    ("workload", "--workload"),
    ("resource", "--resource"),
    ("permission", "--permission"),
];

pub(super) fn command(policy: &str, request: &RequestFields) -> String {
    let mut rest = fields(request);
    let mut lines = vec![format!("iamgate check --explain {}", argument("--policy", policy))];
    for (field, flag) in FLAGS {
        if let Some(values) = rest.get(field).and_then(flag_values) {
            lines.extend(values.into_iter().map(|value| argument(flag, value)));
            rest.shift_remove(field);
        }
    }
    if !rest.is_empty() {
        lines.push(argument("--request", &visible_json(&rest.into())));
    }
    lines.join(" \\\n  ")
}

pub(super) fn test_case(request: &RequestFields, is_allowed: bool) -> String {
    let caller = request.principal.as_deref().unwrap_or("an anonymous caller");
    let (outcome, expected) = if is_allowed { ("allowed", "allow") } else { ("refused", "deny") };
    let name = visible_json(&format!("{caller} is {outcome} {}", target(request)).trim_end().into());
    let lines: Vec<_> =
        fields(request).iter().map(|(field, value)| format!("    {field}: {}\n", visible_json(value))).collect();
    format!("- name: {name}\n  request:\n{}  expect: {expected}\n", lines.concat())
}

fn fields(request: &RequestFields) -> JsonMap {
    json!(request).as_object().cloned().unwrap_or_default()
}

/// The values, if repeating a flag says them exactly. `--group` would split a list or read JSON.
fn flag_values(value: &Value) -> Option<Vec<&str>> {
    let values = match value {
        Value::Array(items) => {
            let single = |name: &&str| !name.contains([',', '[']);
            items.iter().map(|item| item.as_str().filter(single)).collect::<Option<_>>()?
        }
        _ => vec![value.as_str()?],
    };
    values.iter().all(|value| !value.contains(is_invisible) && !value.contains('\\')).then_some(values)
}

fn argument(flag: &str, value: &str) -> String {
    let joiner = if value.starts_with('-') { '=' } else { ' ' };
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"@+:,./_-".contains(&byte);
    if !value.is_empty() && value.bytes().all(is_plain) {
        format!("{flag}{joiner}{value}")
    } else {
        format!("{flag}{joiner}'{}'", value.replace('\'', r"'\''"))
    }
}

/// JSON that is also YAML, with an escape for each character that does not show.
/// A backslash is `\u005c`, since fish reads `\\` and `\'` even inside single quotes.
fn visible_json(value: &Value) -> String {
    let escape = |character: char| {
        if is_invisible(character) { format!("\\u{:04x}", u32::from(character)) } else { character.into() }
    };
    value.to_string().replace(r"\\", r"\u005c").chars().map(escape).collect()
}

fn is_invisible(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
        || matches!(character, '\u{61c}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}
