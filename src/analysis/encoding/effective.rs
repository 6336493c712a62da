//! Encodes the strings that a request takes from its route, or else from its resource. This mirrors
//! `Snapshot::evaluation`.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::ops::Bound;

use super::selection::{ROUTE_NAME, Selection};
use crate::analysis::solver::{Field, Flag, Formula, Formulas};
use crate::condition::{Attribute, TextOp};
use crate::engine::{Resource, Snapshot};
use crate::request::permission;
use crate::request::permission::IAP_SERVICE;

/// The resource's name, type or service, or the permission, as a rule sees it.
pub(crate) struct EffectiveValue {
    /// True where the value is the route's.
    routed: Formula,
    /// Each constant that the value can otherwise be, and when.
    fixed: BTreeMap<String, Formula>,
    /// The same, with each constant backwards.
    reversed: OnceCell<BTreeMap<String, Formula>>,
    pub present: Formula,
}

impl EffectiveValue {
    pub(crate) fn name(formulas: &mut Formulas, snapshot: &Snapshot, selection: &Selection) -> Self {
        let is_given = formulas.flag(Flag::Given(ROUTE_NAME));
        let (mut fixed, mut aliased) = (BTreeMap::new(), Vec::new());
        for (resource, spellings) in snapshot.resources.iter().zip(snapshot.other_spellings()) {
            let is_alias = formulas.text(ROUTE_NAME, TextOp::one_of(spellings));
            let by_alias = formulas.all([is_given, is_alias]);
            fixed.insert(resource.name.clone(), formulas.any([selection.matched[resource.id], by_alias]));
            aliased.push(by_alias);
        }
        let by_alias = formulas.any(aliased);
        let present = if snapshot.policy.is_bare { is_given } else { Formula::TRUE };
        Self { routed: formulas.all([is_given, !by_alias]), fixed, reversed: OnceCell::new(), present }
    }

    pub(crate) fn kind(formulas: &mut Formulas, snapshot: &Snapshot, selection: &Selection) -> Self {
        let (web, tunnel) = web_and_tunnel(formulas);
        let defaults = [("iap.googleapis.com/WebServiceVersion", web), ("iap.googleapis.com/TunnelInstance", tunnel)];
        let declared = declared(snapshot, &selection.itself, |resource| &resource.kind);
        Self::new(formulas, Field::Attribute(Attribute::ResourceType), &declared, &defaults)
    }

    pub(crate) fn service(formulas: &mut Formulas, snapshot: &Snapshot, selection: &Selection) -> Self {
        let (web, tunnel) = web_and_tunnel(formulas);
        let defaults = [(IAP_SERVICE, formulas.any([web, tunnel]))];
        let declared = declared(snapshot, &selection.selected, |resource| &resource.service);
        Self::new(formulas, Field::Attribute(Attribute::ResourceService), &declared, &defaults)
    }

    pub(crate) fn permission(formulas: &mut Formulas, snapshot: &Snapshot, selection: &Selection) -> Self {
        let (web, tunnel) = web_and_tunnel(formulas);
        let is_routed = [formulas.flag(Flag::Given(ROUTE_NAME)), formulas.names_destination_group()];
        let routed_to_group = formulas.all(is_routed);
        // A declared resource is a group or not by its own name, whatever name the route gave.
        let (mut groups, mut others) = (Vec::new(), Vec::new());
        for (resource, spellings) in snapshot.resources.iter().zip(snapshot.other_spellings()) {
            if resource.is_destination_group {
                groups.push(selection.selected[resource.id]);
            } else if !spellings.is_empty() {
                others.push(selection.itself[resource.id]);
            }
        }
        let is_other = formulas.any(others);
        groups.push(formulas.all([routed_to_group, !is_other]));
        let is_group = formulas.any(groups);
        let defaults = [
            (permission::WEB, web),
            (permission::TUNNEL, formulas.all([tunnel, !is_group])),
            (permission::DESTINATION_GROUP, formulas.all([tunnel, is_group])),
        ];
        Self::new(
            formulas,
            Field::Permission,
            &declared(snapshot, &selection.selected, |resource| &resource.permission),
            &defaults,
        )
    }

