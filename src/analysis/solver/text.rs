//! The theory solver for strings: equality, prefix, suffix and substrings, over the values that a request can carry.

use std::cell::Cell;

use smol_str::SmolStr;

use super::{NoValue, substrings};
use crate::condition::{Attribute, JsonPath, TextOp};
use crate::request::{self, Address, Principal, host, permission};

/// A string in a request.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Field {
    /// An attribute. For those of the resource, this is the value that the route gives.
    Attribute(Attribute),
    Header(String),
    /// A claim or an API attribute, if it is a string.
    Json(JsonPath),
    Workload,
    /// The route's permission, with `#` before the verb so that wildcards become prefixes and suffixes.
    Permission,
    UserEmail,
    AccountEmail,
    Pool,
    PoolSubject,
    TrustDomain,
    PeerPath,
    DeviceFact(String),
    /// A tag's value by key, or by key id, on a resource that is not known.
    Tag(String, bool),
}

/// The strings that one field can hold.
#[derive(Clone, Copy)]
pub(super) struct Language {
    pub is_valid: fn(&str) -> bool,
    /// Strings of which one completes any prefix or suffix of a valid string.
    pub fillers: &'static [&'static str],
    /// Whether `fillers` may fail to complete this prefix and suffix.
    pub fillers_are_incomplete: fn(&str, &str) -> bool,
    /// A character that every valid string has exactly once.
    pub separator: Option<char>,
    /// Every valid string, where they are few.
    pub enumerate: Option<fn() -> Vec<String>>,
}

/// A string test and the outcome that it must have.
pub(super) type Constraint<'a> = (&'a TextOp, bool);

pub(super) const ANY: Language = Language {
    is_valid: |_| true,
    fillers: &["x"],
    fillers_are_incomplete: |_, _| false,
    separator: None,
    enumerate: None,
};

impl Field {
    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Attribute(attribute) => attribute.name(),
            Self::Header(_) => Attribute::Headers.name(),
            Self::Json(_) => "a claim or an API attribute",
            Self::Workload => "the workload",
            Self::Permission => "the permission",
            Self::DeviceFact(_) => Attribute::Device.name(),
            Self::Tag(..) => "a tag",
            _ => "the principal",
        }
    }

    pub(super) fn language(&self) -> Language {
        let of = |is_valid, fillers| Language { is_valid, fillers, ..ANY };
        let email = |fillers| Language {
            separator: Some('@'),
            ..of(|text| Principal::of_email(text).is_some_and(|principal| principal.email() == Some(text)), fillers)
        };
        match self {
            Self::Attribute(Attribute::Host) => Language {
                fillers_are_incomplete: |start, end| {
                    start.starts_with('[') || end.ends_with(']') || is_long(start, end)
                },
                ..of(
                    |text| host::normalise(text).is_ok_and(|host| host == text),
                    &["example.com", "x", "::1]", "1]", "[::"],
                )
            },
            Self::Attribute(Attribute::DestinationHost) => Language {
                fillers_are_incomplete: is_long,
                ..of(
                    |text| !is_long(text, "") && host::address(text) == Ok(Address::Name(text.into())),
                    &["example.com", "x"],
                )
            },
            Self::Attribute(Attribute::Method) => {
                of(|text| !text.is_empty() && is_trimmed(text), &["GET", "POST", "PUT"])
            }
            Self::Attribute(Attribute::RegionCode) => Language {
                enumerate: Some(region_codes),
                ..of(|text| request::region_code(text).as_deref() == Some(text), &[])
            },
            Self::Attribute(Attribute::ResourceName | Attribute::ResourceType | Attribute::ResourceService) => {
                of(is_trimmed, &["x"])
            }
            Self::Workload => of(is_trimmed, &["spiffe://example.com/x"]),
            Self::Permission => Language {
                separator: Some('#'),
                fillers_are_incomplete: |_, _| true,
                ..of(is_permission, PERMISSION_FILLERS)
            },
            Self::UserEmail => email(&["someone@example.com", "someone"]),
            Self::AccountEmail => email(&["someone@example.iam.gserviceaccount.com", "someone"]),
            Self::Pool => Language {
                fillers_are_incomplete: |_, _| true,
                ..of(|text| request::split_pool(text) == Some((text, "")), POOL_FILLERS)
            },
            Self::PoolSubject => of(|text| Principal::federated("", text).is_some(), &["someone"]),
            Self::TrustDomain => of(|text| Principal::trust_domain(text).as_deref() == Some(text), &["example.com"]),
            Self::PeerPath => of(|text| Principal::peer(&format!("example.com/{text}")).is_some(), &["someone"]),
            Self::Attribute(_) | Self::Header(_) | Self::Json(_) | Self::DeviceFact(_) | Self::Tag(..) => ANY,
        }
    }
}

