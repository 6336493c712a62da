//! Compiles documents to a snapshot. A step reports its errors and goes on, so that one run finds them all.

mod aliases;
mod allow;
mod boundaries;
mod conditions;
mod deny;
mod grants;
mod hierarchy;
mod levels;
pub(super) mod member_forms;
mod principals;
mod roles;
mod tags;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::index::{BindingIndex, ByMember};
use super::members::MemberId;
use super::model::{ResourceId, RoleId, Snapshot};
use crate::condition::Condition;
use crate::policy::{Config, Diagnostics, Identity, Policy, Report, Revocations, Sources};

/// The state of one compilation. Each file of this module adds the steps for one kind of document.
struct Compiler<'a> {
    config: &'a Config,
    identity: &'a Identity,
    sources: &'a Sources,
    is_bare: bool,
    diagnostics: &'a mut Diagnostics,
    snapshot: Snapshot,
    role_ids: HashMap<String, RoleId>,
    /// Role bindings' conditions by their text, so that those alike share their memory.
    compiled: HashMap<Arc<str>, Condition>,
    /// Tag keys, key ids, value ids, and the odd value with a `/` in it.
    declared_tags: HashSet<String>,
    declared_levels: HashSet<&'a str>,
    /// The keys of groups and customers.
    declared_members: HashSet<String>,
    /// Each resource's sets that some document names.
    named_sets: HashMap<ResourceId, Vec<(principals::SetKind, MemberId)>>,
    /// For a resource that is declared again under another spelling, those other declarations.
    duplicates: HashMap<ResourceId, Vec<ResourceId>>,
}

impl Snapshot {
    /// Compiles a policy. One error, among the `diagnostics` from reading it or found here, refuses it whole.
    pub(crate) fn compile(policy: Policy, mut diagnostics: Diagnostics) -> Result<Self, Report> {
        let mut compiler = Compiler {
            config: &policy.config,
            identity: &policy.identity,
            sources: &policy.sources,
            is_bare: policy.is_bare,
            diagnostics: &mut diagnostics,
            snapshot: Self::default(),
            role_ids: HashMap::default(),
            compiled: HashMap::default(),
            declared_tags: HashSet::default(),
            declared_levels: policy.config.access_levels.iter().map(|level| level.name.as_str()).collect(),
            declared_members: HashSet::default(),
            named_sets: HashMap::default(),
            duplicates: HashMap::default(),
        };
        let top_down = compiler.hierarchy();
        compiler.tags(&top_down);
        compiler.principals();
        compiler.roles();
        compiler.levels();
        compiler.allow_policies();
        compiler.entitlements();
        compiler.grants(&policy.grants);
        compiler.suspensions(&policy.revocations);
        compiler.deny_policies();
        compiler.share_deny_rules();
        compiler.boundaries();
        compiler.link_principal_sets();
        let mut snapshot = compiler.snapshot;
        if diagnostics.has_errors() {
            return Err(diagnostics.into_report(policy.sources));
        }
        snapshot.index(&top_down);
        Ok(Self { version: policy.version(), policy, diagnostics, ..snapshot })
    }

    /// This snapshot with more access taken away. It keeps its warnings.
    pub(crate) fn with_revocations(&self, revocations: Revocations) -> Result<Self, Report> {
        Self::compile(self.policy.with_revocations(revocations), self.diagnostics.clone())
    }

    fn index(&mut self, top_down: &[ResourceId]) {
        self.members.finish();
        self.reads = conditions::reads(self.conditions());
        self.boundaries.index = ByMember::new(self.boundaries.bindings.iter().map(|binding| &binding.target));
        let mut shared = HashMap::default();
        for resource in self.resources.iter_mut().filter(|resource| !resource.bindings.is_empty()) {
            let build = || BindingIndex::new(&resource.bindings);
            resource.binding_index = match resource.bindings.shared_address() {
                Some(address) => shared.entry(address).or_insert_with(build).clone(),
                None => build(),
            };
        }
        for &id in top_down {
            let Some(parent) = self.resources[id].parent.map(|parent| &self.resources[parent]) else { continue };
            let granting = if parent.bindings.is_empty() { parent.granting_ancestor } else { Some(parent.id) };
            let denying = if parent.deny_rules.is_empty() { parent.denying_ancestor } else { Some(parent.id) };
            (self.resources[id].granting_ancestor, self.resources[id].denying_ancestor) = (granting, denying);
        }
    }
}