    fn new(formulas: &mut Formulas, field: Field, declared: &[(&str, Formula)], defaults: &[(&str, Formula)]) -> Self {
        let routed = formulas.flag(Flag::Given(field));
        let is_declared = formulas.any(declared.iter().map(|(_, when)| *when));
        let mut cases = BTreeMap::<&str, Vec<Formula>>::new();
        for (text, when) in declared {
            cases.entry(text).or_default().push(*when);
        }
        for (text, when) in defaults {
            cases.entry(text).or_default().push(formulas.all([*when, !is_declared]));
        }
        let unrouted = |(text, cases): (&str, Vec<Formula>)| {
            let when = formulas.any(cases);
            (text.to_owned(), formulas.all([!routed, when]))
        };
        let fixed: BTreeMap<_, _> = cases.into_iter().map(unrouted).collect();
        Self {
            routed,
            present: formulas.any(fixed.values().copied().chain([routed])),
            fixed,
            reversed: OnceCell::new(),
        }
    }

    /// True if the value passes a test, given both as a formula on the route's value and as a function.
    pub(crate) fn passes(&self, formulas: &mut Formulas, on_route: Formula, accepts: impl Fn(&str) -> bool) -> Formula {
        self.either(formulas, on_route, self.fixed.iter().filter(|(text, _)| accepts(text)).map(|(_, when)| *when))
    }

    pub(crate) fn matches(&self, formulas: &mut Formulas, attribute: Attribute, op: &TextOp) -> Formula {
        let on_route = formulas.text(Field::Attribute(attribute), op.clone());
        match op {
            TextOp::OneOf(texts) => {
                self.either(formulas, on_route, texts.iter().filter_map(|text| self.fixed.get(&**text).copied()))
            }
            TextOp::Prefix(prefix) => self.either(formulas, on_route, starting_with(&self.fixed, prefix)),
            TextOp::Suffix(suffix) => {
                let reverse = |text: &str| String::from_iter(text.chars().rev());
                let reversed = self
                    .reversed
                    .get_or_init(|| self.fixed.iter().map(|(text, when)| (reverse(text), *when)).collect());
                self.either(formulas, on_route, starting_with(reversed, &reverse(suffix)))
            }
            _ => self.passes(formulas, on_route, |text| op.matches(text)),
        }
    }

    /// True wherever the two values differ.
    pub(crate) fn differs_from(&self, formulas: &mut Formulas, other: &Self) -> Formula {
        let sources = [
            differ_by_key(formulas, &self.fixed, &other.fixed),
            formulas.xor(self.routed, other.routed),
            formulas.xor(self.present, other.present),
        ];
        formulas.any(sources)
    }

    fn either(&self, formulas: &mut Formulas, on_route: Formula, fixed: impl Iterator<Item = Formula>) -> Formula {
        let routed = formulas.all([self.routed, on_route]);
        formulas.any(fixed.chain([routed]))
    }
}

/// True if the two maps' formulas disagree for some key.
pub(crate) fn differ_by_key<K: Ord>(
    formulas: &mut Formulas,
    one: &BTreeMap<K, Formula>,
    other: &BTreeMap<K, Formula>,
) -> Formula {
    let at = |map: &BTreeMap<K, Formula>, key| map.get(key).copied().unwrap_or(Formula::FALSE);
    let each: Vec<_> = one.keys().chain(other.keys()).map(|key| formulas.xor(at(one, key), at(other, key))).collect();
    formulas.any(each)
}

fn starting_with(map: &BTreeMap<String, Formula>, prefix: &str) -> impl Iterator<Item = Formula> {
    let from = map.range::<str, _>((Bound::Included(prefix), Bound::Unbounded));
    from.take_while(move |(text, _)| text.starts_with(prefix)).map(|(_, when)| *when)
}

fn web_and_tunnel(formulas: &mut Formulas) -> (Formula, Formula) {
    let (web, destination) = (formulas.flag(Flag::Web), formulas.flag(Flag::Destination));
    (web, formulas.all([!web, destination]))
}

fn declared<'a>(
    snapshot: &'a Snapshot,
    when: &[Formula],
    read: fn(&Resource) -> &Option<String>,
) -> Vec<(&'a str, Formula)> {
    snapshot.resources.iter().filter_map(|resource| Some((read(resource).as_deref()?, when[resource.id]))).collect()
}
