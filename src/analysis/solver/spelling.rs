//! Encodes the other spellings that a test of the path matches.

use super::encode::DualRail;
use super::formula::{Formula, Formulas};
use super::variable::{Flag, Opaque, Predicate, Variable};
use crate::condition::{Attribute, Literal, Spellings, Test, TextOp, Truth};

/// The most spellings of a literal that are enumerated. With more, the match is opaque.
const MAX_SPELLINGS: usize = 64;

/// The ways in which other spellings can overrule a test.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Respelling {
    Matches,
    Fails,
    EscapedSlash,
}

impl Formulas {
    /// Encodes a path test with its other spellings. `plain` is its value by CEL's rules alone.
    pub(super) fn respelt(&mut self, test: &Test, spellings: &Spellings, plain: DualRail) -> DualRail {
        let otherwise: Vec<_> = match spellings {
            Spellings::Every(literals) => {
                literals.iter().map(|literal| self.any_spelling(test, literal, plain)).collect()
            }
            Spellings::Slashed(pairs) => pairs.iter().map(|pair| self.escaped_slash(pair)).collect(),
            Spellings::Variants(variants) => {
                let is_escaped = if variants.needs_escaped_path() {
                    self.path(&TextOp::Contains("%".into()))
                } else {
                    Formula::TRUE
                };
                let mut rails = match variants.prevailing() {
                    Some(Truth::True) => {
                        let may_match =
                            if variants.needs_escaped_path() { self.may_decode_to_start(test) } else { Formula::TRUE };
                        let when = self.all([is_escaped, may_match]);
                        self.or_opaque(plain, when, test, plain, Respelling::Matches)
                    }
                    Some(_) => self
                        .or_opaque(plain.negated_if(true), is_escaped, test, plain, Respelling::Fails)
                        .negated_if(true),
                    None => plain,
                };
                if variants.grants_escaped_slash() {
                    rails = self.or_opaque(rails, Formula::TRUE, test, plain, Respelling::EscapedSlash);
                }
                return rails;
            }
        };
        let known = self.flag(Flag::Web);
        let holds = self.any(otherwise.into_iter().chain([plain.holds]));
        self.dual_rail(known, holds)
    }

    /// True if the path was sent with an escaped slash that some grant names.
    pub(crate) fn has_granted_escaped_slash(&mut self) -> Formula {
        self.any(self.sent_paths.clone())
    }

    fn any_spelling(&mut self, test: &Test, literal: &Literal, plain: DualRail) -> Formula {
        let listed = literal.listed(MAX_SPELLINGS);
        let mut each: Vec<_> = listed.iter().flatten().map(|op| self.path(op)).collect();
        if listed.is_none() || literal.has_parameter() {
            let outline = if literal.has_parameter() { Formula::TRUE } else { self.path(&literal.outline()) };
            let open = self.opaque_bit(test, plain, Respelling::Matches, false);
            each.push(self.all([outline, open]));
        }
        self.any(each)
    }

    /// False if no decoding of the path begins with the literal start of this pattern: they differ before any escape.
    fn may_decode_to_start(&mut self, test: &Test) -> Formula {
        let Test::Interpreted(program) = test else { return Formula::TRUE };
        let Some(Test::Text(Attribute::Path, TextOp::Prefix(start))) = program.necessary_test() else {
            return Formula::TRUE;
        };
        let escaped = start.char_indices().map(|(at, _)| format!("{}%", &start[..at]).into());
        let each: Vec<_> = escaped.chain([start.clone()]).map(|prefix| self.path(&TextOp::Prefix(prefix))).collect();
        self.any(each)
    }

    fn escaped_slash(&mut self, [written, normal]: &[TextOp; 2]) -> Formula {
        let (sent, normal) = (self.atom(Variable::Path, Predicate::SentPath(written.clone())), self.path(normal));
        self.sent_paths.insert(sent);
        self.all([sent, normal])
    }

    /// Encodes `rails || (when && X)` for an opaque X.
    fn or_opaque(&mut self, rails: DualRail, when: Formula, test: &Test, plain: DualRail, how: Respelling) -> DualRail {
        let [holds, is_unknown] = [false, true].map(|is_known_bit| {
            let bit = self.opaque_bit(test, plain, how, is_known_bit);
            self.all([when, bit])
        });
        DualRail { holds: self.any([rails.holds, holds]), fails: self.all([rails.fails, !holds, !is_unknown]) }
    }

    fn opaque_bit(&mut self, test: &Test, plain: DualRail, how: Respelling, is_known_bit: bool) -> Formula {
        let respelt = Some((how, plain));
        self.flag(Flag::Opaque(Opaque { test: test.clone(), copy: 0, respelt, on_normal_path: false, is_known_bit }))
    }

    fn path(&mut self, op: &TextOp) -> Formula {
        self.atom(Variable::Path, Predicate::Text(op.clone()))
    }
}
