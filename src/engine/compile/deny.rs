//! Deny policies.

use std::sync::Arc;

use foldhash::HashMap;

use super::Compiler;
use super::conditions::Purpose;
use super::principals::MemberUse;
use crate::condition::Scope;
use crate::engine::members::{MemberId, MemberList};
use crate::engine::model::{DeniedPermissions, DenyRule};
use crate::engine::rules::DenyGroup;
use crate::policy::{self, DenyConditions, DenyPolicy, Document, Note, PolicyRule, Revocations, Spanned};
use crate::request::permission;
use crate::request::permission::IAP_SERVICE;

impl Compiler<'_> {
    /// Compiles `suspended` into a deny rule on each root, for every permission.
    pub(super) fn suspensions(&mut self, revocations: &Revocations) {
        let listed = &self.config.suspended;
        let span = listed.first().map_or(self.config.span, |member| member.span);
        let here = |text: &str| Spanned { value: text.to_owned(), span };
        let late: Vec<_> = revocations.suspended.iter().map(|member| here(member)).collect();
        // These come from a file that does not load. An error among them must not undo the others.
        let kept = std::mem::take(self.diagnostics);
        let late_members = self.members(&late, MemberUse::Restrict);
        *self.diagnostics = kept;
        self.snapshot.suspended = self.members(listed, MemberUse::Restrict).iter().chain(late_members.iter()).collect();
        if self.snapshot.suspended.iter().len() == 0 {
            return;
        }
        let deny_rule = policy::DenyRule {
            span,
            denied_principals: Spanned { value: [listed.as_slice(), &late].concat(), span },
            denied_permissions: Spanned { value: vec![here(permission::EVERY)], span },
            ..policy::DenyRule::default()
        };
        let parsed = Arc::new(PolicyRule { span, deny_rule, description: Note("Suspended".to_owned()) });
        let group = DenyGroup::from_iter([DenyRule {
            denied: self.snapshot.suspended.clone(),
            excepted: MemberList::default(),
            permissions: DeniedPermissions::new(vec![permission::EVERY.to_owned()], Vec::new()),
            condition: None,
            written: parsed,
        }]);
        for root in self.snapshot.resources.iter_mut().filter(|resource| resource.parent.is_none()) {
            root.deny_rules.add(group.clone());
        }
    }

    pub(super) fn deny_policies(&mut self) {
        let mut uses = HashMap::<_, usize>::default();
        for policy in self.config.resources.iter().flat_map(|resource| &resource.deny_policies) {
            *uses.entry(Arc::as_ptr(&policy.value)).or_default() += 1;
            if policy.rules.is_empty() {
                let hint = "`gcloud iam policies list` leaves the rules out; export it with `get`";
                self.diagnostics.warning("no-rules", policy.span, "this deny policy has no rules").hint(hint);
            }
        }
        let is_shared = |policy: &Document<DenyPolicy>| uses[&Arc::as_ptr(&policy.value)] > 1;
        let mut shared = HashMap::default();
        for (id, resource) in self.config.resources.iter().enumerate() {
            // Neighbours that are this resource's alone go under one index.
            for policies in resource.deny_policies.chunk_by(|one, next| !is_shared(one) && !is_shared(next)) {
                let group = match policies {
                    [only] if is_shared(only) => {
                        shared.entry(Arc::as_ptr(&only.value)).or_insert_with(|| self.deny_group(policies)).clone()
                    }
                    _ => self.deny_group(policies),
                };
                self.snapshot.resources[id].deny_rules.add(group);
            }
        }
        self.check_denied_groups();
    }

    fn deny_group(&mut self, policies: &[Document<DenyPolicy>]) -> DenyGroup {
        policies.iter().flat_map(|policy| &policy.rules).filter_map(|rule| self.deny_rule(rule)).collect()
    }

    fn deny_rule(&mut self, parsed: &Arc<PolicyRule>) -> Option<DenyRule> {
        let rule = &parsed.deny_rule;
        for (list, name) in
            [(&rule.denied_principals, "deniedPrincipals"), (&rule.denied_permissions, "deniedPermissions")]
        {
            if list.is_empty() {
                self.diagnostics
                    .error(list.span, format!("{name} is empty, so the rule denies nothing"))
                    .hint("fill it, or remove the rule");
            }
        }
        let denied = self.members(&rule.denied_principals, MemberUse::Restrict);
        let excepted = self.members(&rule.exception_principals, MemberUse::Grant);
        if excepted.contains(MemberId::EVERYONE) {
            let hint = "remove principalSet://goog/public:all from exceptionPrincipals";
            self.diagnostics.error(rule.span, "everyone is excepted, so the rule denies nothing").hint(hint);
        }
        let permissions =
            DeniedPermissions::new(self.patterns(&rule.denied_permissions), self.patterns(&rule.exception_permissions));
        rule.denied_permissions.iter().for_each(|parsed| self.warn_of_permission_typo(parsed));
        let scope =
            if self.config.deny_conditions == Some(DenyConditions::Any) { Scope::RoleBinding } else { Scope::DenyRule };
        let condition = match &rule.denial_condition {
            Some(condition) => Some(self.condition(condition, scope, Purpose::Restrict)?),
            None => None,
        };
        Some(DenyRule { denied, excepted, permissions, condition, written: Arc::clone(parsed) })
    }

    fn patterns(&mut self, parsed: &[Spanned<String>]) -> Vec<String> {
        let expected = "SERVICE.googleapis.com/RESOURCE.VERB, where RESOURCE and VERB may each be *";
        policy::each(parsed, expected, self.diagnostics, |text| permission::pattern(text).map(Into::into))
    }

    /// Warns of a permission such as `accessViaIap` or `iap.googleapi.com`, which no request ever needs.
    fn warn_of_permission_typo(&mut self, parsed: &Spanned<String>) {
        let Some(pattern) = permission::pattern(parsed) else { return };
        let Some((service, rest)) = pattern.split_once('/') else { return };
        let is_like_iap =
            service != "iam.googleapis.com" && strsim::osa_distance(&service.to_lowercase(), IAP_SERVICE) <= 1;
        let is_suspect = rest.to_lowercase().contains("acces") || rest.contains('*') || service != IAP_SERVICE;
        let mut known = self.snapshot.roles.iter().flat_map(|role| role.permissions.iter());
        if is_like_iap && is_suspect && !known.any(|known| permission::covers(&pattern, known)) {
            let hint = format!("requests through Envoy need {} or {}", permission::WEB, permission::TUNNEL);
            self.diagnostics
                .warning("unknown-permission", parsed.span, format!("no role has {}", parsed.value))
                .hint(hint);
        }
    }
}
