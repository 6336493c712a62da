//! Encodes conditions as formulas.

use super::caller::Kind;
use super::formula::{Formula, Formulas};
use super::intervals::Intervals;
use super::text::Field;
use super::time::LATEST;
use super::variable::{Flag, Opaque, Predicate, Variable};
use crate::condition::{Attribute, DeviceTest, Logic, Number, Statement, Test, TextOp, Truth};
use crate::request::{Millis, PROTOCOL_HEADER};

/// The dual-rail encoding of a three-valued condition. If neither rail is true, it cannot be evaluated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct DualRail {
    pub holds: Formula,
    pub fails: Formula,
}

/// The type of one device fact.
#[derive(Clone, Copy)]
pub(super) enum FactKind {
    Flag = 1,
    Text,
    Version,
}

impl DualRail {
    /// Encodes a test that can always be evaluated.
    pub(crate) fn two_valued(holds: Formula) -> Self {
        Self { holds, fails: !holds }
    }

    pub(super) fn negated_if(self, negated: bool) -> Self {
        if negated { Self { holds: self.fails, fails: self.holds } } else { self }
    }
}

impl From<Truth> for DualRail {
    fn from(truth: Truth) -> Self {
        Self { holds: (truth == Truth::True).into(), fails: (truth == Truth::False).into() }
    }
}

impl Formulas {
    /// Encodes a condition. `leaf` encodes each test, and may fall back on [`Self::test`].
    pub(crate) fn logic(&mut self, logic: &Logic, leaf: &mut impl FnMut(&mut Self, &Test) -> DualRail) -> DualRail {
        self.fold(logic, &mut |formulas, statement| formulas.statement(statement, leaf))
    }

    /// Encodes a condition. `leaf` encodes each statement, and may fall back on [`Self::statement`].
    pub(crate) fn fold(&mut self, logic: &Logic, leaf: &mut impl FnMut(&mut Self, &Statement) -> DualRail) -> DualRail {
        let (parts, is_any) = match logic {
            Logic::Statement(statement) => return leaf(self, statement),
            Logic::Not(inner) => return self.fold(inner, leaf).negated_if(true),
            Logic::All(parts) => (parts, false),
            Logic::Any(parts) => (parts, true),
        };
        let parts: Vec<DualRail> = parts.iter().map(|part| self.fold(part, leaf).negated_if(is_any)).collect();
        let holds = self.all(parts.iter().map(|part| part.holds));
        DualRail { holds, fails: self.any(parts.iter().map(|part| part.fails)) }.negated_if(is_any)
    }

    /// Encodes a statement with its negation and its other spellings. `leaf` encodes each test.
    pub(crate) fn statement(
        &mut self,
        statement: &Statement,
        leaf: &mut impl FnMut(&mut Self, &Test) -> DualRail,
    ) -> DualRail {
        let (test, mut alone) = (&statement.test, leaf(self, &statement.test));
        if let Test::Interpreted(program) = test
            && let Some(necessary) = program.necessary_test()
        {
            let necessary = leaf(self, necessary);
            let known = [necessary, alone].map(|rails| self.any([rails.holds, rails.fails]));
            let (known, holds) = (self.all(known), self.all([necessary.holds, alone.holds]));
            alone = DualRail { holds, fails: self.all([known, !holds]) };
        }
        let rails = statement.spellings.as_ref().map_or(alone, |others| self.respelt(test, others, alone));
        rails.negated_if(statement.negated)
    }

    /// Encodes the test of a declared level, whose condition is `computed`. A request may also list it as met.
    pub(crate) fn declared_level(&mut self, test: &Test, computed: DualRail) -> DualRail {
        let given = self.test(test).holds;
        DualRail { holds: self.any([given, computed.holds]), fails: self.all([!given, computed.fails]) }
    }

