//! Encodes the roles, members, resources and conditions of one policy, or of two that are compared.

use std::cell::OnceCell;

use foldhash::HashMap;

use super::Side;
use super::effective::EffectiveValue;
use super::membership::Membership;
use super::selection::Selection;
use super::tags::TagChanges;
use crate::analysis::solver::{DualRail, Formula, Formulas};
use crate::condition::{Attribute, Condition, Input, TagTest, Test};
use crate::engine::Snapshot;
use crate::engine::model::{DeniedPermissions, Entitlement};
use crate::request::permission;

/// The encoding of one policy, or those of the old and the new one.
pub(crate) struct Encodings<'a> {
    sides: Vec<PolicyEncoding<'a>>,
    differences: HashMap<Dependency, Formula>,
}

/// The formulas that one policy's rules are built from.
pub(crate) struct PolicyEncoding<'a> {
    pub snapshot: &'a Snapshot,
    pub selection: Selection,
    pub membership: Membership,
    /// For each role, true if it has the request's permission.
    pub roles: Vec<Formula>,
    name: EffectiveValue,
    kind: EffectiveValue,
    service: EffectiveValue,
    permission: EffectiveValue,
    tags: OnceCell<TagChanges<'a>>,
    tests: HashMap<Test, DualRail>,
}

/// A value that a rule reads, and that may differ between the policies for the same request.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Dependency {
    Level(String),
    LevelList,
    Tag(TagTest),
    Resource(Attribute),
    Permission,
}

impl<'a> PolicyEncoding<'a> {
    fn of(formulas: &mut Formulas, snapshot: &'a Snapshot) -> Self {
        let selection = Selection::of(formulas, snapshot);
        let permission = EffectiveValue::permission(formulas, snapshot, &selection);
        let roles = snapshot.roles.iter().map(|role| {
            let on_route = formulas.permission_in(role.permissions.iter().map(String::as_str));
            permission.passes(formulas, on_route, |name| role.permissions.contains(name))
        });
        Self {
            snapshot,
            roles: roles.collect(),
            membership: Membership::of(formulas, &snapshot.members),
            name: EffectiveValue::name(formulas, snapshot, &selection),
            kind: EffectiveValue::kind(formulas, snapshot, &selection),
            service: EffectiveValue::service(formulas, snapshot, &selection),
            permission,
            selection,
            tags: OnceCell::new(),
            tests: HashMap::default(),
        }
    }

    pub(crate) fn permission_like(&self, formulas: &mut Formulas, pattern: &str) -> Formula {
        let on_route = formulas.permission_like(pattern);
        self.permission.passes(formulas, on_route, |name| permission::covers(pattern, name))
    }

    pub(crate) fn permission_denied(&self, formulas: &mut Formulas, permissions: &DeniedPermissions) -> Formula {
        let [denied, excepted] = [&permissions.denied, &permissions.excepted].map(|patterns| {
            let each: Vec<_> = patterns.iter().map(|pattern| self.permission_like(formulas, pattern)).collect();
            formulas.any(each)
        });
        formulas.all([denied, !excepted])
    }

    fn effective(&self, attribute: Attribute) -> &EffectiveValue {
        match attribute {
            Attribute::ResourceName => &self.name,
            Attribute::ResourceType => &self.kind,
            _ => &self.service,
        }
    }
}

impl<'a> Encodings<'a> {
    pub(crate) fn of(formulas: &mut Formulas, snapshots: &[&'a Snapshot]) -> Self {
        Self {
            sides: snapshots.iter().map(|snapshot| PolicyEncoding::of(formulas, snapshot)).collect(),
            differences: HashMap::default(),
        }
    }

    pub(crate) fn side(&self, side: Side) -> &PolicyEncoding<'a> {
        &self.sides[side as usize]
    }

    pub(crate) fn condition(&mut self, formulas: &mut Formulas, side: Side, condition: Option<&Condition>) -> DualRail {
        match condition {
            Some(condition) => {
                formulas.logic(&condition.logic(), &mut |formulas, test| self.test(formulas, side, test))
            }
            None => DualRail::two_valued(Formula::TRUE),
        }
    }

    /// True for the requests that a grant of the entitlement would allow, before deny rules and boundaries.
    pub(crate) fn entitlement_reach(
        &mut self,
        formulas: &mut Formulas,
        side: Side,
        entitlement: &Entitlement,
    ) -> Formula {
        let roles = entitlement.roles.iter().map(|role| {
            let holds = self.condition(formulas, side, role.condition.as_ref()).holds;
            formulas.all([self.side(side).roles[role.id], holds])
        });
        let roles: Vec<_> = roles.collect();
        let reach = [formulas.any(roles), self.side(side).selection.within[entitlement.resource]];
        formulas.all(reach)
    }

