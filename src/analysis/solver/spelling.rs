//! The other spellings that a test of the path matches, as formulas.

use super::encode::Rails;
use super::formula::{Formula, Formulas};
use super::variable::{Flag, Opaque, Predicate, Variable};
use crate::condition::{Literal, Spellings, Test, TextOp, Truth};

/// Past this many spellings of a literal, whether a path has one of them is left open.
const MAX_SPELLINGS: usize = 64;

/// The ways in which other spellings can overrule a test.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Respelling {
    Matches,
    Fails,
    EscapedSlash,
}

impl Formulas {
    /// `alone` is what the test gives by CEL's rules.
    pub(super) fn respelt(&mut self, test: &Test, spellings: &Spellings, alone: Rails) -> Rails {
        let otherwise: Vec<_> = match spellings {
            Spellings::Every(literals) => literals.iter().map(|literal| self.spelt(test, literal, alone)).collect(),
            Spellings::Slashed(pairs) => pairs.iter().map(|pair| self.slashed(pair)).collect(),
            Spellings::Interpreted(twins) => {
                let mut rails = match twins.prevailing() {
                    Some(Truth::True) => self.overruled(alone, test, alone, Respelling::Matches),
                    Some(_) => self.overruled(alone.negated_if(true), test, alone, Respelling::Fails).negated_if(true),
                    None => alone,
                };
                if twins.grants_escaped_slash() {
                    rails = self.overruled(rails, test, alone, Respelling::EscapedSlash);
                }
                return rails;
            }
        };
        let known = self.flag(Flag::Web);
        let holds = self.any(otherwise.into_iter().chain([alone.holds]));
        self.rails(known, holds)
    }

    /// The path was sent with an escaped slash that some grant names.
    pub(crate) fn sent_with_granted_slash(&mut self) -> Formula {
        self.any(self.sent_paths.clone())
    }

    fn spelt(&mut self, test: &Test, literal: &Literal, alone: Rails) -> Formula {
        let listed = literal.listed(MAX_SPELLINGS);
        let mut each: Vec<_> = listed.iter().flatten().map(|op| self.path(op)).collect();
        if listed.is_none() || literal.has_parameter() {
            let outline = if literal.has_parameter() { Formula::TRUE } else { self.path(&literal.outline()) };
            let open = self.open_bit(test, alone, Respelling::Matches, false);
            each.push(self.all([outline, open]));
        }
        self.any(each)
    }

    fn slashed(&mut self, [written, normal]: &[TextOp; 2]) -> Formula {
        let (sent, normal) = (self.atom(Variable::Path, Predicate::SentPath(written.clone())), self.path(normal));
        self.sent_paths.insert(sent);
        self.all([sent, normal])
    }

    /// `rails || X`, where the solver cannot see into X.
    fn overruled(&mut self, rails: Rails, test: &Test, alone: Rails, how: Respelling) -> Rails {
        let [holds, is_unknown] = [false, true].map(|is_known_bit| self.open_bit(test, alone, how, is_known_bit));
        Rails { holds: self.any([rails.holds, holds]), fails: self.all([rails.fails, !holds, !is_unknown]) }
    }

    fn open_bit(&mut self, test: &Test, alone: Rails, how: Respelling, is_known_bit: bool) -> Formula {
        let respelt = Some((how, alone));
        self.flag(Flag::Opaque(Opaque { test: test.clone(), copy: 0, respelt, on_normal_path: false, is_known_bit }))
    }

    fn path(&mut self, op: &TextOp) -> Formula {
        self.atom(Variable::Path, Predicate::Text(op.clone()))
    }
}
