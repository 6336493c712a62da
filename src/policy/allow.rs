//! Allow policies, their conditions and the roles that they grant.

use std::sync::Arc;

use serde_json::Value;

use super::reader::{GoogleDocument, unwrap_policy};
use super::record::{choice, record};
use super::{Ignored, Node, Note, Read, Reader, Shared, Spanned, Verbatim};

/// In a CEL comment, followed by codes, this silences warnings about the condition.
const SILENCE_COMMENT: &str = "iamgate:allow ";

record! {
    /// An allow policy, as `gcloud … get-iam-policy` prints it.
    AllowPolicy "an allow policy" {
        /// 3 when a binding has a condition.
        version: Option<Spanned<u32>>,
        bindings: Vec<Arc<Binding>>,
        audit_configs: Vec<AuditConfig>,
        etag: Ignored,
        kind: Ignored,
        resource_id: Ignored,
    }
}

record! {
    /// Grants a role to members, while its condition holds.
    Binding "a binding" {
        /// Such as roles/iap.httpsResourceAccessor.
        role: Spanned<String>,
        /// Such as user:EMAIL, group:EMAIL, domain:DOMAIN or allUsers.
        members: Members,
        condition: Option<Expr>,
    }
}

record! {
    /// A condition in CEL.
    Expr "a condition" {
        expression: Expression,
        /// Required in a role binding.
        title: Note,
        description: Note,
        location: Note,
    }
}

record! {
    /// Kept as written. It changes nothing here.
    AuditConfig "an audit config" {
        service: Note,
        audit_log_configs: Vec<AuditLogConfig>,
    }
}

record! {
    /// One kind of audit log.
    AuditLogConfig "an audit log config" {
        log_type: Option<LogType>,
        exempted_members: Vec<String>,
    }
}

choice!(LogType { Unspecified "LOG_TYPE_UNSPECIFIED" = 0, AdminRead "ADMIN_READ" = 1, DataWrite "DATA_WRITE" = 2, DataRead "DATA_READ" = 3, });

record! {
    /// A role, as `gcloud iam roles describe` prints it.
    Role "a role" {
        /// roles/ID, projects/PROJECT/roles/ID or organizations/NUMBER/roles/ID.
        name: Spanned<String>,
        included_permissions: Shared<Vec<Spanned<String>>>,
        /// A DISABLED role grants nothing.
        stage: Option<Stage>,
        /// A deleted role grants nothing.
        deleted: bool,
        title: Note,
        description: Note,
        etag: Ignored,
    }
}

choice!(Stage { Alpha "ALPHA" = 0, Beta "BETA" = 1, Ga "GA" = 2, Deprecated "DEPRECATED" = 4, Disabled "DISABLED" = 5, Eap "EAP" = 6, });

/// A binding's members. Terraform leaves the key out when there are none.
#[derive(Clone, Debug, Default)]
pub(crate) struct Members {
    list: Spanned<Vec<Spanned<String>>>,
    pub is_present: bool,
}

impl From<Spanned<Vec<Spanned<String>>>> for Members {
    fn from(list: Spanned<Vec<Spanned<String>>>) -> Self {
        Self { list, is_present: true }
    }
}

impl Read for Members {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        Spanned::read(node, reader).map(Self::from)
    }

    fn absent() -> Option<Self> {
        Some(Self::default())
    }

    fn schema() -> Value {
        Vec::<String>::schema()
    }
}

impl std::ops::Deref for Members {
    type Target = Spanned<Vec<Spanned<String>>>;

    fn deref(&self) -> &Self::Target {
        &self.list
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Expression(pub Verbatim);

impl Read for Expression {
    fn read(node: &Node, reader: &mut Reader<'_>) -> Option<Self> {
        let verbatim = Verbatim::read(node, reader)?;
        let comments = verbatim.text.split(SILENCE_COMMENT).skip(1).filter_map(|rest| rest.lines().next());
        for code in comments.flat_map(|codes| codes.split([' ', ','])).filter(|code| !code.is_empty()) {
            reader.diagnostics.silence(verbatim.span, code);
        }
        Some(Self(verbatim))
    }

    fn schema() -> Value {
        Verbatim::schema()
    }
}

impl std::ops::Deref for Expression {
    type Target = Verbatim;

    fn deref(&self) -> &Verbatim {
        &self.0
    }
}

impl GoogleDocument for AllowPolicy {
    fn reshape(node: Node) -> Node {
        unwrap_policy(node)
    }
}

impl GoogleDocument for Role {
    const MAY_LACK_NAME: bool = true;
}
