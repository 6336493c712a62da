//! Allow policies.

use std::sync::Arc;

use foldhash::HashMap;

use super::Compiler;
use super::conditions::Purpose;
use super::member_forms::{self, Form};
use super::principals::MemberUse;
use crate::condition::Scope;
use crate::engine::model::{Binding, Permission};
use crate::engine::rules::Rules;
use crate::policy::{self, AllowPolicy};

const LEGACY_BASIC_ROLES: [&str; 3] = ["roles/owner", "roles/editor", "roles/viewer"];
const MAX_ADVISED_CONDITIONAL_BINDINGS: usize = 100;

impl Compiler<'_> {
    pub(super) fn allow_policies(&mut self) {
        let mut of_files = HashMap::default();
        for (id, resource) in self.config.resources.iter().enumerate() {
            let Some(policy) = &resource.allow_policy else { continue };
            self.snapshot.resources[id].bindings = match policy.file {
                Some(_) => of_files.entry(Arc::as_ptr(&policy.value)).or_insert_with(|| self.bindings(policy)).clone(),
                None => self.bindings(policy),
            };
        }
    }

    fn bindings(&mut self, policy: &AllowPolicy) -> Rules<Binding> {
        self.check_policy(policy);
        policy.bindings.iter().filter_map(|binding| self.binding(binding)).collect()
    }

    fn check_policy(&mut self, policy: &AllowPolicy) {
        if let Some(version) = policy.version.as_ref().filter(|version| ![0, 1, 3].contains(&version.value)) {
            self.diagnostics
                .error(version.span, format!("an allow policy has no version {}", version.value))
                .hint("write `version: 3`");
        }
        let conditional = policy.bindings.iter().filter(|binding| binding.condition.is_some()).count();
        let start = policy.version.as_ref().map_or(policy.span, |version| version.span);
        if conditional > 0 && policy.version.as_ref().is_none_or(|version| version.value < 3) {
            let hint = "write `version: 3`; the conditions are enforced here either way";
            self.diagnostics
                .warning("policy-version", start, "this policy has conditions but not `version: 3`")
                .hint(hint);
        }
        if conditional > MAX_ADVISED_CONDITIONAL_BINDINGS {
            let message = format!("this policy has {conditional} conditional bindings; Google advises at most 100");
            self.diagnostics
                .warning("many-conditions", start, message)
                .hint("checks stay as quick here, but reviews do not");
        }
    }

    fn binding(&mut self, parsed: &Arc<policy::Binding>) -> Option<Binding> {
        let role = self.role(&parsed.role);
        let members = self.members(&parsed.members, MemberUse::Grant);
        if !parsed.members.is_present {
            self.report_missing_members(parsed);
        } else if parsed.members.is_empty() {
            self.diagnostics
                .error(parsed.members.span, "a binding needs at least one member")
                .hint("add one, or remove the binding");
        }
        if self.snapshot.roles[role].has(Permission::WEB) && self.identity.gateways.is_empty() {
            self.warn_of_relayed_requests(parsed);
        }
        let condition = match &parsed.condition {
            None => None,
            Some(condition) => {
                if condition.title.0.trim().is_empty() {
                    self.diagnostics
                        .error(condition.span, "a role binding's condition needs a title")
                        .hint("add `title`, saying what it is for");
                }
                if LEGACY_BASIC_ROLES.contains(&parsed.role.as_str()) {
                    let message = format!("{} cannot be granted with a condition", parsed.role.value);
                    self.diagnostics.error(parsed.role.span, message).hint("grant a narrower role");
                }
                Some(self.condition(condition, Scope::RoleBinding, Purpose::Grant)?)
            }
        };
        Some(Binding { role, members, condition, written: Arc::clone(parsed), grant: None })
    }

    /// Reports a binding without `members`: a warning in JSON, an error in YAML, which may have been cut short.
    fn report_missing_members(&mut self, parsed: &policy::Binding) {
        let keys = self.sources.text(parsed.span).strip_prefix('{');
        if keys.is_some_and(|keys| keys.trim_start().starts_with('"')) {
            self.diagnostics
                .warning("no-members", parsed.span, "this binding has no members, so it grants nothing")
                .hint("remove it");
        } else {
            self.diagnostics.error(parsed.span, "a binding needs the key \"members\"").hint("add `members`");
        }
    }

    fn warn_of_relayed_requests(&mut self, parsed: &policy::Binding) {
        for member in parsed.members.iter().filter(|member| member.ends_with("/*")) {
            if matches!(member_forms::parse(member), Some(Form::TrustDomain(_))) {
                let message =
                    format!("{} includes the mesh's ingress gateway, and so everyone that it relays for", member.value);
                self.diagnostics
                    .warning("no-gateways", member.span, message)
                    .hint("list the gateway under identity.gateways");
            }
        }
    }
}
