//! One permission on one resource, and conditions as formulas over what that leaves open.

use std::borrow::Cow;
use std::cell::Cell;
use std::collections::BTreeSet;

use foldhash::HashMap;

use super::{Query, What, Who};
use crate::analysis::encoding::selection::ROUTE_NAME;
use crate::analysis::solver::{DualRail, Flag, Formula, Formulas};
use crate::condition::{Attribute, Condition, Facts, Input, Test, TextOp};
use crate::engine::members::Membership;
use crate::engine::{Evaluation, Resource, Snapshot};
use crate::policy::SelectBy;
use crate::request::{Access, RequestFields};

/// Which requests are meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Traffic {
    Web,
    Tunnel,
    Any,
}

/// The requests of one kind to one resource.
pub(super) struct Target<'a> {
    pub snapshot: &'a Snapshot,
    pub resource: &'a Resource,
    pub traffic: Traffic,
    /// A request to the resource itself, and one to an undeclared name below it, which a route may give.
    itself: Access<'a>,
    below: Option<Access<'a>>,
    /// Whether the host and path, or the destination, are those of `itself`.
    is_exact: bool,
    /// Whether the caller's claims are those of `itself`.
    has_claims: bool,
    nobody: Membership,
    /// Set once a condition has read something of the resource, and its name.
    pub has_read_resource: Cell<bool>,
    pub has_read_name: Cell<bool>,
}

impl<'a> Target<'a> {
    /// A resource that lists only hosts is taken to serve the web, and one that lists only destinations tunnels.
    pub(super) fn all(snapshot: &'a Snapshot, resource: &'a Resource, query: Query<'a>) -> Vec<Self> {
        let written = &resource.written;
        let is_by_host = matches!(snapshot.selectors.by, None | Some(SelectBy::Host));
        let kinds: &[_] = match (query.what, written.hosts.is_empty(), written.destinations.is_empty()) {
            (What::Request(_, access), ..) if access.web.is_some() => &[Traffic::Web],
            (What::Request(..), ..) => &[Traffic::Tunnel],
            _ if query.permission.is_some() || resource.permission.is_some() => &[Traffic::Any],
            (_, false, true) if is_by_host => &[Traffic::Web],
            (_, true, false) if is_by_host => &[Traffic::Tunnel],
            _ => &[Traffic::Web, Traffic::Tunnel],
        };
        kinds.iter().map(|traffic| Self::new(snapshot, resource, *traffic, query)).collect()
    }

    fn new(snapshot: &'a Snapshot, resource: &'a Resource, traffic: Traffic, query: Query<'a>) -> Self {
        let example = |name: Option<String>| {
            let fields = RequestFields {
                url: (traffic == Traffic::Web).then(|| "https://example.com/".to_owned()),
                destination: (traffic == Traffic::Tunnel).then(|| "192.0.2.1:22".to_owned()),
                resource: name,
                ..RequestFields::default()
            };
            fields.to_access(query.now).ok().and_then(Result::ok).unwrap_or_default()
        };
        let (mut itself, mut below) = match query.what {
            What::Request(_, access) => (access.clone(), None),
            _ => (example(None), (!snapshot.policy.is_bare).then(|| example(Some(format!("{}/-", resource.name))))),
        };
        itself.route.permission = query.permission.map(Into::into);
        if let Who::Verified(caller) = query.who {
            below.iter_mut().chain([&mut itself]).for_each(|access| access.caller = Cow::Borrowed(caller));
        }
        Self {
            snapshot,
            resource,
            traffic,
            itself,
            below,
            is_exact: matches!(query.what, What::Request(..)),
            has_claims: matches!(query.who, Who::Verified(_)),
            nobody: Membership::default(),
            has_read_resource: Cell::new(false),
            has_read_name: Cell::new(false),
        }
    }

    /// The engine's view of the resource and the permission, for a caller who is no member.
    pub(super) fn evaluation(&self) -> Evaluation<'_, '_> {
        self.snapshot.evaluation(self.resource, &self.itself, &self.nobody)
    }

    /// How many readings the path has. Each must be allowed.
    pub(super) fn readings(&self) -> usize {
        self.evaluation().facts.paths().count()
    }

    /// True for the requests of this kind, from now on.
    pub(super) fn context(&self, formulas: &mut Formulas) -> Formula {
        let (web, destination) = (formulas.flag(Flag::Web), formulas.flag(Flag::Destination));
        let kind = match self.traffic {
            Traffic::Web => web,
            Traffic::Tunnel => formulas.all([destination, !web]),
            Traffic::Any => Formula::TRUE,
        };
        let from_now = formulas.not_before(self.itself.time);
        formulas.all([kind, from_now])
    }

    /// True if the request is to the resource itself.
    pub(super) fn is_itself(&self, formulas: &mut Formulas) -> Formula {
        if self.below.is_some() { !formulas.flag(Flag::Given(ROUTE_NAME)) } else { Formula::TRUE }
    }

