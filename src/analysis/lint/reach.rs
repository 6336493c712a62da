//! A tunnel role that reaches only hosts, or a web role that reaches only destinations.

use std::collections::BTreeMap;

use crate::engine::Snapshot;
use crate::engine::model::{ResourceId, RoleId};
use crate::policy::{Diagnostics, SelectBy, Span, Spanned};
use crate::request::permission;

/// The kinds of request that select a resource or one of its descendants.
#[derive(Clone, Copy, Default)]
struct Reach {
    web: bool,
    tunnel: bool,
}

pub(super) fn check(snapshot: &Snapshot, diagnostics: &mut Diagnostics) {
    // Under any other selection, one selector takes both kinds of request.
    if snapshot.policy.is_bare || !matches!(snapshot.policy.config.select_by, None | Some(SelectBy::Host)) {
        return;
    }
    let reaches = reaches(snapshot);
    // By where the role is written: a file that several resources share need fit only one of them.
    let mut uses = BTreeMap::<Span, (RoleId, Reach)>::new();
    let mut note = |written: &Spanned<String>, role: RoleId, resource: ResourceId| {
        uses.entry(written.span).or_insert((role, Reach::default())).1.add(reaches[resource]);
    };
    for resource in &snapshot.resources {
        for binding in resource.bindings.iter().filter(|binding| binding.grant.is_none()) {
            note(&binding.written.role, binding.role, resource.id);
        }
    }
    for entitlement in &snapshot.entitlements {
        for (role, written) in entitlement.roles.iter().zip(entitlement.written.roles.iter()) {
            note(&written.role, role.id, entitlement.resource);
        }
    }
    for (span, (role, reach)) in uses {
        let permissions = &snapshot.roles[role].permissions;
        let has_only = |wanted: &[&str]| {
            !permissions.is_empty() && permissions.iter().all(|permission| wanted.contains(&permission.as_str()))
        };
        let (message, hint) = match (reach.web, reach.tunnel) {
            (true, false) if has_only(&[permission::TUNNEL, permission::DESTINATION_GROUP]) => (
                "this role opens tunnels, but only `hosts` select the resource and those below it",
                "grant roles/iap.httpsResourceAccessor, or give the resource `destinations`",
            ),
            (false, true) if has_only(&[permission::WEB]) => (
                "this role is for web requests, but only tunnel `destinations` select the resource and those below it",
                "grant roles/iap.tunnelResourceAccessor, or give the resource `hosts`",
            ),
            _ => continue,
        };
        diagnostics.warning("role-mismatch", span, message).hint(hint);
    }
}

/// Returns the reach of each resource, indexed by id.
fn reaches(snapshot: &Snapshot) -> Vec<Reach> {
    let mut reaches = vec![Reach::default(); snapshot.resources.len()];
    for resource in &snapshot.resources {
        let (has_hosts, has_destinations) =
            (!resource.written.hosts.is_empty(), !resource.written.destinations.is_empty());
        // A resource with a permission of its own asks for it whatever the request.
        let own = match resource.permission.as_deref() {
            Some(named) if permission::ACCESS.contains(&named) => {
                Reach { web: named == permission::WEB, tunnel: named != permission::WEB }
            }
            _ => Reach { web: has_hosts, tunnel: has_destinations },
        };
        for above in snapshot.lineage(resource) {
            if !reaches[above.id].add(own) {
                break;
            }
        }
    }
    reaches
}

impl Reach {
    /// Returns true if that added anything.
    fn add(&mut self, other: Self) -> bool {
        let grows = (other.web && !self.web) || (other.tunnel && !self.tunnel);
        self.web |= other.web;
        self.tunnel |= other.tunnel;
        grows
    }
}
