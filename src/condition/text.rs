//! Typed tests of a string.

use smallvec::SmallVec;
use smol_str::SmolStr;

/// A comparison of a string with literals. Short ones are inline: in a large policy, each pointer is a cache miss.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum TextOp {
    /// Equal to one of these, which are sorted.
    OneOf(SmallVec<[SmolStr; 1]>),
    Prefix(SmolStr),
    Suffix(SmolStr),
    Contains(SmolStr),
    Extract(Box<Extraction>),
}

/// A test of what `extract` gives.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Extraction {
    pub prefix: SmolStr,
    pub suffix: SmolStr,
    pub op: TextOp,
    /// A `!=` on the path is part of the test, since other spellings apply to the comparison as a whole.
    pub negated: bool,
}

impl TextOp {
    pub(crate) fn one_of<'a>(texts: impl IntoIterator<Item = &'a str>) -> Self {
        let mut texts: SmallVec<[SmolStr; 1]> = texts.into_iter().map(SmolStr::new).collect();
        texts.sort_unstable();
        Self::OneOf(texts)
    }

    /// Whether its literals stand at an end of the string.
    pub(crate) fn is_anchored(&self) -> bool {
        matches!(self, Self::OneOf(_) | Self::Prefix(_) | Self::Suffix(_))
    }

    /// The same kind of test, of this text alone.
    pub(crate) fn with(&self, text: &str) -> Self {
        match self {
            Self::OneOf(_) => Self::one_of([text]),
            Self::Prefix(_) => Self::Prefix(text.into()),
            Self::Suffix(_) => Self::Suffix(text.into()),
            Self::Contains(_) | Self::Extract(_) => Self::Contains(text.into()),
        }
    }

    #[inline(always)]
    pub(crate) fn matches(&self, text: &str) -> bool {
        match self {
            Self::OneOf(texts) => match texts.as_slice() {
                [only] => only.as_str() == text,
                texts => texts.binary_search_by(|other| other.as_str().cmp(text)).is_ok(),
            },
            Self::Prefix(prefix) => text.starts_with(prefix.as_str()),
            Self::Suffix(suffix) => text.ends_with(suffix.as_str()),
            Self::Contains(part) => contains(text, part),
            Self::Extract(extraction) => extraction.matches(text),
        }
    }

    /// The literals that are compared with the string. An extraction's are those of its template.
    pub(crate) fn literals(&self) -> &[SmolStr] {
        match self {
            Self::OneOf(texts) => texts,
            Self::Prefix(text) | Self::Suffix(text) | Self::Contains(text) => std::slice::from_ref(text),
            Self::Extract(extraction) => std::slice::from_ref(&extraction.prefix),
        }
    }
}

impl Extraction {
    #[inline(never)]
    fn matches(&self, text: &str) -> bool {
        self.accepts(extract(text, &self.prefix, &self.suffix))
    }

    fn accepts(&self, extracted: &str) -> bool {
        self.op.matches(extracted) != self.negated
    }

    /// Substrings of which every text that matches has at least one.
    pub(crate) fn required_substrings(&self) -> Vec<String> {
        let Self { prefix, suffix, op, negated } = self;
        match op {
            // That is what a text without the template gives.
            _ if self.accepts("") => vec![String::new()],
            TextOp::OneOf(texts) if !negated => texts.iter().map(|text| format!("{prefix}{text}{suffix}")).collect(),
            TextOp::Prefix(text) if !negated => vec![format!("{prefix}{text}")],
            TextOp::Suffix(text) if !negated => vec![format!("{text}{suffix}")],
            _ => vec![prefix.to_string()],
        }
    }
}

/// What stands between the first `prefix` and the next `suffix`, or the end if that is empty. Else `""`.
pub(crate) fn extract<'a>(text: &'a str, prefix: &str, suffix: &str) -> &'a str {
    let rest = text.split_once(prefix).map_or("", |(_, rest)| rest);
    if suffix.is_empty() { rest } else { rest.split_once(suffix).map_or("", |(found, _)| found) }
}

#[inline(never)]
fn contains(text: &str, part: &str) -> bool {
    text.contains(part)
}
