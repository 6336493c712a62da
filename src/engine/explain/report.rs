//! An explanation as data. Its JSON is what `check --explain --json` prints.

use serde::Serialize;
use serde_json::Value;

use crate::condition::Truth;
use crate::engine::Reason;

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Explanation {
    pub allowed: bool,
    pub status: u16,
    pub reason: Reason,
    /// The verdict's cause in one sentence.
    pub summary: String,
    pub version: String,
    pub principal: Option<String>,
    /// The groups and sets of this policy that the caller is certainly in.
    pub memberships: Vec<String>,
    pub resource: Option<String>,
    pub permission: Option<String>,
    /// Boundary, deny and allow. The last two come twice when the path has two readings.
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Step {
    pub stage: Stage,
    /// The reading of the path, when there are two.
    pub path: Option<String>,
    pub passed: bool,
    pub summary: String,
    /// The rule that decided, then those that came closest.
    pub rules: Vec<RuleReport>,
    /// How many other rules there are.
    pub omitted: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Stage {
    Boundary,
    Deny,
    Allow,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct RuleReport {
    pub decided: bool,
    pub file: String,
    pub line: usize,
    pub title: Option<String>,
    /// The resource that it is attached to.
    pub resource: Option<String>,
    pub role: Option<String>,
    /// The listed member that the caller matched.
    pub member: Option<String>,
    /// What kept it from applying.
    pub failed: Vec<Part>,
    pub summary: String,
    pub condition: Option<ConditionReport>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Part {
    Condition,
    Exception,
    Role,
    Member,
    Permission,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct ConditionReport {
    pub expression: String,
    pub value: Truth,
    pub statements: Vec<StatementReport>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct StatementReport {
    pub text: String,
    pub value: Truth,
    /// Whether it stands under a `!`, so that being false helps the condition.
    pub negated: bool,
    pub reads: Vec<InputValue>,
    /// Why it cannot be evaluated.
    pub error: Option<String>,
    /// The access level that it tests.
    pub level: Option<ConditionReport>,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct InputValue {
    pub name: String,
    pub absent: bool,
    pub value: Value,
}
