//! Attributes that the rule's kind of request does not have.

use super::Finding;
use super::usage::{Clause, ConditionUse, Owner, Traffic};
use crate::condition::{Attribute, syntax};

pub(super) const ABSENT: &str = "absent-attribute";

pub(super) fn never_present(usage: &ConditionUse<'_>, clauses: &[Clause<'_>]) -> Vec<Finding> {
    let (absent, kind, instead): (&[Attribute], _, _) = match usage.traffic {
        Traffic::TUNNEL => (
            &[Attribute::Host, Attribute::Path, Attribute::Method, Attribute::Headers],
            "tunnel",
            "destination.ip, destination.host or destination.port",
        ),
        Traffic::WEB => (&[Attribute::DestinationHost], "web request", "request.host"),
        _ => return Vec::new(),
    };
    let effect = if usage.owner == Owner::DenyRule { "counts as a reason to deny" } else { "grants nothing" };
    let findings = clauses.iter().filter_map(|clause| {
        let name = absent.iter().find(|attribute| clause.reads(**attribute))?.name();
        let message = format!("this rule is only for {kind}s, which have no {name}, so the test {effect}");
        Some(Finding::new(ABSENT, &clause.bytes, message, format!("for a {kind}, test {instead}")))
    });
    findings.collect()
}

pub(super) fn holds_by_default(usage: &ConditionUse<'_>) -> Option<Finding> {
    if usage.owner != Owner::Binding || !(usage.traffic.web || usage.traffic.tunnel) {
        return None;
    }
    let mut names = syntax::names(usage.condition.text()).into_iter();
    let (name, bytes) = names.find(|(name, _)| name.starts_with("api.") || name.starts_with("compute."))?;
    let message = format!("where Envoy sends no metadata, {name} gives its default, and this grant may hold for that");
    Some(Finding::new("metadata-default", &bytes, message, "make sure that the default refuses, then silence this"))
}
