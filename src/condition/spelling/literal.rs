//! Every spelling of the literal of an equality, prefix or suffix.

use smallvec::{SmallVec, smallvec};
use smol_str::SmolStr;

use super::classify_characters;
use crate::condition::TextOp;
use crate::request::escapes::{self, Character};

/// A path literal that matches in any percent-encoding. Plain characters need one spelling: normalising gives it.
#[derive(Debug)]
pub(crate) struct Literal {
    op: TextOp,
    /// The alternative spellings of each piece of the literal, in order.
    pieces: Vec<Vec<SmolStr>>,
    has_parameter: bool,
}

impl Literal {
    pub(super) fn new(op: &TextOp, text: &str) -> Self {
        let mut pieces: Vec<Vec<SmolStr>> = Vec::new();
        let mut after_slash = None;
        for (character, is_decodable) in classify_characters(text) {
            let mut spellings = spellings_of(character, is_decodable);
            let is_slash = is_decodable && character.is_slash();
            // The normal reading merges an escaped slash with those beside it.
            if is_slash && after_slash.is_some_and(|was_escape| was_escape || character.is_escape()) {
                spellings.push(SmolStr::default());
            }
            after_slash = is_slash.then(|| character.is_escape());
            match (pieces.last_mut().map(Vec::as_mut_slice), spellings.as_slice()) {
                (Some([fixed]), [only]) => *fixed = [fixed.as_str(), only].concat().into(),
                _ => pieces.push(spellings),
            }
        }
        Self { op: op.with(text), pieces, has_parameter: escapes::decoded(text).contains(';') }
    }

    /// Whether it has a `;`, which only the path with its parameters can match.
    pub(crate) fn has_parameter(&self) -> bool {
        self.has_parameter
    }

    pub(super) fn matches(&self, path: &str) -> bool {
        match self.op {
            TextOp::OneOf(_) => rests(path, self.pieces.iter(), |rest, part| rest.strip_prefix(part)).contains(&""),
            TextOp::Suffix(_) => {
                !rests(path, self.pieces.iter().rev(), |rest, part| rest.strip_suffix(part)).is_empty()
            }
            _ => !rests(path, self.pieces.iter(), |rest, part| rest.strip_prefix(part)).is_empty(),
        }
    }

    /// A test for each spelling, unless there are more than `max_spellings`.
    pub(crate) fn listed(&self, max_spellings: usize) -> Option<Vec<TextOp>> {
        let mut texts = vec![String::new()];
        for piece in &self.pieces {
            if texts.len() * piece.len() > max_spellings {
                return None;
            }
            texts = texts.iter().flat_map(|text| piece.iter().map(move |part| format!("{text}{part}"))).collect();
        }
        Some(texts.iter().map(|text| self.op.with(text)).collect())
    }

    /// A test that every spelling passes.
    pub(crate) fn outline(&self) -> TextOp {
        let fixed = |piece: Option<&Vec<SmolStr>>| match piece.map(Vec::as_slice) {
            Some([only]) => only.clone(),
            _ => SmolStr::default(),
        };
        match self.op {
            TextOp::Suffix(_) => TextOp::Suffix(fixed(self.pieces.last())),
            _ => TextOp::Prefix(fixed(self.pieces.first())),
        }
    }
}

/// What can be left of the path once a spelling of each piece is stripped.
fn rests<'a, 'b>(
    path: &'a str,
    pieces: impl Iterator<Item = &'b Vec<SmolStr>>,
    strip: impl Fn(&'a str, &str) -> Option<&'a str>,
) -> SmallVec<[&'a str; 4]> {
    let mut rests: SmallVec<[&str; 4]> = smallvec![path];
    for piece in pieces {
        let strip = &strip;
        rests = rests.iter().flat_map(|rest| piece.iter().filter_map(move |part| strip(rest, part))).collect();
        if rests.is_empty() {
            break;
        }
        rests.sort_unstable_by_key(|rest| rest.len());
        rests.dedup_by_key(|rest| rest.len());
    }
    rests
}

fn spellings_of(character: Character<'_>, is_decodable: bool) -> Vec<SmolStr> {
    let mut spellings = vec![SmolStr::new(character.raw)];
    if !character.is_escape() && character.value.is_some_and(escapes::is_plain) {
        return spellings;
    }
    // A raw `%` always begins an escape.
    let raw = character.value.filter(|value| is_decodable && *value != '%').map(String::from);
    let slash = (is_decodable && character.is_slash()).then(|| "/".to_owned());
    let escaped = character.value.map_or_else(|| character.raw.to_ascii_uppercase(), escapes::escape);
    for spelling in raw.into_iter().chain(slash).chain(in_each_case(&escaped)) {
        if spellings.iter().all(|known| *known != spelling) {
            spellings.push(spelling.into());
        }
    }
    spellings
}

fn in_each_case(upper: &str) -> Vec<String> {
    upper.chars().fold(vec![String::new()], |starts, digit| {
        let cases = [Some(digit), digit.is_ascii_uppercase().then(|| digit.to_ascii_lowercase())];
        starts.iter().flat_map(|start| cases.iter().flatten().map(move |digit| format!("{start}{digit}"))).collect()
    })
}
