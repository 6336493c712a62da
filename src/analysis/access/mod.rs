//! Who can reach what, from now on.
//!
//! The engine says which rules are about a principal, and the solver whether their conditions can hold, or always do.

mod principal;
mod refusal;
mod reviewer;
mod target;
#[cfg(test)]
mod tests;
mod unused;

use std::borrow::Cow;
use std::io;

use serde::Serialize;

pub(crate) use unused::{Unused, Usage};

use super::encoding::on_solver_stack;
use crate::engine::{Resource, Snapshot};
use crate::request::{Access, Caller, Millis};
use reviewer::Reviewer;

/// What a review asks.
#[derive(Clone, Copy)]
pub(crate) struct Query<'a> {
    pub who: Who<'a>,
    pub what: What<'a>,
    /// A canonical permission, in place of those that web requests and tunnels need.
    pub permission: Option<&'a str>,
    pub now: Millis,
}

#[derive(Clone, Copy)]
pub(crate) enum Who<'a> {
    /// Each person, account and set that the policy names.
    Everyone,
    /// A member, by its key.
    Member(&'a str),
    /// A caller, with the groups that their token claims.
    Caller(&'a Caller),
    /// A caller whose token is at hand, so that its claims are known too.
    Verified(&'a Caller),
}

#[derive(Clone, Copy)]
pub(crate) enum What<'a> {
    Everything,
    Resource(&'a Resource),
    /// The host and path, or the destination, of this access, on the resource that it selects.
    Request(&'a Resource, &'a Access<'a>),
}

/// One way in which a principal reaches a resource.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Row<'a> {
    pub principal: String,
    /// Empty under a bare policy.
    pub resource: &'a str,
    pub permission: String,
    pub when: When,
    /// Those of the bindings, of which one must hold, and then what may refuse.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entitlement: Option<&'a str>,
    pub via: Vec<Via<'a>>,
    /// How many more bindings there are. The rows of the groups, and a review of this principal alone, list them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub omitted: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum When {
    Always,
    Conditional,
    OnRequest,
}

/// A binding, or a role of an entitlement, and how it comes to name the principal.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Via<'a> {
    /// The sets that hold the principal, from the innermost to the one that is named. Empty if they are named directly.
    pub groups: Vec<Cow<'a, str>>,
    pub role: &'a str,
    pub file: Cow<'a, str>,
    pub line: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub condition: Option<&'a str>,
    /// The id of the just-in-time grant that the binding stands for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grant: Option<&'a str>,
}

/// Gives `emit` each row as it is found, by resource and then by principal. `progress` gets (done, total) resources.
/// An error from either ends the review.
///
/// Returns false if the solver gave up on some row, which is then listed as conditional.
pub(crate) fn review<'a>(
    snapshot: &'a Snapshot,
    query: Query<'a>,
    emit: &mut (dyn FnMut(Row<'a>) -> io::Result<()> + Send),
    progress: &mut (dyn FnMut(usize, usize) -> io::Result<()> + Send),
) -> io::Result<bool> {
    on_solver_stack(&[snapshot], || {
        let resources = match query.what {
            What::Everything => snapshot.resources.as_slice(),
            What::Resource(resource) | What::Request(resource, _) => std::slice::from_ref(resource),
        };
        let principals = principal::Principals::of(snapshot, query.who);
        let mut reviewer = Reviewer::new(snapshot, query, &principals);
        for (done, resource) in resources.iter().enumerate() {
            progress(done, resources.len())?;
            reviewer.review(resource, emit)?;
        }
        Ok(reviewer.is_complete)
    })?
}

impl When {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Always => "always",
            Self::Conditional => "conditional",
            Self::OnRequest => "on_request",
        }
    }
}

impl Row<'_> {
    /// The conditions that are no binding's.
    pub(crate) fn restrictions(&self) -> impl Iterator<Item = &str> {
        let of_bindings: foldhash::HashSet<_> = self.via.iter().filter_map(|via| via.condition).collect();
        self.conditions.iter().map(|text| &**text).filter(move |text| !of_bindings.contains(text))
    }
}
