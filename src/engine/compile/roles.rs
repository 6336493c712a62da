//! Roles: the three built in, and those that the policy declares.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::Compiler;
use crate::engine::model::{Role, RoleId};
use crate::policy::{Spanned, Stage, did_you_mean};
use crate::request::permission;

const IAP_KINDS: [&str; 9] = [
    "web",
    "webTypes",
    "webServices",
    "webServiceVersions",
    "tunnel",
    "tunnelZones",
    "tunnelInstances",
    "tunnelLocations",
    "tunnelDestGroups",
];

impl Compiler<'_> {
    pub(super) fn roles(&mut self) {
        let admin = IAP_KINDS
            .iter()
            .flat_map(|kind| ["get", "set"].map(|verb| format!("iap.googleapis.com/{kind}.{verb}IamPolicy")));
        self.define("roles/iap.httpsResourceAccessor", Arc::new([permission::WEB.to_owned()].into()), true);
        self.define(
            "roles/iap.tunnelResourceAccessor",
            Arc::new([permission::TUNNEL, permission::DESTINATION_GROUP].map(str::to_owned).into()),
            true,
        );
        self.define("roles/iap.admin", Arc::new(admin.collect()), true);
        let mut declared = HashSet::default();
        let mut shared = HashMap::default();
        for role in &self.config.roles {
            self.check_role_name(&role.name);
            if !declared.insert(&role.name.value) {
                self.diagnostics
                    .error(role.name.span, format!("the role {} is declared twice", role.name.value))
                    .hint("keep one");
            }
            let listed = &role.included_permissions.0;
            let permissions = shared
                .entry(Arc::as_ptr(listed))
                .or_insert_with(|| Arc::new(listed.iter().filter_map(|parsed| self.permission(parsed)).collect()));
            let is_live = !role.deleted && role.stage != Some(Stage::Disabled);
            self.define(&role.name, if is_live { Arc::clone(permissions) } else { Arc::default() }, true);
        }
    }

    /// The role that a binding names. An unknown one grants nothing.
    pub(super) fn role(&mut self, name: &Spanned<String>) -> RoleId {
        let id = self.role_ids.get(&name.value).copied().unwrap_or_else(|| self.define(name, Arc::default(), false));
        if !self.snapshot.roles[id].is_known && self.check_role_name(name) {
            let known = self.snapshot.roles.iter().map_while(|role| role.is_known.then_some(&role.name));
            let message = format!("the role {} is unknown, so it grants nothing", name.value);
            let warning = self.diagnostics.warning("unknown-role", name.span, message);
            if warning.is_kept() {
                warning.hint(
                    did_you_mean(name, known)
                        .unwrap_or("declare it under `roles:` if it should grant something".to_owned()),
                );
            }
        }
        id
    }

    fn define(&mut self, name: &str, permissions: Arc<BTreeSet<String>>, is_known: bool) -> RoleId {
        let roles = &mut self.snapshot.roles;
        let id = *self.role_ids.entry(name.to_owned()).or_insert(roles.len());
        let role = Role::new(name.to_owned(), permissions, is_known);
        match roles.get_mut(id) {
            Some(built_in) => *built_in = role,
            None => roles.push(role),
        }
        id
    }

    fn check_role_name(&mut self, name: &Spanned<String>) -> bool {
        let parts: Vec<_> = name.split('/').collect();
        let has_form = matches!(parts[..], ["roles", _] | ["projects" | "organizations", _, "roles", _]);
        if name.contains("_withcond_") {
            let hint = "export the policy again with version 3: the condition cannot be recovered from this";
            self.diagnostics
                .error(name.span, format!("{} lost its condition in a version 1 export", name.value))
                .hint(hint);
        } else if !has_form || parts.contains(&"") || name.contains(char::is_whitespace) {
            let hint = "write roles/ID, projects/PROJECT/roles/ID or organizations/NUMBER/roles/ID";
            self.diagnostics.error(name.span, format!("{:?} is not a role's name", name.value)).hint(hint);
        } else {
            return true;
        }
        false
    }
}
