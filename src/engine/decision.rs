//! A verdict, with its reason and the rule behind it.

use serde::ser::{Serialize, SerializeStruct, Serializer};

use super::model::{Binding, BoundaryBinding, DenyRule, Resource};
use crate::condition::Condition;
use crate::policy::{Expr, Sources, Span};

/// Why a request was allowed or denied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// A role binding grants the permission. The only reason that allows.
    Granted,
    /// No role binding grants the permission.
    NoBinding,
    /// A deny rule applies.
    DeniedByRule,
    /// The caller's principal access boundaries leave the resource out.
    OutsideBoundary,
    /// The request matches no resource.
    UnknownResource,
    /// The request cannot be read in one safe way.
    MalformedRequest,
}

/// The result of deciding one access.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Decision<'a> {
    pub reason: Reason,
    /// 200, 302, 400, 401, 403 or 407.
    pub status: u16,
    pub resource: Option<&'a Resource>,
    pub rule: Option<Rule<'a>>,
    pub(super) permit: Option<Permit>,
}

/// Proof that the engine allowed an access. Nothing else can make one, and no allow can be sent without one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Permit(pub(super) ());

/// The rule that decided. It serialises as its kind, location and title.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rule<'a> {
    pub kind: RuleKind<'a>,
    pub(super) sources: &'a Sources,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum RuleKind<'a> {
    Binding(&'a Binding),
    Deny(&'a DenyRule),
    Boundary(&'a BoundaryBinding),
}

impl Reason {
    pub(crate) const ALL: [Self; 6] = [
        Self::Granted,
        Self::NoBinding,
        Self::DeniedByRule,
        Self::OutsideBoundary,
        Self::UnknownResource,
        Self::MalformedRequest,
    ];

    /// The name that the command line, the decision log and the metrics use.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Granted => "granted",
            Self::NoBinding => "no_binding",
            Self::DeniedByRule => "denied_by_rule",
            Self::OutsideBoundary => "outside_boundary",
            Self::UnknownResource => "unknown_resource",
            Self::MalformedRequest => "malformed_request",
        }
    }
}

impl Decision<'_> {
    pub(crate) fn malformed() -> Self {
        Self { reason: Reason::MalformedRequest, status: 400, resource: None, rule: None, permit: None }
    }

    pub(crate) fn allowed(&self) -> bool {
        self.permit.is_some()
    }

    pub(crate) fn permit(&self) -> Option<Permit> {
        self.permit
    }
}

impl<'a> RuleKind<'a> {
    pub(crate) fn span(self) -> Span {
        match self {
            Self::Binding(binding) => binding.written.span,
            Self::Deny(rule) => rule.written.span,
            Self::Boundary(binding) => binding.written.span,
        }
    }

    /// Whether both are the same compiled rule. Resources that share a file share its rules.
    pub(crate) fn is(self, other: Self) -> bool {
        match (self, other) {
            (Self::Binding(one), Self::Binding(other)) => std::ptr::eq(one, other),
            (Self::Deny(one), Self::Deny(other)) => std::ptr::eq(one, other),
            (Self::Boundary(one), Self::Boundary(other)) => std::ptr::eq(one, other),
            _ => false,
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Binding(_) => "binding",
            Self::Deny(_) => "deny_rule",
            Self::Boundary(_) => "boundary",
        }
    }

    /// The condition, compiled and as written.
    pub(crate) fn condition(self) -> Option<(&'a Condition, &'a Expr)> {
        let (compiled, written) = match self {
            Self::Binding(binding) => (&binding.condition, &binding.written.condition),
            Self::Deny(rule) => (&rule.condition, &rule.written.deny_rule.denial_condition),
            Self::Boundary(binding) => (&binding.condition, &binding.written.condition),
        };
        compiled.as_ref().zip(written.as_ref())
    }

    /// What its author called it, or its condition.
    pub(crate) fn title(self) -> Option<&'a str> {
        let own = match self {
            Self::Binding(_) => None,
            Self::Deny(rule) => Some(&rule.written.description),
            Self::Boundary(binding) => Some(&binding.written.display_name),
        };
        let titles = own.into_iter().chain(self.condition().map(|(_, written)| &written.title));
        titles.map(|title| title.0.trim()).find(|title| !title.is_empty())
    }
}

impl Serialize for Rule<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (file, line) = self.sources.file_and_line(self.kind.span());
        let mut rule = serializer.serialize_struct("Rule", 4)?;
        rule.serialize_field("kind", self.kind.name())?;
        rule.serialize_field("file", &file)?;
        rule.serialize_field("line", &line)?;
        rule.serialize_field("title", &self.kind.title())?;
        rule.end()
    }
}

impl Serialize for Reason {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}
