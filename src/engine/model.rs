//! What a snapshot holds. Each compiled part keeps the document that it came from.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::index::{BindingIndex, ByMember};
use super::members::{MemberList, Members, Membership};
use super::rules::{DenyRules, Rules};
use super::select::Selectors;
use crate::condition::{Condition, Keys, Levels, Tags};
use crate::policy::{self, Diagnostic, Diagnostics, Identity, Policy, Sources};
use crate::request::{Access, Caller, JsonMap, PROTOCOL_HEADER, RequestFields, group_name, permission};

pub(crate) type ResourceId = usize;
pub(crate) type RoleId = usize;

/// A compiled, immutable policy, on which decisions are made.
#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    pub policy: Policy,
    pub resources: Vec<Resource>,
    /// Every spelling of each declared name: itself, its aliases, and those with an alias for a prefix.
    pub resource_ids: HashMap<String, ResourceId>,
    pub selectors: Selectors,
    pub members: Members,
    /// The suspended members. Each root has a deny rule on them.
    pub suspended: MemberList,
    /// Built-in and declared roles, and an empty one for each unknown name.
    pub roles: Vec<Role>,
    pub levels: Levels,
    pub boundaries: Boundaries,
    pub entitlements: Vec<Entitlement>,
    pub reads: Reads,
    /// Only warnings: a policy with an error has no snapshot.
    pub diagnostics: Diagnostics,
    pub(super) version: String,
}

#[derive(Debug, Default)]
pub(crate) struct Resource {
    pub id: ResourceId,
    /// Empty under a bare policy.
    pub name: String,
    pub parent: Option<ResourceId>,
    pub kind: Option<String>,
    pub service: Option<String>,
    /// The permission that a request to it needs, in canonical spelling.
    pub permission: Option<String>,
    pub is_destination_group: bool,
    /// Its own and its inherited tags.
    pub tags: Tags,
    /// Its own audiences, or else its nearest ancestor's. Empty means any that the issuer has.
    pub audiences: Arc<[String]>,
    pub assertion_audience: Option<String>,
    /// Its own bindings, without the inherited ones.
    pub bindings: Rules<Binding>,
    pub deny_rules: DenyRules,
    pub written: Arc<policy::Resource>,
    pub(super) binding_index: BindingIndex,
    /// The nearest ancestors with bindings, and with deny rules: a decision need not read those between.
    pub(super) granting_ancestor: Option<ResourceId>,
    pub(super) denying_ancestor: Option<ResourceId>,
}

#[derive(Clone, Debug)]
pub(crate) struct Binding {
    pub role: RoleId,
    pub members: MemberList,
    pub condition: Option<Condition>,
    pub written: Arc<policy::Binding>,
    /// The just-in-time grant that this binding stands for. `written` is then made up, and placed at the grant.
    pub grant: Option<Arc<policy::Grant>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Entitlement {
    pub resource: ResourceId,
    pub eligible: MemberList,
    /// Absent where a request is granted at once.
    pub approvers: Option<MemberList>,
    /// Those that count for asking and approving: its own, or else its resource's. Empty means any.
    pub audiences: Arc<[String]>,
    pub roles: Vec<EntitledRole>,
    pub max_seconds: u32,
    pub written: Arc<policy::Entitlement>,
}

#[derive(Clone, Debug)]
pub(crate) struct EntitledRole {
    pub id: RoleId,
    pub condition: Option<Condition>,
    pub terms: policy::GrantedRole,
}

#[derive(Clone, Debug)]
pub(crate) struct DenyRule {
    pub denied: MemberList,
    pub excepted: MemberList,
    pub permissions: DeniedPermissions,
    pub condition: Option<Condition>,
    pub written: Arc<policy::PolicyRule>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct DeniedPermissions {
    /// The denied permissions: canonical, perhaps with wildcards.
    pub denied: Vec<String>,
    pub excepted: Vec<String>,
    access: [bool; 3],
}

#[derive(Debug)]
pub(crate) struct Role {
    pub name: String,
    /// Its canonical permissions. Empty for a role that is unknown, disabled or deleted.
    pub permissions: Arc<BTreeSet<String>>,
    pub is_known: bool,
    access: [bool; 3],
}

/// A canonical permission. The three that nearly every check asks for are answered from a table.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Permission<'a> {
    pub name: &'a str,
    access: Option<usize>,
}

#[derive(Debug, Default)]
pub(crate) struct Boundaries {
    /// The enforced bindings. One whose policy has no rules is left out.
    pub bindings: Vec<BoundaryBinding>,
    pub(super) index: ByMember,
}

#[derive(Debug)]
pub(crate) struct BoundaryBinding {
    /// The one member that stands for the principal set.
    pub target: MemberList,
    /// The admitted resources, sorted. Each covers its descendants.
    pub resources: Arc<[ResourceId]>,
    pub condition: Option<Condition>,
    pub written: Arc<policy::BoundaryBinding>,
}

/// The headers and claims that some condition reads.
#[derive(Clone, Debug, Default)]
pub(crate) struct Reads {
    /// The headers that conditions name.
    pub headers: Keys,
    /// Some condition goes through all the headers.
    pub every_header: bool,
    pub claims: Keys,
}

impl Snapshot {
    /// A hash of the policy's content.
    pub(crate) fn version(&self) -> &str {
        &self.version
    }

    pub(crate) fn identity(&self) -> &Identity {
        &self.policy.identity
    }

