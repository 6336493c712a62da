//! Entitlements: who may ask for which roles, and for how long.

use aws_lc_rs::digest;
use serde_json::{Value, json};

use super::grant::GrantedRole;
use super::record::record;
use super::{Expr, Node, Read, Reader, Spanned, Verbatim};

record! {
    /// Roles that people may ask for, for a limited time.
    Entitlement "an entitlement" {
        /// What `iamgate grant request` takes: letters, digits, - and _.
        name: Spanned<String>,
        /// The declared resource on which the roles are granted.
        resource: Spanned<String>,
        /// The members who may ask.
        eligible: Spanned<Vec<Spanned<String>>>,
        roles: Spanned<Vec<EntitledRole>>,
        /// The longest grant, such as 90s, 30m or 8h.
        max_duration: Spanned<String>,
        /// Whether a request must say why.
        require_justification: bool,
        /// The members of whom one must approve. Without this key a request is granted at once.
        approvers: Approvers,
        /// To ask or approve, a token must have one of these audiences. By default, those of the resource.
        audiences: Option<Spanned<Vec<String>>>,
    }
}

record! {
    /// A role that a grant gives, while its condition holds.
    EntitledRole "an entitlement's role" {
        /// Such as roles/iap.tunnelResourceAccessor.
        role: Spanned<String>,
        condition: Option<Expr>,
    }
}

/// An entitlement's approvers: absent, or at least one. A list that lost its items must not do away with approval.
#[derive(Clone, Debug, Default)]
pub(crate) struct Approvers(pub Vec<Spanned<String>>);

impl Read for Approvers {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let members = Vec::read(node, reader)?;
        if members.is_empty() {
            return reader.fail(
                node.span,
                "approvers is empty",
                "list who approves, or remove the key to grant at once",
            );
        }
        Some(Self(members))
    }

    fn absent() -> Option<Self> {
        Some(Self::default())
    }

    fn schema() -> Value {
        json!({"type": "array", "minItems": 1, "items": String::schema()})
    }
}

impl EntitledRole {
    /// What a grant keeps of it, to tell later whether the entitlement still offers the same.
    pub(crate) fn terms(&self) -> GrantedRole {
        let digest = |expression: &Verbatim| {
            let hash = digest::digest(&digest::SHA256, expression.text.trim().as_bytes());
            hash.as_ref().iter().take(16).map(|byte| format!("{byte:02x}")).collect()
        };
        GrantedRole {
            role: self.role.value.clone(),
            condition_digest: self.condition.as_ref().map(|condition| digest(&condition.expression)),
        }
    }
}
