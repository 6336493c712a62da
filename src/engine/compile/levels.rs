//! Access levels. A basic level is lowered to the same logic as a custom one.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::Compiler;
use super::conditions::{Purpose, levels_tested};
use crate::condition::{Attribute, Condition, DeviceTest, Logic, Scope, Test, TextOp, Truth, literal, version_of};
use crate::policy::{self, AccessLevel, BasicLevel, Combining, DevicePolicy, LevelCondition, Span, Spanned};
use crate::request::{Principal, region_code};

/// The longest chain of required levels, since evaluating one recurses into those that it requires.
const MAX_LEVEL_CHAIN_DEPTH: usize = 64;
/// The longest basic level that is copied for each name of its file.
const MAX_COPIED_BYTES: usize = 1024;

/// Logic with the text that explains it, statement for statement.
struct Clause(String, Logic);

/// What was compiled so far, for levels that name the same file.
#[derive(Default)]
struct SharedLevels<'a> {
    basic: HashMap<(*const BasicLevel, Option<Combining>), Condition>,
    /// By where it is written, and the prefix of the level's name.
    custom: HashMap<(Span, &'a str), Option<Condition>>,
}

impl Compiler<'_> {
    pub(super) fn levels(&mut self) {
        let mut shared = SharedLevels::default();
        for level in &self.config.access_levels {
            let condition = self
                .level(level, &mut shared)
                .unwrap_or_else(|| Condition::assemble(String::new(), Test::Constant(Truth::Unknown).into()));
            if self.snapshot.levels.get(&level.name).is_some() {
                self.diagnostics
                    .error(level.name.span, format!("the access level {} is declared twice", level.name.value))
                    .hint("keep one");
            }
            self.snapshot.levels.declare(level.name.value.clone(), condition);
        }
        self.reject_cycles();
    }

    fn level<'a>(&mut self, level: &'a AccessLevel, shared: &mut SharedLevels<'a>) -> Option<Condition> {
        let prefix = match level.name.split('/').collect::<Vec<_>>()[..] {
            ["accessPolicies", policy, "accessLevels", id] if !policy.is_empty() && !id.is_empty() => {
                level.name.strip_suffix(id)?
            }
            _ => {
                let message = format!("{:?} is not an access level's name", level.name.value);
                self.diagnostics.error(level.name.span, message).hint("write accessPolicies/NUMBER/accessLevels/ID");
                return None;
            }
        };
        let beside = level.combining_function.as_ref().map(|combining| combining.value);
        match (&level.basic, &level.custom) {
            (Some(basic), None) if beside.is_none() || basic.combining_function.is_none() => {
                let compile = || {
                    let Clause(text, logic) = self.basic(basic, beside.or(basic.combining_function));
                    // A lone statement would be copied, where a conjunction is shared.
                    let is_long = text.len() > MAX_COPIED_BYTES && matches!(logic, Logic::Statement(_) | Logic::Not(_));
                    Condition::assemble(text, if is_long { Logic::All([logic].into()) } else { logic })
                };
                Some(shared.basic.entry((Arc::as_ptr(&basic.0), beside)).or_insert_with(compile).clone())
            }
            (None, Some(custom)) if beside.is_none() => {
                let compile = || self.condition(&custom.expr, Scope::AccessLevel { prefix }, Purpose::Restrict);
                shared.custom.entry((custom.span, prefix)).or_insert_with(compile).clone()
            }
            _ => {
                let message =
                    "an access level has exactly one of `basic` and `custom`, and at most one combiningFunction";
                self.diagnostics.error(level.name.span, message).hint("docs/model.md shows both kinds");
                None
            }
        }
    }

    fn basic(&mut self, basic: &BasicLevel, combining: Option<Combining>) -> Clause {
        if basic.conditions.is_empty() {
            self.diagnostics
                .error(basic.conditions.span, "a basic level needs at least one condition")
                .hint("add one, such as ipSubnetworks");
        }
        let conditions = basic.conditions.iter().map(|condition| self.level_condition(condition)).collect();
        Clause::join(conditions, combining.unwrap_or(Combining::And))
    }

    fn level_condition(&mut self, condition: &LevelCondition) -> Clause {
        let filled = |list: &Option<Vec<Spanned<String>>>| list.clone().filter(|list| !list.is_empty());
        let texts = |list: &[Spanned<String>]| quoted(list.iter().map(|item| item.as_str()));
        let mut clauses = Vec::new();
        if let Some(list) = filled(&condition.ip_subnetworks) {
            let networks = list.iter().filter_map(|parsed| {
                let report =
                    |cause| self.diagnostics.error(parsed.span, cause).hint("write a network such as 192.0.2.0/24");
                literal::network(parsed).map_err(report).ok()
            });
            clauses.push(Clause::of(
                format!("inIpRange(origin.ip, {})", texts(&list)),
                Test::Address(Attribute::OriginIp, networks.collect()),
            ));
        }
        if let Some(list) = filled(&condition.members) {
            let callers = policy::each(
                &list,
                "user:EMAIL or serviceAccount:EMAIL; a level takes no groups",
                self.diagnostics,
                |text| {
                    Principal::parse(text)
                        .filter(|principal| principal.email().is_some())
                        .map(|principal| principal.to_string())
                },
            );
            clauses.push(Clause::of(format!("caller in {}", texts(&list)), Test::Caller(callers.into())));
        }
        if let Some(list) = filled(&condition.regions) {
            let codes = policy::each(&list, "a two-letter country code such as DE", self.diagnostics, region_code);
            let test = Test::Text(Attribute::RegionCode, TextOp::one_of(codes.iter().map(String::as_str)));
            clauses.push(Clause::of(format!("origin.region_code in {}", texts(&list)), test));
        }
        for name in condition.required_access_levels.iter().flatten() {
            if !self.declared_levels.contains(name.as_str()) {
                let hint = policy::did_you_mean(name, &self.declared_levels)
                    .unwrap_or("add it under `accessLevels:`".to_owned());
                self.diagnostics
                    .error(name.span, format!("the required access level {} is not declared", name.value))
                    .hint(hint);
            }
            clauses.push(Clause::of(
                format!("{:?} in request.auth.access_levels", name.value),
                Test::Level(name.as_str().into()),
            ));
        }
        clauses.extend(condition.device_policy.iter().flat_map(|device| self.device_policy(device)));
        if clauses.is_empty() {
            let hint = "give it ipSubnetworks, members, regions, requiredAccessLevels or a devicePolicy";
            self.diagnostics
                .error(condition.span, "this condition tests nothing, so everyone would meet it")
                .hint(hint);
        }
        let Clause(text, logic) = Clause::join(clauses, Combining::And);
        if condition.negate == Some(true) {
            Clause(format!("!({text})"), Logic::Not(Box::new(logic)))
        } else {
            Clause(text, logic)
        }
    }

    fn device_policy(&mut self, device: &DevicePolicy) -> Vec<Clause> {
        let flag = |field: &str| Clause::device(format!("device.{field}"), DeviceTest::Flag(field.to_owned()));
        let one_of = |field: &str, names: Vec<&str>| {
            let test = DeviceTest::OneOf(field.to_owned(), names.iter().map(|name| (*name).to_owned()).collect());
            (!names.is_empty()).then(|| Clause::device(format!("device.{field} in {}", quoted(names)), test))
        };
        let mut clauses = Vec::from_iter(device.require_screenlock.then(|| flag("is_secured_with_screenlock")));
        clauses.extend(device.require_admin_approval.then(|| flag("is_admin_approved_device")));
        clauses.extend(device.require_corp_owned.then(|| flag("is_corp_owned_device")));
        clauses.extend(one_of(
            "encryption_status",
            device.allowed_encryption_statuses.iter().flatten().map(|status| status.name()).collect(),
        ));
        clauses.extend(one_of(
            "management_level",
            device.allowed_device_management_levels.iter().flatten().map(|level| level.name()).collect(),
        ));
        let mut systems = Vec::new();
        for system in device.os_constraints.iter().flatten() {
            let mut parts = Vec::from_iter(one_of("os_type", system.os_type.iter().map(|kind| kind.name()).collect()));
            if parts.is_empty() {
                self.diagnostics
                    .error(system.span, "an OS constraint needs the key \"osType\"")
                    .hint("add one, such as DESKTOP_MAC");
            }
            for least in policy::each(
                system.minimum_version.as_slice(),
                "a version such as 14.2.1",
                self.diagnostics,
                version_of,
            ) {
                let text = format!(
                    "device.versionAtLeast({:?})",
                    system.minimum_version.as_ref().map_or("", |version| version)
                );
                parts.push(Clause::device(text, DeviceTest::VersionAtLeast(least)));
            }
            parts.extend(system.require_verified_chrome_os.then(|| flag("verified_chrome_os")));
            systems.push(Clause::join(parts, Combining::And));
        }
        clauses.extend((!systems.is_empty()).then(|| Clause::join(systems, Combining::Or)));
        clauses
    }

    /// Reports levels that are in or behind a cycle: those left after resolving requirements round by round.
    fn reject_cycles(&mut self) {
        let levels = &self.snapshot.levels;
        let mut unresolved: HashMap<_, _> =
            levels.iter().map(|(name, condition)| (name, levels_tested(condition))).collect();
        for _ in 0..MAX_LEVEL_CHAIN_DEPTH {
            let ready =
                unresolved.iter().filter(|(_, required)| required.iter().all(|name| !unresolved.contains_key(name)));
            let ready: HashSet<_> = ready.map(|(name, _)| *name).collect();
            if ready.is_empty() {
                break;
            }
            unresolved.retain(|name, _| !ready.contains(name));
        }
        for level in self.config.access_levels.iter().filter(|level| unresolved.contains_key(level.name.as_str())) {
            let message =
                format!("the levels that {} requires form a cycle, or a chain of more than 64", level.name.value);
            self.diagnostics.error(level.name.span, message).hint("a level cannot depend on itself");
        }
    }
}

impl Clause {
    fn of(text: String, test: Test) -> Self {
        Self(text, test.into())
    }

    fn device(text: String, test: DeviceTest) -> Self {
        Self::of(text, Test::Device(Box::new(test)))
    }

    fn join(clauses: Vec<Self>, combining: Combining) -> Self {
        let clauses = match <[Self; 1]>::try_from(clauses) {
            Ok([only]) => return only,
            Err(clauses) => clauses,
        };
        let bracketed = |Self(text, logic)| {
            (if matches!(logic, Logic::All(_) | Logic::Any(_)) { format!("({text})") } else { text }, logic)
        };
        let (texts, parts): (Vec<_>, Vec<_>) = clauses.into_iter().map(bracketed).unzip();
        match combining {
            Combining::And => Self(texts.join(" && "), Logic::All(parts.into())),
            Combining::Or => Self(texts.join(" || "), Logic::Any(parts.into())),
        }
    }
}

fn quoted<'a>(texts: impl IntoIterator<Item = &'a str>) -> String {
    format!("{:?}", texts.into_iter().collect::<Vec<_>>())
}
