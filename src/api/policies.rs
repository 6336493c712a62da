//! `google.iam.v1.IAMPolicy`.

use std::collections::BTreeSet;

use tonic::Status;

use super::change::Change;
use super::proto::google::iam::v1::audit_log_config::LogType;
use super::proto::google::iam::v1::{
    Binding, GetIamPolicyRequest, Policy, SetIamPolicyRequest, TestIamPermissionsRequest, TestIamPermissionsResponse,
};
use super::{Call, MAX_MESSAGE_BYTES, Operation, document};
use crate::condition::syntax;
use crate::engine::Resource;
use crate::gate::Session;
use crate::policy::Report;
use crate::request::permission;
use crate::store;
use crate::text::clip;

const MAX_NAME_BYTES: usize = 1024;
const MAX_LOOPS_AND_PATTERNS: usize = 16;
const MAX_PERMISSIONS: usize = 1000;
const MAX_REPORTED_ERRORS: usize = 3;
const MAX_QUOTED_LINE_CHARS: usize = 200;
const MAX_LOGGED_ROLES: usize = 50;
/// The comment that silences `validate`'s warnings about a condition.
const SILENCE_COMMENT: &str = "iamgate:allow";

/// A `SetIamPolicy` request that has passed the validation that needs no stored policy.
struct PolicyUpdate {
    resource: String,
    policy: Policy,
    sets_bindings: bool,
    sets_audit_configs: bool,
}

impl Operation for GetIamPolicyRequest {
    const NAME: &str = "GetIamPolicy";
    type Reply = Policy;

    fn run(self, call: &mut Call<'_>) -> Result<Policy, Status> {
        validate_name(&self.resource, call)?;
        let version = self.options.unwrap_or_default().requested_policy_version;
        validate_version(version)?;
        if call.session.may_get_policy(&self.resource)
            && let Some(policy) = call.api.policy.caught_up()
        {
            call.session = call.session.renew(policy)?;
        }
        let session = &call.session;
        if !session.may_get_policy(&self.resource) {
            return Err(Status::permission_denied(session.refusal("get the IAM policy of", &self.resource)));
        }
        let policy = document::read(session.snapshot(), find_resource(session, &self.resource)?);
        Ok(if version == 3 { policy } else { document::as_version_1(policy) })
    }
}

impl Operation for TestIamPermissionsRequest {
    const NAME: &str = "TestIamPermissions";
    type Reply = TestIamPermissionsResponse;

    fn run(self, call: &mut Call<'_>) -> Result<Self::Reply, Status> {
        validate_name(&self.resource, call)?;
        if self.permissions.len() > MAX_PERMISSIONS {
            return Err(Status::invalid_argument(format!("ask about at most {MAX_PERMISSIONS} permissions at once")));
        }
        let exists = call.session.snapshot().resource(&self.resource).is_some();
        let mut permissions = Vec::new();
        for requested in &self.permissions {
            let canonical = permission::canonical(requested).ok_or_else(|| {
                Status::invalid_argument(format!("write service.resource.verb, without wildcards, not {requested:?}"))
            })?;
            if exists && !permissions.contains(requested) && call.session.has_permission(&self.resource, &canonical) {
                permissions.push(requested.clone());
            }
        }
        Ok(TestIamPermissionsResponse { permissions })
    }
}

impl Operation for SetIamPolicyRequest {
    const NAME: &str = "SetIamPolicy";
    const WRITES: bool = true;
    type Reply = Policy;