    /// True if the request is to the resource itself, or to an undeclared name for which it is the nearest.
    pub(super) fn is_selected(&self, formulas: &mut Formulas, names: &Names<'_>) -> Formula {
        let mut each = vec![self.is_itself(formulas)];
        for name in names.spellings[self.resource.id].iter().chain([&self.resource.name.as_str()]) {
            let prefix = format!("{name}/");
            let mut parts = vec![formulas.text(ROUTE_NAME, TextOp::Prefix(prefix.as_str().into()))];
            for declared in names.declared.range(prefix.as_str()..).take_while(|other| other.starts_with(&prefix)) {
                let is_below = formulas.text(ROUTE_NAME, TextOp::Prefix(format!("{declared}/").into()));
                parts.extend([!is_below, !formulas.equals(ROUTE_NAME, declared)]);
            }
            each.push(formulas.all(parts));
        }
        formulas.any(each)
    }

    /// Encodes a condition on one reading of the path. The engine evaluates each statement that the target settles.
    pub(super) fn condition(&self, formulas: &mut Formulas, condition: Option<&Condition>, reading: usize) -> DualRail {
        let Some(condition) = condition else { return DualRail::two_valued(Formula::TRUE) };
        let mut on = |access: &Access<'_>, is_below| {
            let mut facts = self.snapshot.evaluation(self.resource, access, &self.nobody).facts;
            facts.path = facts.paths().nth(reading).flatten();
            PartialEvaluator { target: self, facts, is_below, reading, levels: HashMap::default() }
                .encode(formulas, condition)
        };
        let had_read = self.has_read_resource.replace(false);
        let itself = on(&self.itself, false);
        let below =
            self.below.as_ref().filter(|_| self.has_read_resource.get()).map_or(itself, |below| on(below, true));
        self.has_read_resource.set(had_read || self.has_read_resource.get());
        let is_itself = self.is_itself(formulas);
        DualRail {
            holds: formulas.if_then_else(is_itself, itself.holds, below.holds),
            fails: formulas.if_then_else(is_itself, itself.fails, below.fails),
        }
    }
}

/// The names of all resources.
pub(super) struct Names<'a> {
    declared: BTreeSet<&'a str>,
    spellings: Vec<Vec<&'a str>>,
}

impl<'a> Names<'a> {
    pub(super) fn of(snapshot: &'a Snapshot) -> Self {
        Self {
            declared: snapshot.resource_ids.keys().map(String::as_str).collect(),
            spellings: snapshot.other_spellings(),
        }
    }
}

struct PartialEvaluator<'t, 'a> {
    target: &'t Target<'a>,
    facts: Facts<'t>,
    is_below: bool,
    reading: usize,
    levels: HashMap<Box<str>, DualRail>,
}

impl PartialEvaluator<'_, '_> {
    fn encode(&mut self, formulas: &mut Formulas, condition: &Condition) -> DualRail {
        formulas.fold(&condition.logic(), &mut |formulas, statement| match self.is_settled(&statement.test) {
            true => statement.evaluate(&self.facts).into(),
            false => formulas.statement(statement, &mut |formulas, test| self.test(formulas, test)),
        })
    }

    fn test(&mut self, formulas: &mut Formulas, test: &Test) -> DualRail {
        match test {
            _ if self.is_settled(test) => test.evaluate(&self.facts).into(),
            Test::Level(name) if let Some(known) = self.levels.get(name) => *known,
            Test::Level(name) if let Some(level) = self.facts.declared_level(name) => {
                let computed = self.encode(formulas, level);
                *self.levels.entry(name.clone()).or_insert(formulas.declared_level(test, computed))
            }
            Test::Interpreted(_) => formulas.opaque(test, self.reading as u8),
            _ => formulas.test(test),
        }
    }

    fn is_settled(&self, test: &Test) -> bool {
        let is_known = |input: &Input| match input {
            Input::Attribute(attribute, _) | Input::Test(Test::Present(attribute)) => self.is_known(*attribute),
            Input::Test(Test::Tag(_)) => {
                self.target.has_read_resource.set(true);
                true
            }
            _ => false,
        };
        // Every input is looked at, to note what is read.
        test.inputs().iter().filter(|input| !is_known(input)).count() == 0
    }

    fn is_known(&self, attribute: Attribute) -> bool {
        use Attribute::*;
        let target = self.target;
        match attribute {
            Host | Path => target.is_exact,
            Claims | ClientId | AuthPrincipal | PrincipalType | PrincipalSubject => target.has_claims,
            DestinationIp | DestinationHost | DestinationPort => target.is_exact && target.traffic == Traffic::Tunnel,
            // Under a bare policy, only a route gives them.
            ResourceName | ResourceType | ResourceService if !target.snapshot.policy.is_bare => {
                target.has_read_resource.set(true);
                target.has_read_name.set(target.has_read_name.get() || attribute == ResourceName);
                self.facts.text(attribute).is_some() && !(attribute == ResourceName && self.is_below)
            }
            _ => false,
        }
    }
}