    pub(crate) fn sources(&self) -> &Sources {
        &self.policy.sources
    }

    pub(crate) fn warnings(&self) -> &[Diagnostic] {
        self.diagnostics.warnings()
    }

    /// The names of the groups that the caller is certainly in, by their token or by `groups:`, sorted.
    pub(crate) fn groups_of<'a>(&'a self, caller: &'a Caller) -> BTreeSet<Cow<'a, str>> {
        let membership = self.members.of(caller);
        let listed = membership.certain().iter().filter_map(|id| self.members.get(*id).key.strip_prefix("group:"));
        let claimed = caller.claimed().into_iter().flat_map(|claimed| &claimed.groups);
        listed.map(Cow::from).chain(claimed.map(|group| group_name(group).into())).collect()
    }

    /// Whether someone with this membership may be among the `suspended`.
    pub(crate) fn is_suspended(&self, membership: &Membership) -> bool {
        membership.possibly_in(&self.suspended, &self.members).is_some()
    }

    /// The declared resource with this name, in any spelling.
    pub(crate) fn resource(&self, name: &str) -> Option<&Resource> {
        self.resources.get(*self.resource_ids.get(name)?)
    }

    /// A resource and then its ancestors.
    pub(crate) fn lineage<'a>(&'a self, resource: &'a Resource) -> impl Iterator<Item = &'a Resource> + Clone {
        self.lineage_by(resource, |resource| resource.parent)
    }

    pub(super) fn lineage_by<'a>(
        &'a self,
        resource: &'a Resource,
        above: impl Fn(&Resource) -> Option<ResourceId> + Clone,
    ) -> impl Iterator<Item = &'a Resource> + Clone {
        std::iter::successors(Some(resource), move |resource| self.resources.get(above(resource)?))
    }

    /// The access as a request that replays, without the headers and claims that nothing reads.
    pub(crate) fn loggable(&self, access: &Access<'_>) -> RequestFields {
        let Reads { headers, every_header, claims } = &self.reads;
        let holds_token = |name: &str| self.identity().headers.iter().any(|header| header == name);
        let keep_header = |name: &str| (*every_header || headers.includes(name)) && !holds_token(name);
        let mut fields = RequestFields::of(access, keep_header);
        // Looking at a token's claims has them parsed, and most policies read none.
        if !matches!(claims, Keys::Only(names) if names.is_empty()) {
            let read = access.caller.claims().into_iter().flatten().filter(|(name, _)| claims.includes(name));
            let read: JsonMap = read.map(|(name, value)| (name.clone(), value.clone())).collect();
            fields.claims = Some(read).filter(|read| !read.is_empty());
        }
        // Any header may hold a secret, so one that no condition names is only shown to have been there.
        let is_withheld = |name: &str| !headers.includes(name) && name != PROTOCOL_HEADER;
        for (_, value) in fields.headers.iter_mut().flatten().filter(|(name, _)| is_withheld(name)) {
            "[withheld]".clone_into(value);
        }
        fields
    }

    /// Each deny rule, once however many resources share it.
    pub(super) fn deny_rules(&self) -> impl Iterator<Item = &DenyRule> {
        Rules::distinct(self.resources.iter().flat_map(|resource| &resource.deny_rules.0).map(|group| &group.rules))
    }

    /// Each condition of a binding, deny rule or level. Boundary conditions read only the principal.
    pub(crate) fn conditions(&self) -> impl Iterator<Item = &Condition> {
        let bindings = Rules::distinct(self.resources.iter().map(|resource| &resource.bindings));
        let of_rules = bindings.flat_map(|it| &it.condition).chain(self.deny_rules().flat_map(|it| &it.condition));
        of_rules.chain(self.levels.iter().map(|(_, condition)| condition))
    }
}

impl Role {
    pub(super) fn new(name: String, permissions: Arc<BTreeSet<String>>, is_known: bool) -> Self {
        let access = permission::ACCESS.map(|name| permissions.contains(name));
        Self { name, permissions, is_known, access }
    }

    pub(crate) fn has(&self, permission: Permission<'_>) -> bool {
        permission.access.map_or_else(|| self.permissions.contains(permission.name), |index| self.access[index])
    }
}

impl DeniedPermissions {
    pub(super) fn new(denied: Vec<String>, excepted: Vec<String>) -> Self {
        let mut permissions = Self { denied, excepted, access: [true; 3] };
        permissions.access = permission::ACCESS.map(|name| permissions.has(Permission { name, access: None }));
        permissions
    }

    pub(crate) fn has(&self, permission: Permission<'_>) -> bool {
        let listed = |patterns: &[String]| patterns.iter().any(|pattern| permission::covers(pattern, permission.name));
        permission.access.map_or_else(|| listed(&self.denied) && !listed(&self.excepted), |index| self.access[index])
    }
}

impl<'a> Permission<'a> {
    pub(super) const WEB: Self = Self { name: permission::WEB, access: Some(0) };
    pub(super) const TUNNEL: Self = Self { name: permission::TUNNEL, access: Some(1) };
    pub(super) const DESTINATION_GROUP: Self = Self { name: permission::DESTINATION_GROUP, access: Some(2) };

    pub(crate) fn new(canonical: &'a str) -> Self {
        Self { name: canonical, access: permission::ACCESS.iter().position(|name| *name == canonical) }
    }
}

pub(super) type Positions = SmallVec<[u32; 4]>;
