//! What the words in a rule mean under each of the two policies.

use foldhash::HashMap;

use super::Side;
use super::membership::Membership;
use super::selection::Selection;
use super::supplied::Supplied;
use crate::analysis::solver::{Formula, Formulas, Rails};
use crate::condition::{Attribute, Condition, Input, TagTest, Test};
use crate::engine::Snapshot;
use crate::engine::model::DeniedPermissions;
use crate::request::permission;

pub(super) struct Meanings<'a> {
    sides: [Meaning<'a>; 2],
    differences: HashMap<Ingredient, Formula>,
}

pub(super) struct Meaning<'a> {
    pub snapshot: &'a Snapshot,
    pub selection: Selection,
    pub membership: Membership,
    /// By role: it has the request's permission.
    pub roles: Vec<Formula>,
    name: Supplied,
    kind: Supplied,
    service: Supplied,
    permission: Supplied,
    tests: HashMap<Test, Rails>,
}

/// Something that a rule reads, and that the same request may have differently under the two policies.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Ingredient {
    Level(String),
    LevelList,
    Tag(TagTest),
    Resource(Attribute),
    Permission,
}

impl<'a> Meaning<'a> {
    fn of(formulas: &mut Formulas, snapshot: &'a Snapshot) -> Self {
        let selection = Selection::of(formulas, snapshot);
        let permission = Supplied::permission(formulas, snapshot, &selection);
        let roles = snapshot.roles.iter().map(|role| {
            let on_route = formulas.permission_in(role.permissions.iter().map(String::as_str));
            permission.passes(formulas, on_route, |name| role.permissions.contains(name))
        });
        Self {
            snapshot,
            roles: roles.collect(),
            membership: Membership::of(formulas, &snapshot.members),
            name: Supplied::name(formulas, snapshot, &selection),
            kind: Supplied::kind(formulas, snapshot, &selection),
            service: Supplied::service(formulas, snapshot, &selection),
            permission,
            selection,
            tests: HashMap::default(),
        }
    }

    pub(super) fn permission_like(&self, formulas: &mut Formulas, pattern: &str) -> Formula {
        let on_route = formulas.permission_like(pattern);
        self.permission.passes(formulas, on_route, |name| permission::covers(pattern, name))
    }

    pub(super) fn permission_denied(&self, formulas: &mut Formulas, permissions: &DeniedPermissions) -> Formula {
        let [denied, excepted] = [&permissions.denied, &permissions.excepted].map(|patterns| {
            let each: Vec<_> = patterns.iter().map(|pattern| self.permission_like(formulas, pattern)).collect();
            formulas.any(each)
        });
        formulas.all([denied, !excepted])
    }

    fn supplied(&self, attribute: Attribute) -> &Supplied {
        match attribute {
            Attribute::ResourceName => &self.name,
            Attribute::ResourceType => &self.kind,
            _ => &self.service,
        }
    }
}

impl<'a> Meanings<'a> {
    pub(super) fn of(formulas: &mut Formulas, snapshots: [&'a Snapshot; 2]) -> Self {
        Self { sides: snapshots.map(|snapshot| Meaning::of(formulas, snapshot)), differences: HashMap::default() }
    }

    pub(super) fn side(&self, side: Side) -> &Meaning<'a> {
        &self.sides[side as usize]
    }

    pub(super) fn condition(&mut self, formulas: &mut Formulas, side: Side, condition: Option<&Condition>) -> Rails {
        match condition {
            Some(condition) => {
                formulas.logic(&condition.logic(), &mut |formulas, test| self.test(formulas, side, test))
            }
            None => Rails::certain(Formula::TRUE),
        }
    }

    /// Holds for every request for which the ingredient differs.
    pub(super) fn differs(&mut self, formulas: &mut Formulas, ingredient: &Ingredient) -> Formula {
        if let Some(known) = self.differences.get(ingredient) {
            return *known;
        }
        let [old, new] = &self.sides;
        let differs = match ingredient {
            Ingredient::Level(name) => self.test_differs(formulas, &Test::Level(name.as_str().into())),
            Ingredient::Tag(tag) => self.test_differs(formulas, &Test::Tag(Box::new(tag.clone()))),
            Ingredient::Resource(attribute) => {
                old.supplied(*attribute).differs_from(formulas, new.supplied(*attribute))
            }
            Ingredient::Permission => old.permission.differs_from(formulas, &new.permission),
            Ingredient::LevelList => {
                let [old, new] =
                    [old, new].map(|side| Vec::from_iter(side.snapshot.levels.iter().map(|(name, _)| name.to_owned())));
                let lists_differ = Formula::from(old != new);
                let each: Vec<_> =
                    new.into_iter().map(|name| self.differs(formulas, &Ingredient::Level(name))).collect();
                formulas.any(each.into_iter().chain([lists_differ]))
            }
        };
        self.differences.insert(ingredient.clone(), differs);
        differs
    }

    fn test_differs(&mut self, formulas: &mut Formulas, test: &Test) -> Formula {
        let [old, new] = Side::BOTH.map(|side| self.test(formulas, side, test));
        let either = [formulas.differ(old.holds, new.holds), formulas.differ(old.fails, new.fails)];
        formulas.any(either)
    }

    fn test(&mut self, formulas: &mut Formulas, side: Side, test: &Test) -> Rails {
        let ingredients = Ingredient::of(test);
        if ingredients.is_empty() {
            return formulas.test(test);
        }
        let meaning = self.side(side);
        if let Some(known) = meaning.tests.get(test) {
            return *known;
        }
        let snapshot = meaning.snapshot;
        let rails = match test {
            Test::Present(attribute) if is_of_resource(*attribute) => {
                Rails::certain(meaning.supplied(*attribute).present)
            }
            Test::Text(attribute, op) => {
                let supplied = meaning.supplied(*attribute);
                let matches = supplied.matches(formulas, *attribute, op);
                formulas.rails(supplied.present, matches)
            }
            Test::Tag(tag) => {
                Rails::certain(meaning.selection.any_of(formulas, |id| tag.matches(&snapshot.resources[id].tags)))
            }
            Test::Level(name) if let Some(level) = snapshot.levels.get(name) => {
                let (given, computed) = (formulas.test(test).holds, self.condition(formulas, side, Some(level)));
                Rails { holds: formulas.any([given, computed.holds]), fails: formulas.all([!given, computed.fails]) }
            }
            // With the same inputs a statement comes out as it did under the old policy. With others, any way.
            Test::Interpreted(_) if side == Side::New => {
                let each: Vec<_> = ingredients.iter().map(|ingredient| self.differs(formulas, ingredient)).collect();
                let (differs, before, anew) = (formulas.any(each), formulas.opaque(test, 0), formulas.opaque(test, 1));
                Rails {
                    holds: formulas.choose(differs, anew.holds, before.holds),
                    fails: formulas.choose(differs, anew.fails, before.fails),
                }
            }
            _ => formulas.test(test),
        };
        self.sides[side as usize].tests.insert(test.clone(), rails);
        rails
    }
}

impl Ingredient {
    pub(super) fn of(test: &Test) -> Vec<Self> {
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
