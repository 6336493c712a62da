//! Restrictions that rest on a request header.

use super::Finding;
use super::usage::{Clause, Owner};
use crate::condition::{Attribute, Test};

/// Warns of a header test in a deny rule, and of a negated one in a grant.
pub(super) fn exclusion(owner: Owner, clause: &Clause<'_>) -> Option<Finding> {
    let may_negate = matches!(clause.test, Test::Interpreted(program) if program.may_negate());
    let restricts = owner == Owner::DenyRule || clause.excludes || may_negate;
    (restricts && clause.reads(Attribute::Headers)).then(|| {
        let message = "this restriction rests on a header, which the client chooses and may repeat: \
            `prod` sent twice reads as `prod,prod`";
        let hint = "test the host, path or a claim instead; silence this if your proxy overwrites the header";
        Finding::new("header-exclusion", &clause.bytes, message, hint)
    })
}