    /// Encodes a test for an unknown resource, with no access level declared.
    pub(crate) fn test(&mut self, test: &Test) -> DualRail {
        let (known, holds) = match test {
            Test::Constant(truth) => return (*truth).into(),
            Test::Present(attribute) => (Formula::TRUE, self.present(*attribute)),
            Test::Text(attribute, op) => (self.present(*attribute), self.attribute_matches(*attribute, op)),
            Test::Header(header) => {
                let (name, op) = &**header;
                let known = [self.flag(Flag::Web), self.has_header(name)];
                (self.all(known), self.text(Field::Header(name.clone()), op.clone()))
            }
            Test::HasHeader(name) => (self.flag(Flag::Web), self.has_header(name)),
            Test::Json(test) => self.json(test),
            Test::Number(number, ranges) => {
                let intervals = Intervals::of_ranges(ranges);
                match number {
                    Number::Port => {
                        (self.flag(Flag::Destination), self.atom(Variable::Port, Predicate::Within(intervals)))
                    }
                    Number::Time => (Formula::TRUE, self.atom(Variable::Time, Predicate::Within(intervals))),
                    Number::TimePart(part, zone) => {
                        (Formula::TRUE, self.atom(Variable::Time, Predicate::Clock(*part, *zone, intervals)))
                    }
                }
            }
            Test::Address(attribute, networks) => {
                let within = Predicate::Within(Intervals::of_networks(networks));
                (self.present(*attribute), self.atom(Variable::Address(*attribute), within))
            }
            Test::Tag(tag) => {
                let field = Field::Tag(tag.key.clone(), tag.by_id);
                let has_key = self.flag(Flag::Given(field.clone()));
                let has_value = tag.value.as_deref().map_or(Formula::TRUE, |value| self.equals(field, value));
                (Formula::TRUE, self.all([has_key, has_value]))
            }
            Test::Level(name) if name.trim() == &**name => (Formula::TRUE, self.flag(Flag::Level(name.to_string()))),
            Test::Level(_) => (Formula::TRUE, Formula::FALSE),
            Test::Caller(names) => {
                let each: Vec<_> = names.iter().map(|name| self.caller_is(name)).collect();
                (Formula::TRUE, self.any(each))
            }
            Test::Device(device) => match self.device(device) {
                Some(encoded) => encoded,
                None => return self.opaque(test, 0),
            },
            Test::Interpreted(_) => return self.opaque(test, 0),
        };
        self.dual_rail(known, holds)
    }

    pub(crate) fn dual_rail(&mut self, known: Formula, holds: Formula) -> DualRail {
        DualRail { holds: self.all([known, holds]), fails: self.all([known, !holds]) }
    }

    /// Encodes a test as free variables, which all uses with the same `copy` share.
    pub(crate) fn opaque(&mut self, test: &Test, copy: u8) -> DualRail {
        let [known, holds] = [true, false].map(|is_known_bit| {
            self.flag(Flag::Opaque(Opaque {
                test: test.clone(),
                copy,
                respelt: None,
                on_normal_path: false,
                is_known_bit,
            }))
        });
        self.dual_rail(known, holds)
    }

    pub(crate) fn present(&mut self, attribute: Attribute) -> Formula {
        use Attribute::*;
        let both = match attribute {
            Time | AccessLevels => return Formula::TRUE,
            Host | Path | Method | Headers => return self.flag(Flag::Web),
            DestinationPort => return self.flag(Flag::Destination),
            OriginIp => return self.flag(Flag::Origin),
            Device => return self.flag(Flag::Device),
            Claims => return self.has_token(),
            PrincipalType | PrincipalSubject => return !self.caller_kind(Kind::Anonymous),
            RegionCode | ResourceName | ResourceType | ResourceService | ForwardingRuleScheme => {
                return self.flag(Flag::Given(Field::Attribute(attribute)));
            }
            ClientId => [self.has_token(), self.flag(Flag::Given(Field::Attribute(attribute)))],
            AuthPrincipal => [self.has_email(), self.flag(Flag::SubjectClaim)],
            DestinationIp => [self.flag(Flag::Destination), !self.flag(Flag::DestinationIsName)],
            DestinationHost => [self.flag(Flag::Destination), self.flag(Flag::DestinationIsName)],
        };
        self.all(both)
    }

    pub(crate) fn text(&mut self, field: Field, op: TextOp) -> Formula {
        if op.literals().is_empty() { Formula::FALSE } else { self.atom(Variable::Text(field), Predicate::Text(op)) }
    }

