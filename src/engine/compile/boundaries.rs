//! Principal access boundaries.

use std::sync::Arc;

use foldhash::HashMap;

use super::Compiler;
use super::conditions::Purpose;
use super::member_forms::customer_key;
use super::principals::SetKind;
use crate::condition::{Attribute, Condition, Logic, Scope, Statement, Test, TextOp};
use crate::engine::members::MemberId;
use crate::engine::model::{BoundaryBinding, ResourceId};
use crate::policy::{BoundaryDetails, Expr, Spanned, did_you_mean};
use crate::request::{fold_address, keys, kubernetes, split_pool};

const RESOURCE_MANAGER: &str = "//cloudresourcemanager.googleapis.com/";
const WORKSPACE: &str = "//iam.googleapis.com/locations/global/workspace/";

impl Compiler<'_> {
    pub(super) fn boundaries(&mut self) {
        let mut policies = HashMap::default();
        let mut shared = HashMap::default();
        for policy in &self.config.boundary_policies {
            let covered = match policy.details.as_ref().filter(|details| !details.rules.is_empty()) {
                Some(details) => Some(
                    shared.entry(Arc::as_ptr(&details.0)).or_insert_with(|| self.covered_resources(details)).clone(),
                ),
                None => {
                    let message = "this boundary policy has no rules, so it is not enforced";
                    self.diagnostics
                        .warning("no-rules", policy.name.span, message)
                        .hint("add a rule with the resources that it admits");
                    None
                }
            };
            if policies.insert(policy.name.as_str(), covered).is_some() {
                self.diagnostics
                    .error(policy.name.span, format!("the boundary policy {} is declared twice", policy.name.value))
                    .hint("keep one");
            }
        }
        for parsed in &self.config.boundary_bindings {
            let target = self.principal_set(&parsed.target.principal_set);
            let condition = parsed.condition.as_ref().and_then(|condition| self.boundary_condition(condition));
            match policies.get(parsed.policy.as_str()) {
                Some(Some(resources)) => self.snapshot.boundaries.bindings.push(BoundaryBinding {
                    target: target.into_iter().collect(),
                    resources: Arc::clone(resources),
                    condition,
                    written: Arc::clone(&parsed.value),
                }),
                Some(None) => {}
                None => {
                    let hint = did_you_mean(&parsed.policy, policies.keys())
                        .unwrap_or("add it under `boundaryPolicies:`".to_owned());
                    self.diagnostics
                        .error(
                            parsed.policy.span,
                            format!("the boundary policy {} is not declared", parsed.policy.value),
                        )
                        .hint(hint);
                }
            }
        }
    }

    /// Compiles a boundary's condition. `principal.subject` is in lower case, so another literal would silently miss.
    fn boundary_condition(&mut self, parsed: &Expr) -> Option<Condition> {
        let condition = self.condition(parsed, Scope::BoundaryBinding, Purpose::Restrict)?;
        let mut literals = Vec::new();
        condition.visit(&mut |statement, _| match &statement.test {
            Test::Text(Attribute::PrincipalSubject, op) => {
                literals.extend(op.literals().iter().map(|text| text.as_str()))
            }
            Test::Interpreted(program) => literals.extend(program.string_literals()),
            _ => {}
        });
        let normalised =
            |text: &str| fold_address(text.trim().trim_start_matches("user:").trim_start_matches("serviceAccount:"));
        if let Some(text) = literals.into_iter().find(|text| text.contains('@') && normalised(text) != *text) {
            let span = self.span_of(text, parsed);
            let message = format!("no person or service account has the subject {text:?}");
            // A pool's subject keeps its case.
            let has_pool = self.identity.issuers.iter().any(|issuer| issuer.pool.is_some());
            let diagnostic = if has_pool {
                self.diagnostics.warning("subject-literal", span, message)
            } else {
                self.diagnostics.error(span, message)
            };
            diagnostic.hint(format!("write '{}'", normalised(text)));
        }
        let has_pods =
            self.identity.issuers.iter().any(|issuer| issuer.pool.as_deref().is_some_and(kubernetes::is_pool));
        Some(if has_pods {
            Condition::assemble(condition.shared_text(), with_both_spellings(&condition.logic()))
        } else {
            condition
        })
    }

    /// The resources that a boundary admits.
    fn covered_resources(&mut self, details: &BoundaryDetails) -> Arc<[ResourceId]> {
        if let Some(version) = details.enforcement_version.as_ref().filter(|version| version.value == "1") {
            let message = "at Google, enforcementVersion 1 does not block IAP's permissions; here a boundary blocks every permission";
            self.diagnostics
                .warning("enforcement-version", version.span, message)
                .hint("write `latest` to have the same in both");
        }
        let mut covered_resources = Vec::new();
        for name in details.rules.iter().flat_map(|rule| rule.resources.iter()) {
            match self.snapshot.resource(name.strip_prefix(RESOURCE_MANAGER).unwrap_or(name)) {
                Some(resource) => covered_resources.push(resource.id),
                None => {
                    let message = format!("{} is not declared, so the boundary admits nothing through it", name.value);
                    self.diagnostics
                        .warning("undeclared-resource", name.span, message)
                        .hint("add it under `resources:`, or to a resource's `aliases`");
                }
            }
        }
        covered_resources.sort_unstable();
        covered_resources.into()
    }

    fn principal_set(&mut self, parsed: &Spanned<String>) -> Option<MemberId> {
        let pool = parsed.strip_prefix("//").and_then(split_pool).filter(|(_, rest)| rest.is_empty());
        let (set, hint) = if let Some(name) = parsed.strip_prefix(RESOURCE_MANAGER) {
            (
                self.set_of(name, SetKind::Principals),
                "add its resource under `resources:`, or to a resource's `aliases`",
            )
        } else if let Some(key) = parsed.strip_prefix(WORKSPACE).map(customer_key) {
            let set = self.declared_members.contains(&key).then(|| self.snapshot.members.intern(&key));
            (set, "set `customerId` and `domains` on the organization")
        } else if let Some((pool, _)) = pool {
            (
                self.has_pool(pool).then(|| self.snapshot.members.intern(&keys::everyone_in(pool))),
                "give an issuer this `pool`",
            )
        } else {
            (None, "name an organization, folder, project, pool or workspace; docs/model.md has the forms")
        };
        if set.is_none() {
            self.diagnostics
                .error(parsed.span, format!("the principal set {} is not declared", parsed.value))
                .hint(hint);
        }
        set
    }
}

