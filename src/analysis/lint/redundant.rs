//! Finds conditional bindings that an unconditional one makes redundant.

use foldhash::HashMap;
use smallvec::SmallVec;

use crate::engine::Snapshot;
use crate::engine::members::MemberId;
use crate::engine::model::{Binding, ResourceId, RoleId};
use crate::policy::Diagnostics;
use crate::request::{Principal, keys};

/// How many of the sets that hold a member are looked at, which keeps the work linear.
const MAX_SETS: usize = 64;

/// The unconditional bindings by resource and member, one for each role.
type Unconditional<'a> = HashMap<(ResourceId, MemberId), SmallVec<[&'a Binding; 1]>>;

pub(super) fn check(snapshot: &Snapshot, diagnostics: &mut Diagnostics) {
    let unconditional = unconditional(snapshot);
    if unconditional.is_empty() {
        return;
    }
    for resource in &snapshot.resources {
        for binding in resource.bindings.iter().filter(|binding| binding.grant.is_none()) {
            let Some(condition) = &binding.written.condition else { continue };
            let wider = binding.members.iter().find_map(|member| {
                let sets = sets_holding(member, snapshot);
                let places = snapshot.lineage(resource).flat_map(|above| sets.iter().map(|set| (above.id, *set)));
                let mut held = places.filter_map(|place| unconditional.get(&place)).flatten();
                Some((member, *held.find(|other| includes(other.role, binding.role, snapshot))?))
            });
            let Some((member, wider)) = wider else { continue };
            let (file, line) = snapshot.sources().file_and_line(wider.written.span);
            let message = format!(
                "the condition does not limit {}, to whom {file}:{line} grants {} without one",
                snapshot.members.get(member).key,
                wider.written.role.value
            );
            let hint = "grants add up: narrow that binding, or take the member out of this one";
            diagnostics.warning("pointless-condition", condition.expression.span, message).hint(hint);
        }
    }
}

fn unconditional(snapshot: &Snapshot) -> Unconditional<'_> {
    let mut found = Unconditional::default();
    for resource in &snapshot.resources {
        for binding in resource.bindings.iter().filter(|binding| binding.condition.is_none()) {
            for member in binding.members.iter() {
                let held = found.entry((resource.id, member)).or_default();
                if held.len() < MAX_SETS && held.iter().all(|other| other.role != binding.role) {
                    held.push(binding);
                }
            }
        }
    }
    found
}

/// The member itself, and the sets that hold everyone in it.
fn sets_holding(member: MemberId, snapshot: &Snapshot) -> Vec<MemberId> {
    let members = &snapshot.members;
    let key = &members.get(member).key;
    let mut implied = Principal::parse(key).map(|principal| principal.keys()).unwrap_or_default();
    implied.extend(key.starts_with("domain:").then(|| keys::AUTHENTICATED.to_owned()));
    let mut sets = vec![member, MemberId::EVERYONE];
    sets.extend(implied.iter().filter_map(|key| members.id(key)).filter(|id| *id != member));
    let mut next = 0;
    while let Some(set) = sets.get(next) {
        for container in members.get(*set).containers.iter().take(MAX_SETS) {
            if sets.len() < MAX_SETS && !sets.contains(container) {
                sets.push(*container);
            }
        }
        next += 1;
    }
    sets
}

fn includes(wider: RoleId, role: RoleId, snapshot: &Snapshot) -> bool {
    let permissions = &snapshot.roles[role].permissions;
    wider == role || (!permissions.is_empty() && permissions.is_subset(&snapshot.roles[wider].permissions))
}