/// The resource names that are a destination group's, or those that are not.
pub(super) fn resource_names(of_group: bool) -> Language {
    match of_group {
        true => Language {
            is_valid: |name| is_trimmed(name) && names_destination_group(name),
            fillers: &["x", "x/destGroups/x"],
            ..ANY
        },
        false => Language { is_valid: |name| is_trimmed(name) && !names_destination_group(name), ..ANY },
    }
}

pub(super) fn names_destination_group(name: &str) -> bool {
    name.contains("/destGroups/")
}

/// Fillers that cover the three forms of a wildcard.
const PERMISSION_FILLERS: &[&str] =
    &["example.googleapis.com/things#use", "example.googleapis.com/things", "things#use", "things", "use"];

/// Fillers that cover the only tests made of a pool: its project as a prefix, and its id as a suffix.
const POOL_FILLERS: &[&str] = &[
    "iam.googleapis.com/locations/global/workforcePools/example",
    "iam.googleapis.com/locations/global/workforcePools",
    "0/locations/global/workloadIdentityPools/example",
    "0/locations/global/workloadIdentityPools",
    "locations/global/workloadIdentityPools/example",
    "locations/global/workloadIdentityPools",
];

/// Finds a string of the language that satisfies every constraint.
pub(super) fn find_value(
    language: Language,
    constraints: &[Constraint<'_>],
    work: &mut u64,
) -> Result<String, NoValue> {
    let tries = Cell::new(0);
    let fits = |text: &str| {
        tries.set(tries.get() + 1);
        constraints.iter().all(|(op, wanted)| op.matches(text) == *wanted) && (language.is_valid)(text)
    };
    let found = first_fit(language, constraints, &fits, work);
    *work += tries.get() * (4 + constraints.len() as u64);
    found
}

/// Tries strings that may satisfy the constraints, plainest first.
fn first_fit(
    language: Language,
    constraints: &[Constraint<'_>],
    fits: &impl Fn(&str) -> bool,
    work: &mut u64,
) -> Result<String, NoValue> {
    if let Some(listed) = shortest_list(constraints) {
        return listed.iter().find(|text| fits(text)).map(|text| text.to_string()).ok_or(NoValue::Unsat);
    }
    if let Some(enumerate) = language.enumerate {
        return ["US", "DE"]
            .map(String::from)
            .into_iter()
            .find(|text| fits(text))
            .or_else(|| enumerate().into_iter().find(|text| fits(text)))
            .ok_or(NoValue::Unsat);
    }
    let (start, end) = required_affixes(constraints).ok_or(NoValue::Unsat)?;
    let filled = |filler: &str| [start, filler, end].concat();
    let alone = (end.is_empty() && !start.is_empty()).then(|| start.to_owned());
    let shared = (0..=start.len().min(end.len())).filter_map(|length| end.split_at_checked(length));
    let overlapped = shared.filter(|(shared, _)| start.ends_with(shared)).map(|(_, rest)| [start, rest].concat());
    let mut plain = alone.into_iter().chain(language.fillers.iter().map(|filler| filled(filler))).chain(overlapped);
    if let Some(text) = plain.find(|text| fits(text)) {
        return Ok(text);
    }
    // What is left has something between the two ends.
    let can_fill =
        |build: &dyn Fn(&str) -> String| language.fillers.iter().any(|filler| (language.is_valid)(&build(filler)));
    let ends_are_valid = (start.is_empty() || can_fill(&|filler| [start, filler].concat()))
        && (end.is_empty() || can_fill(&|filler| [filler, end].concat()));
    let repeats_separator =
        language.separator.is_some_and(|separator| start.contains(separator) && end.contains(separator));
    if repeats_separator || !(ends_are_valid || (language.fillers_are_incomplete)(start, end)) {
        return Err(NoValue::Unsat);
    }
    if constraints.iter().any(|(op, _)| !op.is_anchored())
        && let Some(text) =
            substrings::candidates(language, constraints, (start, end), work)?.into_iter().find(|text| fits(text))
    {
        return Ok(text);
    }
    let excluded: usize = constraints.iter().map(|(op, _)| op.literals().len()).sum();
    let varied = (0..excluded + 36).map(distinct_word).flat_map(|word| {
        let around =
            move |filler| [format!("{filler}{word}"), format!("{word}{filler}"), format!("{word}{filler}{word}")];
        language.fillers.iter().flat_map(around)
    });
    varied.map(|filler| filled(&filler)).find(|text| fits(text)).ok_or(NoValue::Unknown)
}

/// The shortest of the lists that the string must be in.
pub(super) fn shortest_list<'a>(constraints: &[Constraint<'a>]) -> Option<&'a [SmolStr]> {
    let lists = constraints.iter().filter(|(op, wanted)| *wanted && matches!(op, TextOp::OneOf(_)));
    lists.map(|(op, _)| op.literals()).min_by_key(|list| list.len())
}

