//! Entitlements, and their active grants as ordinary role bindings.

use std::sync::Arc;

use super::Compiler;
use super::conditions::Purpose;
use super::principals::MemberUse;
use crate::condition::{Condition, Logic, Scope, literal};
use crate::engine::model::{Binding, EntitledRole, Entitlement, Snapshot};
use crate::policy::{self, Expr, Expression, Grant, GrantState, Note, Spanned, Verbatim, did_you_mean};
use crate::request::format_time;

const MAX_NAME_BYTES: usize = 63;
const MAX_DURATION_SECONDS: u32 = 30 * 24 * 3600;

impl Snapshot {
    pub(crate) fn entitlement(&self, name: &str) -> Option<&Entitlement> {
        self.entitlements.iter().find(|entitlement| entitlement.written.name.value == name)
    }

    /// The grant's entitlement, as long as that offers the same roles and conditions on the same resource.
    pub(crate) fn entitlement_behind(&self, grant: &Grant) -> Option<&Entitlement> {
        self.entitlement(&grant.entitlement).filter(|entitlement| {
            self.resource_ids.get(&grant.resource) == Some(&entitlement.resource)
                && grant.roles.iter().all(|granted| entitlement.roles.iter().any(|role| role.terms == *granted))
        })
    }
}

impl Compiler<'_> {
    pub(super) fn entitlements(&mut self) {
        let mut names = foldhash::HashSet::default();
        for parsed in &self.config.entitlements {
            let name = &parsed.name;
            let is_name_byte = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
            if name.len() > MAX_NAME_BYTES || name.starts_with('-') || !name.bytes().all(is_name_byte) {
                self.diagnostics
                    .error(name.span, format!("{:?} is not an entitlement's name", name.value))
                    .hint("write up to 63 letters, digits, - and _, such as prod-ssh");
            } else if !names.insert(&name.value) {
                self.diagnostics
                    .error(name.span, format!("two entitlements are named {}", name.value))
                    .hint("rename one");
            }
            let entitlement = self.entitlement(parsed);
            self.snapshot.entitlements.extend(entitlement);
        }
    }

    /// Compiles active grants to bindings. The engine has no clock: an expired grant's condition is simply false.
    pub(super) fn grants(&mut self, grants: &[Arc<Grant>]) {
        let mut granted = foldhash::HashMap::<_, Vec<_>>::default();
        for grant in grants.iter().filter(|grant| grant.state == GrantState::Active) {
            let Some(entitlement) = self.snapshot.entitlement_behind(grant).cloned() else { continue };
            let mut grant = Grant::clone(grant);
            grant.limit(entitlement.max_seconds);
            let Some(window) = window(&grant) else { continue };
            let grant = Arc::new(grant);
            let member = self.snapshot.members.intern(&grant.requester);
            for role in entitlement.roles.iter().filter(|role| grant.roles.contains(&role.terms)) {
                let condition = role.condition.as_ref().map_or_else(|| window.clone(), |own| conjunction(&window, own));
                granted.entry(entitlement.resource).or_default().push(Binding {
                    role: role.id,
                    members: [member].into_iter().collect(),
                    written: Arc::new(synthetic_binding(&grant, &role.terms.role, &condition)),
                    condition: Some(condition),
                    grant: Some(Arc::clone(&grant)),
                });
            }
        }
        // A new list, since other resources may share the old one.
        for (id, granted) in granted {
            let bindings = &mut self.snapshot.resources[id].bindings;
            *bindings = bindings.iter().cloned().chain(granted).collect();
        }
    }

    fn entitlement(&mut self, parsed: &Arc<policy::Entitlement>) -> Option<Entitlement> {
        for (list, span, is_empty) in [
            ("eligible", parsed.eligible.span, parsed.eligible.is_empty()),
            ("roles", parsed.roles.span, parsed.roles.is_empty()),
        ] {
            if is_empty {
                self.diagnostics.error(span, format!("{list} is empty")).hint("add one, or remove the entitlement");
            }
        }
        if let Some(audiences) = parsed.audiences.as_ref().filter(|audiences| audiences.is_empty()) {
            self.diagnostics
                .error(audiences.span, "audiences is empty")
                .hint("list the client ids that may ask and approve, or remove the key to use the resource's");
        }
        let eligible = self.members(&parsed.eligible, MemberUse::Grant);
        let approvers = (!parsed.approvers.0.is_empty()).then(|| self.members(&parsed.approvers.0, MemberUse::Grant));
        let roles = parsed.roles.iter().filter_map(|role| self.entitled_role(role)).collect();
        let max_seconds = self.max_seconds(&parsed.max_duration);
        let Some(&resource) = self.snapshot.resource_ids.get(&parsed.resource.value) else {
            let hint = did_you_mean(&parsed.resource, self.snapshot.resource_ids.keys());
            self.diagnostics
                .error(parsed.resource.span, format!("the resource {:?} is not declared", parsed.resource.value))
                .hint(hint.unwrap_or("add it under `resources:`".to_owned()));
            return None;
        };
        let inherited = || Arc::clone(&self.snapshot.resources[resource].audiences);
        Some(Entitlement {
            resource,
            audiences: parsed.audiences.as_ref().map_or_else(inherited, |own| own.as_slice().into()),
            eligible,
            approvers,
            roles,
            max_seconds: max_seconds?,
            written: Arc::clone(parsed),
        })
    }

    fn entitled_role(&mut self, parsed: &policy::EntitledRole) -> Option<EntitledRole> {
        let id = self.role(&parsed.role);
        let condition = match &parsed.condition {
            Some(condition) => Some(self.condition(condition, Scope::RoleBinding, Purpose::Grant)?),
            None => None,
        };
        Some(EntitledRole { id, condition, terms: parsed.terms() })
    }

    fn max_seconds(&mut self, parsed: &Spanned<String>) -> Option<u32> {
        let whole = literal::duration(parsed).filter(|duration| duration.subsec_nanos() == 0);
        let seconds = whole.and_then(|duration| u32::try_from(duration.num_seconds()).ok());
        let seconds = seconds.filter(|seconds| (1..=MAX_DURATION_SECONDS).contains(seconds));
        if seconds.is_none() {
            self.diagnostics
                .error(parsed.span, format!("{:?} is not a duration from 1s to 720h", parsed.value))
                .hint("write whole seconds, minutes or hours, such as 90s, 30m or 1h30m");
        }
        seconds
    }
}