/// Makes each test for a Kubernetes account's subject, or for its start, match both spellings.
fn with_both_spellings(logic: &Logic) -> Logic {
    let statement = match logic {
        Logic::Statement(statement) => statement,
        Logic::Not(inner) => return Logic::Not(with_both_spellings(inner).into()),
        Logic::All(parts) => return Logic::All(parts.iter().map(with_both_spellings).collect()),
        Logic::Any(parts) => return Logic::Any(parts.iter().map(with_both_spellings).collect()),
    };
    let testing =
        |op| Logic::Statement(Statement { test: Test::Text(Attribute::PrincipalSubject, op), ..statement.clone() });
    match &statement.test {
        Test::Text(Attribute::PrincipalSubject, TextOp::OneOf(subjects)) => {
            let others: Vec<_> = subjects.iter().filter_map(|subject| kubernetes::respell(subject)).collect();
            testing(TextOp::one_of(
                subjects.iter().map(|subject| subject.as_str()).chain(others.iter().map(String::as_str)),
            ))
        }
        Test::Text(Attribute::PrincipalSubject, TextOp::Prefix(prefix)) => {
            let Some(other) = kubernetes::respell_prefix(prefix) else { return logic.clone() };
            let both = [logic.clone(), testing(TextOp::Prefix(other.into()))].into();
            if statement.negated { Logic::All(both) } else { Logic::Any(both) }
        }
        _ => logic.clone(),
    }
}
