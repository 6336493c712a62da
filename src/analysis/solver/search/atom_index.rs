//! Finds, among the atoms on one variable, those that a change of its value may flip.

use foldhash::HashMap;
use smallvec::{SmallVec, smallvec};

use super::super::formula::Formula;
use super::super::path;
use super::super::variable::{Predicate, Value};
use crate::condition::{Scalar, TextOp};

/// How many atoms are quicker to try than to index.
const MAX_SCANNED_ATOMS: usize = if cfg!(test) { 2 } else { 16 };

/// The atoms on one variable. One that holds of a value is either scanned, or filed under a key of that value.
#[derive(Default)]
pub(super) struct AtomIndex {
    scanned: SmallVec<[Formula; 4]>,
    filed: Vec<(Cut, AtomsByKey)>,
}

/// The part of a value that is a key.
#[derive(Clone, Copy, PartialEq)]
enum Cut {
    Whole,
    /// This many bytes of a text.
    Start(usize),
    End(usize),
    /// A number without this many low bits.
    Block(u32),
    /// Each item of a list.
    Item,
}

type Key = SmallVec<[u8; 24]>;
type AtomsByKey = HashMap<Key, SmallVec<[Formula; 2]>>;

impl AtomIndex {
    pub(super) fn add(&mut self, atom: Formula, predicate: &Predicate) {
        match predicate {
            _ if self.scanned.len() < MAX_SCANNED_ATOMS => self.scanned.push(atom),
            Predicate::Text(op) | Predicate::NormalPath(op) | Predicate::SentPath(op) => {
                let cut = match op {
                    TextOp::OneOf(_) => Cut::Whole,
                    TextOp::Prefix(prefix) => Cut::Start(prefix.len()),
                    TextOp::Suffix(suffix) => Cut::End(suffix.len()),
                    _ => return self.scanned.push(atom),
                };
                op.literals().iter().for_each(|text| self.file(atom, cut, text.as_bytes().into()));
            }
            Predicate::Has(item) => self.file(atom, Cut::Item, item_key(item)),
            Predicate::Within(intervals) => {
                for (least, greatest) in intervals.iter() {
                    let bits = i128::BITS - (least ^ greatest).leading_zeros();
                    self.file(atom, Cut::Block(bits), block(least, bits));
                }
            }
            _ => self.scanned.push(atom),
        }
    }

    /// Visits at least each atom that holds of one of the values and not of the other.
    pub(super) fn for_each_candidate(&self, values: [&Value; 2], mut visit: impl FnMut(Formula)) {
        self.scanned.iter().copied().for_each(&mut visit);
        for (cut, atoms) in &self.filed {
            for value in values {
                let keys: SmallVec<[Key; 2]> = match (*cut, value) {
                    (Cut::Block(bits), Value::Number(number)) => smallvec![block(*number, bits)],
                    (Cut::Item, Value::Items(items)) => items.iter().map(item_key).collect(),
                    (_, Value::Text(text)) => cut.of(text).into_iter().collect(),
                    (_, Value::Path(path)) => {
                        [path.as_sent(), path::normal(path)].into_iter().filter_map(|text| cut.of(text)).collect()
                    }
                    _ => atoms.keys().cloned().collect(),
                };
                keys.iter().filter_map(|key| atoms.get(key)).flatten().copied().for_each(&mut visit);
            }
        }
    }

    fn file(&mut self, atom: Formula, cut: Cut, key: Key) {
        let position = self.filed.iter().position(|(known, _)| *known == cut).unwrap_or_else(|| {
            self.filed.push((cut, HashMap::default()));
            self.filed.len() - 1
        });
        self.filed[position].1.entry(key).or_default().push(atom);
    }
}

impl Cut {
    fn of(self, text: &str) -> Option<Key> {
        let bytes = text.as_bytes();
        let part = match self {
            Self::Whole => Some(bytes),
            Self::Start(length) => bytes.get(..length),
            Self::End(length) => bytes.get(bytes.len().checked_sub(length)?..),
            Self::Block(_) | Self::Item => None,
        };
        part.map(Key::from)
    }
}

fn block(number: i128, bits: u32) -> Key {
    Key::from_slice(&number.checked_shr(bits).unwrap_or(0).to_le_bytes())
}

fn item_key(item: &Scalar) -> Key {
    item.to_json().to_string().as_bytes().into()
}