fn window(grant: &Grant) -> Option<Condition> {
    let [start, end] = [grant.start_time?, grant.end_time].map(|time| format_time(time.0));
    let text = format!("request.time >= timestamp('{start}') && request.time < timestamp('{end}')");
    Condition::compile(&text, Scope::RoleBinding).ok()
}

/// `window && own`, joined as logic so that nothing in `own` can reach the window. The text is for display.
fn conjunction(window: &Condition, own: &Condition) -> Condition {
    let text = format!("{} && (\n{}\n)", window.text(), own.text());
    Condition::assemble(text, Logic::All([window.conjuncts(), own.conjuncts()].concat().into()))
}

/// The binding that someone would have written, placed at the grant.
fn synthetic_binding(grant: &Grant, role: &str, condition: &Condition) -> policy::Binding {
    let span = grant.span;
    let here = |text: &str| Spanned { value: text.to_owned(), span };
    let approval = grant.approver.as_ref().map(|approver| format!(", approved by {approver}")).unwrap_or_default();
    let condition = Expr {
        span,
        expression: Expression(Verbatim { text: condition.text().to_owned(), span, ..Verbatim::default() }),
        title: Note(format!("Grant {} of {}{approval}", grant.id, grant.entitlement)),
        ..Expr::default()
    };
    let members = Spanned { value: vec![here(&grant.requester)], span }.into();
    policy::Binding { span, role: here(role), members, condition: Some(condition) }
}