    fn run(self, call: &mut Call<'_>) -> Result<Policy, Status> {
        validate_name(&self.resource, call)?;
        let write = PolicyUpdate::new(self)?;
        let may_write_anything = |session: &Session, change: &Change| {
            [change.modified_roles(), BTreeSet::new()]
                .iter()
                .any(|roles| session.may_set_policy(&write.resource, roles))
        };
        if !may_write_anything(&call.session, &write.apply(&call.session).2) {
            return Err(Status::permission_denied(call.session.refusal("set the IAM policy of", &write.resource)));
        }

        let mut editor = call.api.policy.edit();
        editor.begin_write()?;
        let session = call.session.renew(editor.refresh()?)?;
        let (old, new, change) = write.apply(&session);
        if !may_write_anything(&session, &change) {
            return Err(Status::permission_denied(session.refusal("set the IAM policy of", &write.resource)));
        }
        let resource = find_resource(&session, &write.resource)?;
        // Before the roles are authorized: a stale policy also seems to undo what others have changed since.
        if !write.policy.etag.is_empty() && write.policy.etag != old.etag {
            return Err(Status::aborted("the policy has changed since this etag was read; read it again and retry"));
        }
        let (roles, may_read) = (change.modified_roles(), session.may_get_policy(&write.resource));
        call.entry.note(
            "modifiedRoles",
            roles.iter().take(MAX_LOGGED_ROLES).map(|role| clip(role, MAX_MESSAGE_BYTES)).collect::<Vec<_>>(),
        );
        if !session.may_set_policy(&write.resource, &roles) {
            let modified =
                if may_read { format!(": it modifies {}", Vec::from_iter(roles).join(", ")) } else { String::new() };
            return Err(Status::permission_denied(format!("{} may not make this change{modified}", session.name())));
        }
        write.validate_against(&old)?;

        let source = document::writable_file(session.snapshot(), resource, editor.store())?;
        let text = document::render(source, &old, &new);
        let draft = editor.draft(&source.path, &text).map_err(|error| match error {
            store::Error::Invalid(report) => invalid_policy(&report, may_read),
            other => other.into(),
        })?;
        let next = &draft.value.snapshot;
        // What was authorized is `new`, so the file must mean exactly that.
        let stored = next.resource(&write.resource).map(|resource| document::read(next, resource));
        let mut stored = stored
            .filter(|stored| (&stored.bindings, &stored.audit_configs) == (&new.bindings, &new.audit_configs))
            .ok_or_else(|| Status::invalid_argument("the policy would not read back from its file as it was sent"))?;
        call.entry.note("change", change.to_json());
        call.entry.note("version", next.version());
        let is_revocation = change.only_removes_access();
        editor.commit(draft, is_revocation, || {
            if !is_revocation {
                return call.api.audit.changing(call.entry.clone());
            }
            call.api.audit.revoking(call.entry.clone());
            Ok(())
        })?;

        if !may_read {
            stored.bindings.retain(|_| write.sets_bindings);
            stored.audit_configs.retain(|_| write.sets_audit_configs);
        }
        Ok(stored)
    }
}

impl PolicyUpdate {
    fn new(request: SetIamPolicyRequest) -> Result<Self, Status> {
        let policy = request.policy.ok_or_else(|| Status::invalid_argument("the request has no policy"))?;
        let paths = request.update_mask.unwrap_or_default().paths;
        let (mut sets_bindings, mut sets_audit_configs) = (paths.is_empty(), false);
        for path in &paths {
            match path.trim() {
                "bindings" => sets_bindings = true,
                "audit_configs" | "auditConfigs" => sets_audit_configs = true,
                "etag" | "version" => {}
                other => {
                    let message =
                        format!("an update mask takes bindings, etag, version and auditConfigs, not {other:?}");
                    return Err(Status::invalid_argument(message));
                }
            }
        }
        validate_version(policy.version)?;
        if document::has_conditions(&policy) && policy.version != 3 {
            return Err(Status::invalid_argument("a policy with conditions must have version 3"));
        }
        if let Some(folded) = policy.bindings.iter().find(|binding| binding.role.contains("_withcond_")) {
            let message = format!("read the policy again with version 3: {} has lost its condition", folded.role);
            return Err(Status::invalid_argument(message));
        }
        let logs = policy.audit_configs.iter().flat_map(|config| &config.audit_log_configs);
        if let Some(log) = logs.clone().find(|log| LogType::try_from(log.log_type).is_err()) {
            return Err(Status::invalid_argument(format!("there is no log type {}", log.log_type)));
        }
        let granted = policy.bindings.iter().flat_map(|binding| [&binding.role].into_iter().chain(&binding.members));
        if let Some(name) = granted.chain(logs.flat_map(|log| &log.exempted_members)).find(|name| name.trim() != *name)
        {
            return Err(Status::invalid_argument(format!("remove the space around {name:?}")));
        }
        Ok(Self { resource: request.resource, policy, sets_bindings, sets_audit_configs })
    }