    pub(crate) fn equals(&mut self, field: Field, text: &str) -> Formula {
        self.text(field, TextOp::one_of([text]))
    }

    /// True if the route's permission is one of these canonical ones.
    pub(crate) fn permission_in<'a>(&mut self, permissions: impl IntoIterator<Item = &'a str>) -> Formula {
        let marked: Vec<String> = permissions
            .into_iter()
            .filter_map(|name| name.rsplit_once('.'))
            .map(|(kind, verb)| format!("{kind}#{verb}"))
            .collect();
        self.text(Field::Permission, TextOp::one_of(marked.iter().map(String::as_str)))
    }

    /// True if this pattern covers the route's permission.
    pub(crate) fn permission_like(&mut self, pattern: &str) -> Formula {
        let Some((kind, verb)) = pattern.rsplit_once('.').filter(|_| pattern.contains('*')) else {
            return self.permission_in([pattern]);
        };
        let start = kind.strip_suffix('*').map_or_else(|| format!("{kind}#"), str::to_owned);
        let end = if verb == "*" {
            Formula::TRUE
        } else {
            self.text(Field::Permission, TextOp::Suffix(format!("#{verb}").into()))
        };
        let start = self.text(Field::Permission, TextOp::Prefix(start.into()));
        self.all([start, end])
    }

    pub(crate) fn names_destination_group(&mut self) -> Formula {
        self.atom(Variable::Text(Field::Attribute(Attribute::ResourceName)), Predicate::NamesDestinationGroup)
    }

    pub(crate) fn not_before(&mut self, time: Millis) -> Formula {
        self.atom(Variable::Time, Predicate::Within(Intervals::between(time, LATEST)))
    }

    /// The one constraint between variables: only `OPTIONS` may have the path `*`.
    pub(crate) fn well_formed(&mut self) -> Formula {
        if self.find(&Variable::Path).is_none() {
            return Formula::TRUE;
        }
        let is_star = self.attribute_matches(Attribute::Path, &TextOp::one_of(["*"]));
        let is_options = self.equals(Field::Attribute(Attribute::Method), "OPTIONS");
        self.any([!is_star, is_options])
    }

    fn attribute_matches(&mut self, attribute: Attribute, op: &TextOp) -> Formula {
        match attribute {
            Attribute::Path => self.atom(Variable::Path, Predicate::Text(op.clone())),
            Attribute::PrincipalType => self.caller_type_matches(op),
            Attribute::PrincipalSubject => self.subject_matches(op),
            _ => self.text(Field::Attribute(attribute), op.clone()),
        }
    }

    fn has_header(&mut self, name: &str) -> Formula {
        let is_kept = !name.starts_with(':') || name == PROTOCOL_HEADER;
        let can_arrive = is_kept && !name.bytes().any(|byte| byte.is_ascii_uppercase());
        if can_arrive { self.flag(Flag::Given(Field::Header(name.to_owned()))) } else { Formula::FALSE }
    }

    /// Encodes a device test as (can be evaluated, holds). A version is not also modelled as text.
    fn device(&mut self, test: &DeviceTest) -> Option<(Formula, Formula)> {
        let name = test.field().to_owned();
        let (kind, holds) = match test {
            DeviceTest::Flag(_) => (FactKind::Flag, self.flag(Flag::DeviceFact(name.clone()))),
            DeviceTest::OneOf(..) if name == "os_version" => return None,
            DeviceTest::OneOf(_, accepted) => (
                FactKind::Text,
                self.text(Field::DeviceFact(name.clone()), TextOp::one_of(accepted.iter().map(String::as_str))),
            ),
            DeviceTest::VersionAtLeast(least) => {
                (FactKind::Version, self.atom(Variable::DeviceVersion, Predicate::AtLeast(least.clone())))
            }
        };
        let is_kind = Predicate::Within(Intervals::between(kind as u8, kind as u8));
        let known = [self.flag(Flag::Device), self.atom(Variable::DeviceFactKind(name), is_kind)];
        Some((self.all(known), holds))
    }
}
