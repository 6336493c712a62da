//! Every spelling of one literal of a typed test.

use smallvec::{SmallVec, smallvec};
use smol_str::SmolStr;

use super::letters_of;
use crate::condition::TextOp;
use crate::request::escapes::{self, Letter};

/// Plain characters keep their one spelling: the normal reading of the path has them so.
#[derive(Debug)]
pub(crate) struct Literal {
    written: TextOp,
    /// The spellings of each stretch, in order.
    stretches: Vec<Vec<SmolStr>>,
    has_parameter: bool,
}

impl Literal {
    pub(super) fn new(op: &TextOp, text: &str) -> Self {
        let mut stretches: Vec<Vec<SmolStr>> = Vec::new();
        let mut after_slash = None;
        for (letter, is_character) in letters_of(text) {
            let mut spellings = spellings_of(letter, is_character);
            let is_slash = is_character && letter.is_slash();
            // The normal reading merges an escaped slash with those beside it.
            if is_slash && after_slash.is_some_and(|was_escape| was_escape || letter.is_escape()) {
                spellings.push(SmolStr::default());
            }
            after_slash = is_slash.then(|| letter.is_escape());
            match (stretches.last_mut().map(Vec::as_mut_slice), spellings.as_slice()) {
                (Some([fixed]), [only]) => *fixed = [fixed.as_str(), only].concat().into(),
                _ => stretches.push(spellings),
            }
        }
        Self { written: op.with(text), stretches, has_parameter: escapes::decoded(text).contains(';') }
    }

    /// Whether it has a `;`, which only the path with its parameters can match.
    pub(crate) fn has_parameter(&self) -> bool {
        self.has_parameter
    }

    pub(super) fn matches(&self, path: &str) -> bool {
        match self.written {
            TextOp::OneOf(_) => rests(path, self.stretches.iter(), |rest, part| rest.strip_prefix(part)).contains(&""),
            TextOp::Prefix(_) => !rests(path, self.stretches.iter(), |rest, part| rest.strip_prefix(part)).is_empty(),
            TextOp::Suffix(_) => {
                !rests(path, self.stretches.iter().rev(), |rest, part| rest.strip_suffix(part)).is_empty()
            }
        }
    }

    /// A test for each spelling, unless there are more than `most`.
    pub(crate) fn listed(&self, most: usize) -> Option<Vec<TextOp>> {
        let mut texts = vec![String::new()];
        for stretch in &self.stretches {
            if texts.len() * stretch.len() > most {
                return None;
            }
            texts = texts.iter().flat_map(|text| stretch.iter().map(move |part| format!("{text}{part}"))).collect();
        }
        Some(texts.iter().map(|text| self.written.with(text)).collect())
    }

    /// A test that every spelling passes.
    pub(crate) fn outline(&self) -> TextOp {
        let fixed = |stretch: Option<&Vec<SmolStr>>| match stretch.map(Vec::as_slice) {
            Some([only]) => only.clone(),
            _ => SmolStr::default(),
        };
        match self.written {
            TextOp::Suffix(_) => TextOp::Suffix(fixed(self.stretches.last())),
            _ => TextOp::Prefix(fixed(self.stretches.first())),
        }
    }
}

/// What can be left of the path once a spelling of each stretch is stripped.
fn rests<'a, 'b>(
    path: &'a str,
    stretches: impl Iterator<Item = &'b Vec<SmolStr>>,
    strip: impl Fn(&'a str, &str) -> Option<&'a str>,
) -> SmallVec<[&'a str; 4]> {
    let mut rests: SmallVec<[&str; 4]> = smallvec![path];
    for stretch in stretches {
        let strip = &strip;
        rests = rests.iter().flat_map(|rest| stretch.iter().filter_map(move |part| strip(rest, part))).collect();
        if rests.is_empty() {
            break;
        }
        rests.sort_unstable_by_key(|rest| rest.len());
        rests.dedup_by_key(|rest| rest.len());
    }
    rests
}

fn spellings_of(letter: Letter<'_>, is_character: bool) -> Vec<SmolStr> {
    let mut spellings = vec![SmolStr::new(letter.written)];
    if !letter.is_escape() && letter.meant.is_some_and(escapes::is_plain) {
        return spellings;
    }
    // A raw `%` always begins an escape.
    let raw = letter.meant.filter(|meant| is_character && *meant != '%').map(String::from);
    let slash = (is_character && letter.is_slash()).then(|| "/".to_owned());
    let escaped = letter.meant.map_or_else(|| letter.written.to_ascii_uppercase(), escapes::escape);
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
