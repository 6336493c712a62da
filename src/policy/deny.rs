//! Deny policies and principal access boundaries: what takes access away.

use std::sync::Arc;

use super::node::Shape;
use super::reader::{GoogleDocument, unwrap_policy};
use super::record::{choice, record};
use super::{Expr, Ignored, Node, Note, Shared, Spanned};

record! {
    /// A deny policy, as `gcloud iam policies get` prints it.
    DenyPolicy "a deny policy" {
        rules: Vec<Arc<PolicyRule>>,
        name: Note,
        display_name: Note,
        uid: Ignored,
        kind: Ignored,
        annotations: Ignored,
        etag: Ignored,
        create_time: Ignored,
        update_time: Ignored,
        delete_time: Ignored,
        managing_authority: Ignored,
    }
}

record! {
    /// One rule of a deny policy.
    PolicyRule "a rule" {
        deny_rule: DenyRule,
        description: Note,
    }
}

record! {
    /// Denies permissions to principals, unless its condition is false.
    DenyRule "a deny rule" {
        /// Such as principalSet://goog/group/EMAIL or principalSet://goog/public:all.
        denied_principals: Spanned<Vec<Spanned<String>>>,
        exception_principals: Vec<Spanned<String>>,
        /// Such as iap.googleapis.com/webServiceVersions.accessViaIAP or iap.googleapis.com/*.*.
        denied_permissions: Spanned<Vec<Spanned<String>>>,
        exception_permissions: Vec<Spanned<String>>,
        denial_condition: Option<Expr>,
    }
}

record! {
    /// A principal access boundary policy: the resources that its principals may reach at all.
    BoundaryPolicy "a boundary policy" {
        name: Spanned<String>,
        details: Option<Shared<BoundaryDetails>>,
        display_name: Note,
        uid: Ignored,
        etag: Ignored,
        annotations: Ignored,
        create_time: Ignored,
        update_time: Ignored,
    }
}

record! {
    /// The rules of a boundary policy.
    BoundaryDetails "a boundary's details" {
        rules: Vec<BoundaryRule>,
        /// A boundary is enforced for every permission, whatever this says.
        enforcement_version: Option<Spanned<String>>,
    }
}

record! {
    /// Resources inside the boundary, each with its descendants.
    BoundaryRule "a boundary rule" {
        /// Such as //cloudresourcemanager.googleapis.com/projects/ID.
        resources: Spanned<Vec<Spanned<String>>>,
        effect: Effect,
        description: Note,
    }
}

record! {
    /// Puts a principal set under a boundary policy.
    BoundaryBinding "a boundary binding" {
        target: BoundaryTarget,
        /// The boundary policy's name.
        policy: Spanned<String>,
        policy_kind: Option<PolicyKind>,
        /// May read principal.type and principal.subject.
        condition: Option<Expr>,
        name: Note,
        display_name: Note,
        uid: Ignored,
        policy_uid: Ignored,
        etag: Ignored,
        annotations: Ignored,
        create_time: Ignored,
        update_time: Ignored,
    }
}

record! {
    /// Whom a boundary binding is for.
    BoundaryTarget "a target" {
        /// Such as //cloudresourcemanager.googleapis.com/organizations/NUMBER.
        principal_set: Spanned<String>,
    }
}

choice!(Effect { Allow "ALLOW" = 1, });
choice!(PolicyKind { Boundary "PRINCIPAL_ACCESS_BOUNDARY" = 1, });

#[expect(clippy::derivable_impls, reason = "`choice!` gives no enum a default")]
impl Default for Effect {
    fn default() -> Self {
        Self::Allow
    }
}

impl GoogleDocument for DenyPolicy {
    fn reshape(node: Node) -> Node {
        unwrap_policy(node)
    }
}

impl GoogleDocument for BoundaryPolicy {
    const MAY_LACK_NAME: bool = true;

    fn reshape(node: Node) -> Node {
        match node.shape {
            Shape::List(_) => node.under("rules").under("details"),
            _ => unwrap_policy(node),
        }
    }
}

impl GoogleDocument for BoundaryBinding {}