    /// The stored policy, what would replace it, and the difference.
    fn apply(&self, session: &Session) -> (Policy, Policy, Change) {
        let snapshot = session.snapshot();
        let old =
            snapshot.resource(&self.resource).map(|resource| document::read(snapshot, resource)).unwrap_or_default();
        let new = Policy {
            bindings: if self.sets_bindings { &self.policy } else { &old }.bindings.clone(),
            audit_configs: if self.sets_audit_configs { &self.policy } else { &old }.audit_configs.clone(),
            ..Policy::default()
        };
        let change = Change::between(&old, &new);
        (old, new, change)
    }

    fn validate_against(&self, old: &Policy) -> Result<(), Status> {
        // An empty binding that the file already holds may be written back.
        let mut bindings = self.policy.bindings.iter().filter(|_| self.sets_bindings);
        if bindings.any(|binding| binding.members.is_empty() && !old.bindings.contains(binding)) {
            return Err(Status::invalid_argument("a binding needs members"));
        }
        // Each may cost megabytes to hold and milliseconds to run, on a server that other resources share.
        let costly = |policy: &Policy| -> usize {
            let conditions = policy.bindings.iter().filter_map(|binding| binding.condition.as_ref());
            conditions.map(|condition| syntax::loops_and_patterns(&condition.expression)).sum()
        };
        if costly(&self.policy) > MAX_LOOPS_AND_PATTERNS.max(costly(old)) {
            return Err(Status::invalid_argument(format!(
                "a write may leave at most {MAX_LOOPS_AND_PATTERNS} macros and uses of matches in a policy; \
                 use startsWith or `in`, or edit the file"
            )));
        }
        if self.sets_bindings && document::has_conditions(old) && self.policy.version != 3 {
            return Err(Status::invalid_argument(
                "this policy has conditions, which a write of an older version would drop; read and write version 3",
            ));
        }
        let silences =
            |binding: &&Binding| binding.condition.as_ref().is_some_and(|it| it.expression.contains(SILENCE_COMMENT));
        let is_stored =
            |new: &Binding| old.bindings.iter().any(|old| (&old.role, &old.condition) == (&new.role, &new.condition));
        if !self.policy.bindings.iter().filter(silences).all(is_stored) {
            let message =
                format!("a condition that silences warnings with `{SILENCE_COMMENT}` can only be added in the file");
            return Err(Status::invalid_argument(message));
        }
        Ok(())
    }
}

fn validate_name(name: &str, call: &mut Call<'_>) -> Result<(), Status> {
    call.entry.note("resource", clip(name, MAX_MESSAGE_BYTES));
    if name.len() > MAX_NAME_BYTES || name.split('/').any(str::is_empty) {
        return Err(Status::invalid_argument("the resource must be a relative name, such as projects/shop"));
    }
    Ok(())
}

fn validate_version(version: i32) -> Result<(), Status> {
    match version {
        0 | 1 | 3 => Ok(()),
        _ => Err(Status::invalid_argument(format!("a policy's version is 0, 1 or 3, not {version}"))),
    }
}

/// Looks up a resource. `NOT_FOUND` reveals that it is missing, so authorize the caller first.
fn find_resource<'a>(session: &'a Session, name: &str) -> Result<&'a Resource, Status> {
    session.snapshot().resource(name).ok_or_else(|| Status::not_found(format!("{name:?} is not a declared resource")))
}

/// The status for a policy that does not compile. Its errors quote only the caller's own text,
/// but a hint may name what the stored policy declares.
fn invalid_policy(report: &Report, with_hints: bool) -> Status {
    let errors = report.diagnostics.iter().filter(|diagnostic| diagnostic.is_error()).take(MAX_REPORTED_ERRORS);
    let messages = errors.map(|error| {
        let line =
            report.sources.get(error.span.file).map(|source| source.line(source.line_at(error.span.bytes().start)));
        let line: String = line.unwrap_or_default().trim().chars().take(MAX_QUOTED_LINE_CHARS).collect();
        let hint = error.hint.as_ref().filter(|_| with_hints).map(|hint| format!(" ({hint})")).unwrap_or_default();
        format!("{}{hint}, at `{line}`", error.message)
    });
    Status::invalid_argument(messages.collect::<Vec<_>>().join("; "))
}
