//! Constants that no request can match, or that match more than they seem to.

use super::usage::Clause;
use super::{Finding, paths};
use crate::condition::time::Part;
use crate::condition::{Attribute, Input, Keys, Number, Ranges, Test, TextOp, literal, syntax};
use crate::request::{host, parse_ip};

pub(super) fn impossible(clause: &Clause<'_>) -> Option<Finding> {
    match clause.test {
        Test::Text(Attribute::Host | Attribute::DestinationHost, op) => host_literal(clause, op),
        Test::Text(Attribute::Path, op) => paths::literal(clause, op),
        Test::Text(Attribute::Method, op) => method(clause, op),
        Test::Header(header) => header_name(clause, &header.0),
        Test::HasHeader(name) => header_name(clause, name),
        Test::Number(number, ranges) => out_of_range(clause, *number, ranges),
        Test::Interpreted(program) => program.inputs().iter().find_map(|input| match input {
            Input::Attribute(Attribute::Headers, Keys::Only(names)) => {
                names.iter().find_map(|name| header_name(clause, name))
            }
            Input::Attribute(Attribute::DestinationIp | Attribute::OriginIp, _) => network_as_text(clause),
            _ => None,
        }),
        _ => None,
    }
}

pub(super) fn open_suffix(clause: &Clause<'_>) -> Option<Finding> {
    let Test::Text(attribute @ (Attribute::Host | Attribute::DestinationHost), TextOp::Suffix(suffix)) = clause.test
    else {
        return None;
    };
    // One that starts with a hyphen is meant to end a label.
    suffix.starts_with(char::is_alphanumeric).then(|| {
        let name = attribute.name();
        let hint = format!("write {name} == '{suffix}' || {name}.endsWith('.{suffix}')");
        Finding::new(
            "host-suffix",
            &clause.bytes,
            format!("without a leading dot, this also matches evil{suffix}"),
            hint,
        )
    })
}

fn host_literal(clause: &Clause<'_>, op: &TextOp) -> Option<Finding> {
    // A part of a host is checked with a label that makes it whole.
    let (before, after, verb) = match op {
        TextOp::OneOf(_) => ("", "", "is"),
        TextOp::Prefix(_) => ("", "a", "starts with"),
        TextOp::Suffix(_) => ("a", "", "ends with"),
        // An IPv6 address has these.
        TextOp::Contains(text) if !text.contains([':', '[', ']']) => ("a", "a", "contains"),
        TextOp::Contains(_) | TextOp::Extract(_) => return None,
    };
    op.literals().iter().find_map(|text| {
        let is_part_of_ipv6 = (text.starts_with('[') && before.is_empty() && !after.is_empty())
            || (text.ends_with(']') && !before.is_empty());
        let whole = [before, text, after].concat();
        let hint = match host::normalise(&whole) {
            _ if is_part_of_ipv6 => return None,
            Ok(normal) if normal == whole => return None,
            Ok(normal) => match normal.strip_prefix(before).and_then(|rest| rest.strip_suffix(after)) {
                Some(part) if !part.is_empty() => format!("write '{part}'"),
                _ => "write whole labels, in that form".to_owned(),
            },
            Err(_) if text.contains('*') => "there are no wildcards; write endsWith('.example.com')".to_owned(),
            Err(_) => "write the name alone, without scheme, path or spaces".to_owned(),
        };
        let message =
            format!("no host {verb} {text:?}: hosts are in lower case and punycode, without port or trailing dot");
        Some(Finding::new("host-literal", &clause.bytes, message, hint))
    })
}

fn method(clause: &Clause<'_>, op: &TextOp) -> Option<Finding> {
    let is_listed = |method: &str| op.literals().iter().any(|listed| **listed == *method);
    let text =
        op.literals().iter().find(|text| text.contains(char::is_lowercase) && !is_listed(&text.to_uppercase()))?;
    let message = format!("clients send methods in upper case, so {text:?} will not match");
    Some(Finding::new("method-literal", &clause.bytes, message, format!("write '{}'", text.to_uppercase())))
}

fn header_name(clause: &Clause<'_>, name: &str) -> Option<Finding> {
    let (message, hint) = if name.starts_with(':') {
        ("request.headers has no pseudo-headers", "read request.host, request.path or request.method".to_owned())
    } else if name.contains(char::is_uppercase) {
        ("header names are in lower case", format!("write '{}'", name.to_lowercase()))
    } else {
        return None;
    };
    Some(Finding::new("header-name", &clause.bytes, format!("{message}, so no request has {name:?}"), hint))
}

fn network_as_text(clause: &Clause<'_>) -> Option<Finding> {
    let names = syntax::names(clause.text);
    let [(attribute, _)] = names.as_slice() else { return None };
    let mut strings = clause.text.split(['\'', '"']).skip(1).step_by(2);
    let is_other_spelling = |text: &str| parse_ip(text).is_some_and(|ip| ip.to_string() != text);
    let network =
        strings.find(|text| (text.contains('/') && literal::network(text).is_ok()) || is_other_spelling(text))?;
    let attribute = attribute.get(..attribute.find(".ip")? + ".ip".len())?;
    let message = format!("this compares text, and no address is spelt {network:?}");
    Some(Finding::new("address-literal", &clause.bytes, message, format!("write inIpRange({attribute}, '{network}')")))
}

fn out_of_range(clause: &Clause<'_>, number: Number, ranges: &Ranges) -> Option<Finding> {
    let (name, (least, greatest), hint) = match number {
        Number::Time => return None,
        Number::Port => ("destination.port".to_owned(), (0, u16::MAX.into()), "check the number"),
        Number::TimePart(part, _) => (format!("{}()", part.accessor()), part.bounds(), numbering_hint(part)),
    };
    let mut ends =
        ranges.0.iter().flat_map(|(from, to)| [*from, *to]).filter(|end| ![i64::MIN, i64::MAX].contains(end));
    ends.any(|end| !(least..=greatest).contains(&end)).then(|| {
        let message = format!("{name} is from {least} to {greatest}, and this compares it with a value beyond that");
        Finding::new("out-of-range", &clause.bytes, message, hint)
    })
}

fn numbering_hint(part: Part) -> &'static str {
    match part {
        Part::DayOfWeek => "Sunday is 0 and Saturday is 6",
        Part::Month => "January is 0 and December is 11",
        Part::Date | Part::DayOfMonth => "getDate() counts from 1, and getDayOfMonth() from 0",
        Part::Hours => "midnight is 0",
        Part::FullYear => "write the year in four digits",
        Part::DayOfYear | Part::Minutes | Part::Seconds | Part::Milliseconds => "it counts from 0",
    }
}