/// Returns the required prefix and suffix, or `None` if the constraints on them conflict.
pub(super) fn required_affixes<'a>(constraints: &[Constraint<'a>]) -> Option<(&'a str, &'a str)> {
    let (mut start, mut end) = ("", "");
    for constraint in constraints {
        match constraint {
            (TextOp::Prefix(prefix), true) if prefix.len() > start.len() => start = prefix,
            (TextOp::Suffix(suffix), true) if suffix.len() > end.len() => end = suffix,
            _ => {}
        }
    }
    let agree = constraints.iter().all(|(op, wanted)| match op {
        TextOp::Prefix(_) => op.matches(start) == *wanted,
        TextOp::Suffix(_) => op.matches(end) == *wanted,
        TextOp::OneOf(_) | TextOp::Contains(_) | TextOp::Extract(_) => true,
    });
    agree.then_some((start, end))
}

/// A different short word for each number.
fn distinct_word(number: usize) -> String {
    let character = char::from_digit((number % 36) as u32, 36).unwrap_or('x');
    if number < 36 { character.to_string() } else { format!("{character}{}{character}", number / 36) }
}

fn is_trimmed(text: &str) -> bool {
    text.trim() == text
}

/// Whether the text is near the length at which a host is refused.
fn is_long(start: &str, end: &str) -> bool {
    start.len() + end.len() > 1000
}

fn is_permission(text: &str) -> bool {
    let dotted = text.replacen('#', ".", 1);
    text.split_once('#').is_some_and(|(_, verb)| !verb.contains('.'))
        && permission::canonical(&dotted).as_deref() == Some(&dotted)
}

fn region_codes() -> Vec<String> {
    ('A'..='Z').flat_map(|first| ('A'..='Z').map(move |second| String::from_iter([first, second]))).collect()
}

#[cfg(test)]
mod tests {
    use super::super::path;
    use super::*;
    use crate::testing::Rng;

    /// A wrong `Unsat` would be a false proof, so every language is tried on the ends of its own strings.
    #[test]
    fn the_affixes_of_a_valid_string_are_never_unsat() {
        let host = ["a", "0", "0x", "1", ".", "-", "_", "[::1]", "[2001:db8::a]", "xn--"];
        let email = ["a", "@", ".", "/", "*", "é", "-", ";"];
        let path = [
            "/", "/", "/", ".", "a", " ", "é", "%20", "%2F", "%3A", "%3b", "%40", "%5B", "%60", "%61", "%7B", "%C2",
            "%A0", "%85", "\\",
        ];
        let name = ["a", " ", "/", "/destGroups/", "*"];
        for (language, pieces) in [
            (Field::Attribute(Attribute::Host).language(), &host[..]),
            (Field::Attribute(Attribute::DestinationHost).language(), &host),
            (Field::Attribute(Attribute::Method).language(), &name),
            (Field::Attribute(Attribute::RegionCode).language(), &["A", "Z", "Q"]),
            (Field::Attribute(Attribute::ResourceName).language(), &name),
            (resource_names(true), &name),
            (resource_names(false), &name),
            (Field::Permission.language(), &["a.googleapis.com/", "a.b/", "a", ".", "#", "a#b"]),
            (Field::UserEmail.language(), &email),
            (Field::AccountEmail.language(), &email),
            (Field::PoolSubject.language(), &name),
            (Field::PeerPath.language(), &name),
            (path::NORMAL, &path),
            (path::AS_SENT, &path),
        ] {
            let rng = &mut Rng(1);
            let texts = std::iter::repeat_with(|| rng.several(1..=5, |rng| rng.pick(pieces)).concat()).take(20_000);
            let valid: Vec<String> = texts.filter(|text| (language.is_valid)(text)).take(100).collect();
            assert_eq!(valid.len(), 100, "{pieces:?}");
            for text in &valid {
                let cuts = Vec::from_iter((0..=text.len()).filter(|cut| text.is_char_boundary(*cut)));
                let alone = cuts.iter().flat_map(|cut| [(*cut, text.len()), (0, *cut)]);
                for (start, end) in alone.chain(rng.several(5..=5, |rng| (rng.pick(&cuts), rng.pick(&cuts)))) {
                    let ops = [TextOp::Prefix(text[..start].into()), TextOp::Suffix(text[end..].into())];
                    assert_ne!(
                        find_value(language, &[(&ops[0], true), (&ops[1], true)], &mut 0),
                        Err(NoValue::Unsat),
                        "{text} {ops:?}"
                    );
                }
            }
        }
    }
}