    /// True for every request for which the dependency differs between the policies.
    pub(crate) fn differs(&mut self, formulas: &mut Formulas, dependency: &Dependency) -> Formula {
        if let Some(known) = self.differences.get(dependency) {
            return *known;
        }
        let [old, new] = self.sides.as_slice() else { return Formula::FALSE };
        let differs = match dependency {
            Dependency::Level(name) => self.test_differs(formulas, &Test::Level(name.as_str().into())),
            Dependency::Tag(tag) => self.test_differs(formulas, &Test::Tag(Box::new(tag.clone()))),
            Dependency::Resource(attribute) => {
                old.effective(*attribute).differs_from(formulas, new.effective(*attribute))
            }
            Dependency::Permission => old.permission.differs_from(formulas, &new.permission),
            Dependency::LevelList => {
                let [old, new] =
                    [old, new].map(|side| Vec::from_iter(side.snapshot.levels.iter().map(|(name, _)| name.to_owned())));
                let lists_differ = Formula::from(old != new);
                let each: Vec<_> =
                    new.into_iter().map(|name| self.differs(formulas, &Dependency::Level(name))).collect();
                formulas.any(each.into_iter().chain([lists_differ]))
            }
        };
        self.differences.insert(dependency.clone(), differs);
        differs
    }

    fn test_differs(&mut self, formulas: &mut Formulas, test: &Test) -> Formula {
        let [old, new] = Side::BOTH.map(|side| self.test(formulas, side, test));
        let either = [formulas.xor(old.holds, new.holds), formulas.xor(old.fails, new.fails)];
        formulas.any(either)
    }

    pub(crate) fn test(&mut self, formulas: &mut Formulas, side: Side, test: &Test) -> DualRail {
        let dependencies = Dependency::of(test);
        if dependencies.is_empty() {
            return formulas.test(test);
        }
        let encoding = self.side(side);
        if let Some(known) = encoding.tests.get(test) {
            return *known;
        }
        let snapshot = encoding.snapshot;
        let rails = match test {
            Test::Present(attribute) if is_of_resource(*attribute) => {
                DualRail::two_valued(encoding.effective(*attribute).present)
            }
            Test::Text(attribute, op) => {
                let effective = encoding.effective(*attribute);
                let matches = effective.matches(formulas, *attribute, op);
                formulas.dual_rail(effective.present, matches)
            }
            Test::Tag(tag) => {
                let tags = encoding.tags.get_or_init(|| TagChanges::of(snapshot));
                DualRail::two_valued(tags.passes(formulas, tag, &encoding.selection.within))
            }
            Test::Level(name) if let Some(level) = snapshot.levels.get(name) => {
                let computed = self.condition(formulas, side, Some(level));
                formulas.declared_level(test, computed)
            }
            // With the same inputs a statement comes out as it did under the old policy. With others, it is free.
            Test::Interpreted(_) if side == Side::New => {
                let each: Vec<_> = dependencies.iter().map(|dependency| self.differs(formulas, dependency)).collect();
                let (differs, before, anew) = (formulas.any(each), formulas.opaque(test, 0), formulas.opaque(test, 1));
                DualRail {
                    holds: formulas.if_then_else(differs, anew.holds, before.holds),
                    fails: formulas.if_then_else(differs, anew.fails, before.fails),
                }
            }
            _ => formulas.test(test),
        };
        self.sides[side as usize].tests.insert(test.clone(), rails);
        rails
    }
}

impl Dependency {
    pub(crate) fn of(test: &Test) -> Vec<Self> {
        let of_attribute =
            |attribute: &Attribute| Vec::from_iter(is_of_resource(*attribute).then_some(Self::Resource(*attribute)));
        match test {
            Test::Present(attribute) | Test::Text(attribute, _) => of_attribute(attribute),
            Test::Tag(tag) => vec![Self::Tag((**tag).clone())],
            Test::Level(name) => vec![Self::Level(name.to_string())],
            Test::Interpreted(program) => (program.inputs().iter())
                .flat_map(|input| match input {
                    Input::Attribute(Attribute::AccessLevels, _) => vec![Self::LevelList],
                    Input::Attribute(attribute, _) => of_attribute(attribute),
                    Input::Test(test) => Self::of(test),
                    Input::Level(name) => vec![Self::Level(name.clone())],
                    Input::Api => Vec::new(),
                })
                .collect(),
            _ => Vec::new(),
        }
    }
}

fn is_of_resource(attribute: Attribute) -> bool {
    matches!(attribute, Attribute::ResourceName | Attribute::ResourceType | Attribute::ResourceService)
}
